"""`denoise-fast` and `spots` do all that `denoise` does, and nearly as well."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import anisotile
from benchmarks import noises
from benchmarks.scores import error_db

RANDOM = np.random.default_rng(0)
PLANE = noises.cells(RANDOM, (160, 160))
CASES = {
    "shot noise": (noises.detector(PLANE, RANDOM, 30, 2), "YX", {}),
    "a volume": (noises.white(noises.cells(RANDOM, (16, 96, 96)), RANDOM), "ZYX", {}),
    "joint channels": (noises.white(PLANE * [[[1]], [[0.8]], [[0.5]]], RANDOM), "CYX", {"image.channels": "joint"}),
    "joint time": (noises.white(np.stack([PLANE] * 6), RANDOM), "TYX", {"image.time": "joint"}),
    "speckle": (
        noises.Case(noises.speckled(PLANE + 0.2, RANDOM, 4, 0.6), PLANE + 0.2),
        "YX",
        {"noise.model": "speckle"},
    ),
}


@pytest.mark.parametrize(("case", "axes", "keys"), CASES.values(), ids=CASES)
@pytest.mark.parametrize(("name", "decibels"), [("denoise-fast", 1), ("spots", 2.5)])
def test_it_is_nearly_as_good_as_denoise_and_exact_in_tiles(name, decibels, case, axes, keys):
    full, fast = (anisotile.load_config(preset, keys) for preset in ("denoise", name))
    result = anisotile.diffuse(case.noisy, axes=axes, config=fast)
    best, got, before = (
        error_db(one, case.truth) for one in (anisotile.diffuse(case.noisy, axes=axes, config=full), result, case.noisy)
    )
    assert got != best
    assert got > max(best - decibels, before + 6)
    assert_array_equal(anisotile.diffuse(da.from_array(case.noisy, 67), axes=axes, config=fast).compute(), result)
