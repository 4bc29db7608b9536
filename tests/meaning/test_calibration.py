"""`image.dark` and `image.flat`, against the correction done by hand."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import anisotile
from anisotile.errors import ConfigError, InputError, RunError

FRAMES = {"image.dark": "dark.npy", "image.flat": "flat.npy"}
BLUR = {"method": "perona-malik", "conductance": {"k": 50}, "schedule": {"iterations": 4}}
COPY = {"method": "heat", "schedule": {"iterations": 0}}


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def camera(shape=(70, 90), frame=None, seed=0):
    """Stores the frames, and gives raw pixels and their correction by hand. The frames broadcast to the shape."""
    rng, frame = np.random.default_rng(seed), frame or shape[-2:]
    dark, flat = rng.normal(100, 8, frame).astype("float32"), rng.normal(3000, 300, frame).astype("uint16")
    np.save("dark.npy", dark.squeeze())
    np.save("flat.npy", flat.squeeze())
    gain = flat / flat.mean((-2, -1), keepdims=True)
    raw = (rng.normal(500, 10, shape) * gain + dark).astype("uint16")
    return raw, ((raw - dark) / gain + dark.mean((-2, -1), keepdims=True, dtype=float)).astype("float32")


def settings(config, **more):
    return anisotile.load_config(config, FRAMES | {key.replace("__", "."): value for key, value in more.items()})


@pytest.mark.parametrize(
    ("axes", "shape", "frame"),
    [
        ("YX", (70, 90), None),
        ("ZYX", (5, 40, 50), None),
        ("TCYX", (2, 3, 40, 50), None),
        ("TCYX", (2, 3, 40, 50), (3, 40, 50)),
        ("CZYX", (2, 4, 40, 50), (2, 1, 40, 50)),
    ],
)
def test_it_is_the_correction_by_hand_for_any_tiling(axes, shape, frame):
    raw, by_hand = camera(shape, frame)
    assert_allclose(anisotile.diffuse(raw, axes=axes, config=settings(COPY)), by_hand, rtol=1e-6)
    whole = anisotile.diffuse(raw, axes=axes, config=settings(BLUR))
    assert_allclose(whole, anisotile.diffuse(by_hand, axes=axes, config=BLUR), rtol=1e-5)
    lazy = anisotile.diffuse(da.from_array(raw, (*[1] * (raw.ndim - 2), 23, 17)), axes=axes, config=settings(BLUR))
    assert_array_equal(lazy.compute(), whole)
    np.save("in.npy", raw)
    config = settings(BLUR, image__axes=axes, tiling__tile=16, tiling__steps_per_pass=3, write__dtype="float32")
    anisotile.run("in.npy", "out.npy", config, roi=(3, 9, 30, 40))
    assert_array_equal(np.load("out.npy"), whole[..., 3:33, 9:49])
    assert anisotile.verify("out.npy", "in.npy")["input"]["tiles_recomputed"]
    assert anisotile.verify("out.npy", "in.npy")["ok"]


def test_each_frame_can_be_given_alone_and_a_colour_frame_has_its_own_planes():
    rng = np.random.default_rng(0)
    raw, frame = (rng.integers(50, 100, (30, 40, 3), "uint8") for _ in range(2))
    tifffile.imwrite("frame.tif", frame, photometric="rgb")
    for key, expected in (("dark", 1.0 * raw - frame + frame.mean((0, 1))), ("flat", raw / frame * frame.mean((0, 1)))):
        found = anisotile.diffuse(raw, axes="YXS", config=COPY | {"image": {key: "frame.tif"}})
        assert_allclose(found, expected, rtol=1e-6)


def test_the_noise_is_measured_after_the_correction_and_the_type_is_kept():
    raw, by_hand = camera((128, 128))
    np.save("in.npy", raw)
    summary = anisotile.run("in.npy", "out.npy", settings("denoise"))
    assert np.median(summary["config"]["noise"]["profile"]["sigmas"]) == pytest.approx(by_hand.std(), rel=0.1)
    assert "dark and flat frames" in summary["findings"][0]
    assert np.load("out.npy").dtype == raw.dtype
    assert np.load("out.npy").std() < 2


def test_nodata_copied_bands_and_pixels_with_no_usable_frame_keep_their_values():
    raw, _ = camera((2, 40, 50))
    raw[0, 5, 5] = 7
    flat = np.load("flat.npy")
    flat[9, 9] = 0
    np.save("flat.npy", flat)
    found = anisotile.diffuse(raw, axes="CYX", nodata=7, config=settings(BLUR, image__bands=0))
    assert_array_equal(found[1], raw[1])
    assert np.argwhere(found[0] == raw[0]).tolist() == [[5, 5], [9, 9]]
    assert np.ptp(found[0][found[0] != raw[0]]) < 50


def test_the_frames_are_part_of_the_job_and_are_never_written_to():
    np.save("in.npy", camera()[0])
    anisotile.run("in.npy", "out.npy", settings(BLUR))
    assert anisotile.run("in.npy", "out.npy", "out.npy")["up_to_date"]
    with pytest.raises(InputError, match="the dark frame has changed"):
        anisotile.run("in.npy", "out.npy", BLUR)
    with pytest.raises(InputError, match=r"the flat frame .* never written to"):
        anisotile.run("in.npy", "flat.npy", settings(BLUR), overwrite=True)
    with pytest.raises(RunError, match=r"dark frame .* changed during the run"):
        anisotile.run("in.npy", "new.npy", settings(BLUR), progress=lambda done, total: done and camera(seed=1))
    with pytest.raises(InputError, match="the dark frame has changed"):
        anisotile.run("in.npy", "out.npy", settings(BLUR))


@pytest.mark.parametrize(
    ("flat", "message"),
    [
        (np.ones((70, 91)), "is 70 × 91 pixels, but the array is 70 × 90"),
        (np.ones((5, 70, 90)), "has 5 planes.*give their mean"),
        (np.zeros((70, 90)), "no positive pixel"),
        (None, "flat.npy"),
    ],
)
def test_a_frame_that_does_not_fit_is_refused(flat, message):
    raw, _ = camera()
    np.save("flat.npy", flat)
    with pytest.raises((ConfigError, InputError), match=f"image.flat: .*{message}"):
        anisotile.diffuse(raw, config=settings(BLUR))
