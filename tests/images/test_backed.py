"""The reader over another library's array."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anisotile.errors import InputError
from anisotile.formats.base import backed
from anisotile.formats.base.extras import import_extra
from anisotile.formats.base.reader import Request
from anisotile.images.grid import empty_targets, overlaps
from anisotile.storage.location import Location

PIXELS = np.arange(5 * 23 * 31, dtype=">u2").reshape(5, 23, 31)


class Watched:
    shape, dtype = PIXELS.shape, PIXELS.dtype

    def __init__(self):
        self.asked = []

    def __getitem__(self, region):
        self.asked.append(region)
        return PIXELS[region]


def reader_of(array, chunks, memory=2**30):
    reader = backed.ArrayReader(Request(Location("a"), "a", None, memory))
    reader.adopt(array, "ZYX", chunks)
    return reader


def spans(length):
    return st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*map(spans, PIXELS.shape)), min_size=1, max_size=4),
    st.none() | st.tuples(*(st.integers(1, n) for n in PIXELS.shape)),
)
def test_any_regions_are_read_a_bounded_block_at_a_time(regions, chunks):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backed, "BLOCK_BYTES", 600)
        reader = reader_of(Watched(), chunks)
    targets = empty_targets(regions, reader.info.dtype)
    reader.fill(targets)
    for result, region in targets:
        np.testing.assert_array_equal(result, PIXELS[region])
    assert max(PIXELS[region].size for region in reader.array.asked) <= max(300, np.prod(chunks or 1))


def test_regions_that_share_a_chunk_decode_it_once():
    reader = reader_of(Watched(), (1, 23, 31))
    reader.fill(empty_targets([(slice(1, 3), slice(y, y + 4), slice(0, 9)) for y in (0, 8, 16)], reader.info.dtype))
    decoded = [index for region in reader.array.asked for index, _, _ in overlaps(region, (1, 23, 31))]
    assert decoded == [(1, 0, 0), (2, 0, 0)]


def test_a_chunk_beyond_the_budget_is_refused():
    with pytest.raises(InputError, match="Raise --memory"):
        reader_of(Watched(), PIXELS.shape, memory=1000)


def test_a_missing_library_gives_the_install_command():
    with pytest.raises(InputError, match=r'Reading a needs absent: run pip install "\.\[microscopy\]"'):
        import_extra("absent.part", "microscopy", "Reading a")
