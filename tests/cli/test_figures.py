import os
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

from anisotile.preview import specimen


def test_preview_replaces_only_its_own_figures(cli, noisy):
    cli("preview", "in.tif", "look.png")
    narrow = imagecodecs.imread("look.png").shape[1]
    found = cli("preview", "in.tif", "look.png", "--compare", "conductance.k=5,{noise: 0.15},[50]", "--json").json
    assert imagecodecs.imread("look.png").shape[1] > 1.25 * narrow
    assert any("K 50" in line for line in found["findings"])
    imagecodecs.imwrite("photo.png", noisy)
    assert "not an earlier figure" in cli("preview", "in.tif", "photo.png", status=2).err
    np.testing.assert_array_equal(imagecodecs.imread("photo.png"), noisy)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("--plane z=3", "z runs from 0 to 0"), ("--plane top", "z=3,t=0,c=1"), ("--compare strength", "0.5,1,2")],
)
def test_preview_refusals(cli, noisy, arguments, message):
    assert message in cli("preview", "in.tif", "look.png", *arguments.split(), status=2).err
    assert os.listdir() == ["in.tif"]


@pytest.mark.parametrize("pixels", [np.zeros((1, 1)), np.ones((1, 2000)), np.full((30, 30), np.nan)])
def test_preview_of_degenerate_images_with_awkward_names(cli, noisy, pixels):
    name = "$^^ 細胞$.npy"
    np.save(name, pixels.astype(np.float32))
    assert not cli("preview", name, "look.png").err.count("Warning")
    assert imagecodecs.imread("look.png").shape[1] > 900


def test_demo(cli, noisy):
    for size in (200, 300):
        summary = cli("demo", "shown", "--size", size, "--json").json
        assert tifffile.imread("shown/denoised.tif").shape == (size, size)
    assert summary["psnr_after"] > summary["psnr_before"] + 8
    assert summary["config"]["noise"]["gain"] == pytest.approx(specimen.GAIN, rel=0.1)
    assert sorted(os.listdir("shown")) == ["demo.png", "denoised.tif", "noisy.tif"]


def test_demo_leaves_a_users_files_alone(cli, noisy):
    Path("in.tif").rename("noisy.tif")
    assert "not from an earlier demo" in cli("demo", ".", status=2).err
    np.testing.assert_array_equal(tifffile.imread("noisy.tif"), noisy)
