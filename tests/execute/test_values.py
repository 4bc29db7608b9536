from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anisotile.tiles.values import Encoding
from tests.execute.cases import image_of

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
EDGES = [0.5, 1.5, -0.5, 254.5, 255.5, 65535.5, 2.0**31, 2.0**32, 2.0**63, -(2.0**63), 2.0**64, 3e38, -3e38]


def stored(values, dtype, nodata=None):
    out = np.empty(values.shape, dtype)
    Encoding(np.dtype(dtype), nodata).store(values, out)
    return out.tolist()


@pytest.mark.parametrize("dtype", INTEGERS)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False, width=32)), st.sampled_from("fd"))
def test_integers_round_to_even_and_saturate(dtype, numbers, working):
    values, limit = np.array(numbers + EDGES, working), np.iinfo(dtype)
    assert stored(values, dtype) == [min(max(round(Fraction(x)), limit.min), limit.max) for x in values.tolist()]


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16"])
def test_the_compiled_rounding_agrees_with_numpy(dtype):
    values = np.concatenate([np.arange(-70_000, 70_000, 0.25), EDGES, [np.inf, -np.inf]]).astype("float32")
    # A strided array is rounded by NumPy.
    assert stored(values, dtype) == stored(np.repeat(values, 2)[::2], dtype)


@pytest.mark.parametrize(
    ("dtype", "nodata", "values", "expected"),
    [
        ("uint8", 0, [-3, 0, 0.4, 1], [1, 1, 1, 1]),
        ("uint8", 255, [254.6, 300], [254, 254]),
        ("int16", -9999, [-9999.2, -9998.8], [-10000, -9998]),
        ("uint64", 2**64 - 1, [2.0**65], [2**64 - 2]),
        ("float16", 1, [0.99999, 1.00001], [1 - 2**-11, 1 + 2**-10]),
        ("float16", -65504, [-1e6, 1e6], [-65472, 65504]),
    ],
)
def test_a_valid_pixel_never_becomes_nodata(dtype, nodata, values, expected):
    assert stored(np.array(values, "float64"), dtype, nodata) == expected


def test_nodata_is_carried_into_another_type():
    pixels = np.array([[np.nan, np.inf, -5, 1e9]], "float32")
    info = image_of(pixels, "YX", nodata=-5).info
    assert Encoding(np.dtype("int8"), -5).carry(pixels, info).tolist() == [[-5, -5, -5, 127]]
    halves = Encoding(np.dtype("float16"), -5).carry(pixels, info)
    np.testing.assert_array_equal(halves, [[np.nan, np.inf, -5, 65504]])
