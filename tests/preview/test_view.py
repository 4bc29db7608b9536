import numpy as np
import pytest
import tifffile

import anisotile
from anisotile.config import load
from anisotile.formats import open_image
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.plan.regions import Roi
from anisotile.preview.choice import choose_view
from anisotile.preview.specimen import photons
from anisotile.resolve import resolve
from tests.specimens import scene, with_noise


@pytest.mark.parametrize(
    ("name", "plane", "index"),
    [
        ("imagej_hyperstack_zcyx_spots.tif", {"z": 3, "c": 1}, (3, 1)),
        ("timeseries_float32_golgi.tif", {"t": 7}, (7,)),
        ("landsat_rgb_nodata0.tif", {}, ()),
    ],
)
def test_its_pixels_are_those_of_a_run(samples, tmp_path, name, plane, index):
    anisotile.run(samples / name, tmp_path / "out.tif")
    image = open_image(str(samples / name))
    view = choose_view(image, None if name.startswith("landsat") else Roi((20, 30, 40, 50)), plane)
    y, x, height, width = view.roi
    written = np.atleast_3d(tifffile.imread(tmp_path / "out.tif")[index])[y : y + height, x : x + width]
    np.testing.assert_array_equal(np.nan_to_num(view.result(resolve(image, load("denoise")))), written)


def test_it_finds_structure_and_reads_little():
    class Counted(ArrayImage):
        pixels = 0

        def read(self, region):
            block = super().read(region)
            self.pixels += block.size
            return block

    array = with_noise(np.zeros((4000, 4000), np.float32), 10)
    array[2600:3600, 200:1200] += np.tile(scene(100), (10, 10))
    image = Counted(array, ImageInfo("test", array.shape, "YX", array.dtype, (1, 1)))
    view = choose_view(image, None, {})
    y, x, height, width = view.roi
    assert 2600 < y + height / 2 < 3600
    assert 200 < x + width / 2 < 1200
    view.result(resolve(image, load("denoise")))
    assert image.pixels < array.size / 10


def test_regions_of_the_specimen_agree():
    np.testing.assert_array_equal(photons(0, 0, 700, 700)[333:600, 450:], photons(333, 450, 267, 250))


@pytest.mark.parametrize(("axes", "preset"), [("ZYX", "denoise-tensor"), ("TYX", "denoise")])
def test_the_side_view_is_a_section_through_the_run(tmp_path, axes, preset):
    stack = np.rint(with_noise(np.stack([scene(48) * (1 + i / 70) for i in range(70)]) + 100, 10)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": axes})
    anisotile.run(tmp_path / "in.tif", tmp_path / "out.npy", preset)
    image = open_image(str(tmp_path / "in.tif"))
    side = choose_view(image, Roi((8, 4, 20, 30)), {axes[0].lower(): 68}).side_view(5)
    np.testing.assert_array_equal(side.shown(image)[..., 0], stack[6:, 13, 4:34])
    written = np.load(tmp_path / "out.npy")
    np.testing.assert_array_equal(side.result(resolve(image, load(preset)))[..., 0], written[6:, 13, 4:34])
