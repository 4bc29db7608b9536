"""A gzipped file reads like the plain one."""

import gzip
import pickle

import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import anisotile
from anisotile.errors import InputError
from anisotile.storage import packed
from anisotile.storage.location import Location
from tests.images.copying import assert_reads_as, noise, opened

BLUR = {"method": "heat", "schedule": {"iterations": 3}}
WRITERS = {
    "a.map": lambda path, array: mrcfile.write(path, array),
    "a.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
    "a.tiff": lambda path, array: tifffile.imwrite(path, array, tile=(16, 16), compression="lzw"),
    "a.png": lambda path, array: Image.fromarray(array[0]).save(path),
    "a.pgm": lambda path, array: Image.fromarray(array[0]).save(path),
}


def gzipped(path):
    twin = path.with_name(f"{path.name}.gz")
    twin.write_bytes(gzip.compress(path.read_bytes(), 1))
    return twin


@pytest.mark.parametrize("name", WRITERS)
def test_it_gives_the_result_of_the_plain_file(name, tmp_path, web):
    WRITERS[name](tmp_path / name, noise((6, 40, 50), "uint16"))
    plain, twin = opened(tmp_path / name), gzipped(tmp_path / name)
    for source in (twin, f"{web.url}/{twin.name}"):
        image = pickle.loads(pickle.dumps(opened(source)))
        assert (image.info.axes, image.info.spacing) == (plain.info.axes, plain.info.spacing)
        assert_reads_as(image, plain.read(plain.info.whole))
    anisotile.run(tmp_path / name, tmp_path / "plain.npy", BLUR)
    anisotile.run(twin, tmp_path / "packed.npy", BLUR | {"tiling": {"tile": 16}})
    np.testing.assert_array_equal(np.load(tmp_path / "packed.npy"), np.load(tmp_path / "plain.npy"))


def test_a_batch_takes_it_and_names_the_output_without_gz(tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("a.map", "b.npy"):
        WRITERS[f"a{name[1:]}"](tmp_path / name, noise((6, 40, 50), "uint16"))
        gzipped(tmp_path / name).rename(tmp_path / "in" / f"{name}.gz")
    (tmp_path / "in/notes.txt.gz").write_bytes(gzip.compress(b"not an image"))
    anisotile.run(tmp_path / "in", tmp_path / "out/{name}.tif", BLUR)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.tif", "b.tif"]


@pytest.mark.parametrize("damage", [lambda data: data[:-200], lambda data: data[:-8] + bytes(8)])
def test_a_damaged_stream_is_refused(damage, tmp_path):
    np.save(tmp_path / "a.npy", noise((400, 500)))
    twin = gzipped(tmp_path / "a.npy")
    twin.write_bytes(damage(twin.read_bytes()))
    with pytest.raises(InputError, match="truncated or corrupt"):
        opened(twin)


def test_a_format_that_needs_a_real_file_is_refused_by_name(tmp_path):
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(b"CDF\1" + bytes(100)))
    with pytest.raises(InputError, match=r"is gzipped.*gunzip"):
        opened(tmp_path / "a.nc.gz")


def test_any_range_of_several_members_is_read_from_few_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(packed, "FIRST_SPACING", 2**16)
    monkeypatch.setattr(packed, "MAX_CHECKPOINTS", 4)
    data = noise((2000, 2000), "uint8").tobytes()
    members = (gzip.compress(data[start : start + 999_999], 1) for start in range(0, len(data), 999_999))
    (tmp_path / "a.gz").write_bytes(b"".join(members) + bytes(100))
    file = packed.unpacked(Location(str(tmp_path / "a.gz")))
    assert file.size == len(data)

    @settings(max_examples=40, derandomize=True, deadline=None)
    @given(st.integers(0, len(data)), st.integers(0, 2**20))
    def check(start, length):
        assert file.read(start, min(start + length, len(data))) == data[start : start + length]

    check()
