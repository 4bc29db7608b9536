"""What `destripe` measures, and the preset from end to end."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import anisotile
from anisotile.resolve.noise import remarks
from scripts.benchmarks import noises, stripes
from scripts.benchmarks.scores import rms
from tests.resolve.jobs import job_for, resolved

RANDOM = np.random.default_rng(0)
TRUTH = 60 + 200 * noises.cells(RANDOM)
PLAIN = stripes.noisy(TRUTH, RANDOM)
COLUMNS, ROWS = (stripes.offsets(RANDOM, shape, 5) for shape in ((1, 384), (384, 1)))
ALONE = {"method": "destripe"}


def options(image, axes=None, **given):
    method = job_for(image, {"method": {"name": "destripe", **given}}, axes).program.stages[0].method
    return method.along, method.length, method.multiplicative


@pytest.mark.parametrize(
    ("image", "expected"),
    [
        (PLAIN + 0.7 * COLUMNS, ("y", 768, False)),
        (PLAIN + ROWS, ("x", 768, False)),
        (PLAIN + ROWS + COLUMNS, ("both", 768, False)),
        (PLAIN + TRUTH * COLUMNS / 100, ("y", 768, True)),
        (PLAIN - TRUTH + 500 + COLUMNS, ("y", 768, False)),
        (PLAIN + TRUTH * (stripes.curtains(RANDOM, TRUTH.shape) - 1), ("y", 32, True)),
        (PLAIN + TRUTH * (stripes.shadows(RANDOM, TRUTH.shape).T - 1), ("x", 32, True)),
        (np.where(np.arange(384) == 150, PLAIN + 30 * ROWS, PLAIN), ("y", 768, False)),
    ],
    ids=["columns", "rows", "both", "gains", "even ground", "curtains", "shadows", "a faulty line"],
)
def test_it_finds_the_direction_the_length_and_the_kind(image, expected, caplog):
    assert options(image) == expected
    job_for(image)
    assert "-c destripe" in caplog.text


@pytest.mark.parametrize("added", [pytest.param(added, id=name) for name, added in stripes.built(TRUTH.shape)])
def test_straight_things_in_the_scene_are_left_alone(added, caplog):
    image = (PLAIN + added).astype(np.float32)
    assert_array_equal(anisotile.diffuse(image, "destripe"), image)
    job_for(image)
    assert "destripe" not in caplog.text


@pytest.mark.parametrize("shape", [(1, 1), (5, 300), (40, 33), (3, 64, 64)], ids=str)
@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("along", ["auto", "x", "y"])
def test_small_and_empty_images_pass(shape, value, along):
    image = np.full(shape, value, np.float32)
    assert_array_equal(anisotile.diffuse(image, "destripe", along=along, axes="ZYX"[-len(shape) :]), image)


def test_each_channel_has_its_own_options_and_given_ones_stay():
    image = np.array([PLAIN + COLUMNS, PLAIN, PLAIN + ROWS])
    assert options(image, "CYX") == (("y", "none", "x"), 768, False)
    assert options(image, "CYX", along="x", length=[40, 50, 60])[:2] == ("x", (40, 50, 60))
    assert options(image, "ZYX", along="y", multiplicative=True)[::2] == ("y", True)
    again = resolved(image, ALONE, "CYX")
    assert resolved(image * 0, again, "CYX") == again


def test_the_preset_measures_the_noise_under_the_stripes_and_removes_both(caplog):
    job = job_for(PLAIN + COLUMNS, "destripe")
    assert job.noise_levels[0] == pytest.approx(5, rel=0.08)
    assert "for offsets along y of length 768" in job.findings[1]
    assert not caplog.text
    assert rms(stripes.destriped(PLAIN + COLUMNS) - TRUTH) < 1.4 * rms(anisotile.denoise(PLAIN) - TRUTH)


def test_a_lazy_array_and_a_tiled_file_have_the_bits_of_the_whole(tmp_path):
    image = np.tile(PLAIN + COLUMNS, (4, 2))
    expected = anisotile.diffuse(image, "destripe", workers=1)
    tiled = ALONE | {"tiling": {"tile": [528, 304]}}
    assert_array_equal(anisotile.diffuse(da.from_array(image, 100), config=tiled).compute(), expected)
    tifffile.imwrite(tmp_path / "in.tif", image)
    anisotile.run(tmp_path / "in.tif", tmp_path / "out.tif", config=tiled)
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)


def test_the_preset_looks_for_stripes_only_once(monkeypatch):
    monkeypatch.setattr(remarks, "find_stripes", lambda windows: pytest.fail("It looked again."))
    assert job_for(PLAIN + COLUMNS, "destripe").program.stages[0].method.along == "y"


def test_shadows_count_as_offsets_once_a_background_is_subtracted():
    image = PLAIN + TRUTH * (stripes.curtains(np.random.default_rng(1), TRUTH.shape) - 1)
    assert [options(image - background, along="y")[2] for background in (0, np.median(image))] == [True, False]
