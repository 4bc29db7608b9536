import json
import os
import shutil

import dask.array as da
import numcodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import yaozarrs
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr import codecs

from anisotile import formats
from anisotile.errors import InputError
from anisotile.images.base import ImageInfo
from anisotile.images.pyramid import halve
from tests.images.copying import RECORD, array_image, assert_reads_as, noise, opened, pixels, save, sent

V2, SHARDS = {"zarr_format": 2}, {"shards": (4, 32, 48)}
STORAGE = {
    "2 blosc": V2 | {"compressors": numcodecs.Blosc("lz4", blocksize=256)},
    "2 bitshuffle": V2 | {"compressors": numcodecs.Blosc("zstd", shuffle=2, blocksize=200)},
    "2 stored blosc": V2 | {"compressors": numcodecs.Blosc(clevel=0)},
    "2 zlib, F order": V2 | {"compressors": numcodecs.Zlib(), "order": "F"},
    "2 gzip, nested": V2 | {"compressors": numcodecs.GZip(), "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "2 raw, big-endian": V2 | {"compressors": None, "dtype": ">u2"},
    "2 filters": V2 | {"compressors": numcodecs.BZ2(), "filters": [numcodecs.Delta("u2")]},
    "3 zstd": {},
    "3 raw, big-endian": {"compressors": None, "serializer": codecs.BytesCodec(endian="big")},
    "3 checksum": {"compressors": [codecs.GzipCodec(), codecs.Crc32cCodec()]},
    "3 transposed": {
        "filters": [codecs.TransposeCodec(order=(2, 0, 1))],
        "compressors": codecs.BloscCodec(blocksize=256),
    },
    "3 dotted": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "3 two compressors": {"compressors": [codecs.GzipCodec(), codecs.ZstdCodec()]},
    "3 shards": SHARDS,
    "3 shards of blosc": SHARDS | {"compressors": codecs.BloscCodec(blocksize=256)},
    "3 index first": {"shards": {"shape": (4, 32, 48), "index_location": "start"}},
}


def stored(path, array, **options):
    options = {"dtype": array.dtype, "chunks": (2, 16, 24)[-array.ndim :]} | options
    zarr.create_array(path, shape=array.shape, **options)[...] = array
    return path


@pytest.mark.parametrize("options", STORAGE.values(), ids=STORAGE)
def test_reads_what_zarr_python_writes(options, tmp_path):
    array = noise((7, 50, 61))
    # Chunks and shards that hold only the fill value are left out.
    array[:4, :40, :50] = 9
    assert_reads_as(sent(opened(stored(tmp_path / "a", array, fill_value=9, **options))), array)


@pytest.mark.parametrize("dtype", ["uint16", "float32", "float64"])
def test_our_blosc_chunks_are_as_small_as_zarr_pythons(dtype, tmp_path):
    array = (1000 + noise((300, 400))).astype(dtype)
    save(array_image(tmp_path, array, "YX"), tmp_path / "a.zarr")
    stored(
        tmp_path / "b.zarr", array, chunks=array.shape, compressors=codecs.BloscCodec(cname="lz4", shuffle="shuffle")
    )
    ours, theirs = ((tmp_path / name / "c/0/0").stat().st_size for name in ("a.zarr", "b.zarr"))
    assert ours <= 1.02 * theirs < 0.8 * array.nbytes


@pytest.mark.parametrize("change", [lambda data: data[:-40], lambda data: data[:9], lambda data: data + b"more"])
def test_a_blosc_chunk_of_the_wrong_size_is_refused_even_for_one_row(change, tmp_path):
    path = stored(tmp_path / "a", noise((400, 700)), chunks=(400, 700), compressors=codecs.BloscCodec(blocksize=4096))
    (path / "c/0/0").write_bytes(change((path / "c/0/0").read_bytes()))
    with pytest.raises(InputError, match="chunk c/0/0 cannot be read"):
        opened(path).read((slice(0, 1), slice(0, 700)))


@pytest.mark.parametrize("compression", ["auto", "none", "zstd", "deflate"])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float16", "float64"])
def test_dask_opens_a_plain_output(compression, dtype, tmp_path):
    array = noise((3, 30, 41), dtype)
    output = save(array_image(tmp_path, array, "TYX"), tmp_path / "a.zarr", (2, 7, 16), compression=compression)
    np.testing.assert_array_equal(da.from_zarr(output), array)
    assert zarr.open_array(output).metadata.dimension_names == ("t", "y", "x")
    assert (opened(output).info.axes, formats.read_record(output)) == ("TYX", RECORD)
    assert sorted(os.listdir(output)) == ["c", "zarr.json"]


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize(
    ("axes", "order", "names"),
    [
        ("YX", "YX", "yx"),
        ("YXS", "SYX", "cyx"),
        ("ZCYX", "CZYX", "czyx"),
        ("QYX", "QYX", "qyx"),
        ("CQYXS", "QCSYX", "tcyx"),
        ("XTY", "TYX", "tyx"),
    ],
)
def test_ome_zarr_has_its_own_order(axes, order, names, version, tmp_path):
    lengths = {"T": 2, "Q": 2, "Z": 3, "C": 2, "S": 3, "Y": 45, "X": 530}
    array = noise([lengths[letter] for letter in axes])
    chunks = tuple({"Y": 32, "X": 201}.get(letter, 2) for letter in axes)
    output = save(array_image(tmp_path, array, axes), tmp_path / "a.ome.zarr", chunks, ngff=version)
    yaozarrs.validate_zarr_store(output)
    group = zarr.open_group(output, mode="r")
    multiscale = group.attrs.get("ome", group.attrs)["multiscales"][0]
    assert "".join(axis["name"] for axis in multiscale["axes"]) == names
    assert (group["0"].shards is not None, group.metadata.zarr_format) == (
        (True, 3) if version == "0.5" else (False, 2)
    )
    expected = array.transpose([axes.index(letter) for letter in order]).reshape(group["0"].shape)
    np.testing.assert_array_equal(group["0"][...], expected)
    assert_reads_as(opened(output), expected)
    means = expected[..., :44, :].reshape(*expected.shape[:-2], 22, 2, 265, 2).mean(axis=(-3, -1))
    np.testing.assert_array_equal(group["1"][..., :22, :], np.rint(means))
    assert group["2"].shape[-2:] == (12, 133)
    assert [step[step["type"]][-1] for step in multiscale["datasets"][2]["coordinateTransformations"]] == [4, 1.5]


@given(
    st.sampled_from(["uint8", "int16", "uint32", "float32"]), st.integers(1, 9), st.integers(1, 9), st.integers(0, 99)
)
def test_a_reduced_pixel_is_the_mean_of_its_valid_parents(dtype, height, width, seed):
    array = noise((height, width), dtype, seed) // 20 * 2
    info = ImageInfo("a", array.shape, "YX", array.dtype, (1, 1), nodata=4)
    result = halve(array, None, info)
    for y, x in np.ndindex(result.shape):
        block = array[2 * y : 2 * y + 2, 2 * x : 2 * x + 2]
        if (block == 4).all():
            assert result[y, x] == 4
        else:
            mean = block[block != 4].mean()
            assert result[y, x] != 4
            assert result[y, x] == pytest.approx(mean, abs=1e-5 if dtype == "float32" else 0.5 + (abs(mean - 4) <= 0.5))


def test_a_pyramid_leaves_out_nan_and_transparent_pixels(tmp_path):
    array = np.full((300, 300), 8, np.float32)
    array[::2] = array[:2] = np.nan
    level = zarr.open_array(save(array_image(tmp_path, array, "YX"), tmp_path / "a.ome.zarr") + "/1")[...]
    assert np.isnan(level[0]).all()
    assert (level[1:] == 8).all()

    picture = np.full((300, 300, 4), 200, np.uint8)
    picture[::2] = 0
    tifffile.imwrite(tmp_path / "b.tif", picture, photometric="rgb", extrasamples=["unassalpha"])
    level = zarr.open_array(save(opened(tmp_path / "b.tif"), tmp_path / "b.ome.zarr") + "/1")[...]
    assert [set(plane.ravel()) for plane in level] == [{200}, {200}, {200}, {100}]


def test_a_level_is_no_image_and_never_invents_a_chunk(tmp_path):
    info = ImageInfo("a", (20, 30), "YX", np.dtype("float32"), (10, 16))
    level = sent(formats.scratch_level(str(tmp_path / "a.zarr"), info))
    top = slice(0, 10), slice(0, 30)
    level.write(top, np.zeros((30, 10), np.float32).T)
    assert not level.read(top).any()
    with pytest.raises(InputError, match=r"c/1/0.*missing"):
        level.read(info.whole)
    with pytest.raises(ValueError, match="whole chunks"):
        level.write((slice(0, 5), slice(0, 30)), np.zeros((5, 30), np.float32))
    with pytest.raises(InputError, match="unfinished"):
        opened(tmp_path / "a.zarr")


def _multiscale(folder, array, scale):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    datasets = [{"path": "full", "coordinateTransformations": [{"type": "scale", "scale": scale}]}]
    zarr.create_group(folder, attributes={"multiscales": [{"axes": axes, "datasets": datasets}]}, **V2)
    stored(folder / "full", array, **V2)


@pytest.mark.parametrize("layout", [{"bioformats2raw.layout": 3}, {"plate": {"wells": [{"path": "A/1"}]}}, {}])
def test_a_group_of_images(layout, tmp_path, caplog):
    root = folder = tmp_path / "a.zarr"
    zarr.create_group(root, attributes=layout, **V2)
    if "plate" in layout:
        folder = root / "A" / "1"
        zarr.create_group(folder, attributes={"well": {"images": [{"path": "0"}, {"path": "1"}]}}, **V2)
    for i in range(2):
        _multiscale(folder / str(i), noise((3, 20, 30), seed=i), [40, 5 + i, 5 + i])
    assert opened(root).info.spacing == (40, 5, 5)
    assert "holds 2 images" in caplog.text
    assert_reads_as(opened(root, series=1), noise((3, 20, 30), seed=1))


def test_chunks_nested_without_a_word_are_found(tmp_path):
    path = stored(tmp_path / "a", noise((3, 20, 30)), chunk_key_encoding={"name": "v2", "separator": "/"}, **V2)
    document = json.loads((path / ".zarray").read_text())
    del document["dimension_separator"]
    (path / ".zarray").write_text(json.dumps(document))
    assert_reads_as(opened(path), noise((3, 20, 30)))


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_names_the_axes_and_nodata(version, tmp_path):
    array = xr.DataArray(noise((2, 3, 20, 30), "float32"), dims=("time", "band", "lat", "lon"), name="radiance")
    array.to_zarr(
        tmp_path / "a.zarr", zarr_format=version, consolidated=False, encoding={"radiance": {"_FillValue": -9999}}
    )
    info = opened(tmp_path / "a.zarr").info
    assert (info.axes, info.nodata) == ("TCYX", -9999)


def test_pickled_chunks_are_never_loaded(tmp_path):
    path = stored(tmp_path / "a", noise((20, 30)), **V2)
    document = json.loads((path / ".zarray").read_text()) | {"filters": [{"id": "pickle"}]}
    (path / ".zarray").write_text(json.dumps(document))
    with pytest.raises(InputError, match="pickle, which can run code"):
        pixels(path)


def test_the_fingerprint_follows_the_chunks_and_not_the_path(tmp_path):
    path = stored(tmp_path / "a", noise((7, 200, 300)))
    before = opened(path).fingerprint()
    assert opened(shutil.copytree(path, tmp_path / "b")).fingerprint() == before
    zarr.open_array(path)[6, 199, 0] += 1
    assert opened(path).fingerprint() != before

    vast = zarr.create_array(tmp_path / "c", shape=(10**6, 10**6), chunks=(1024, 1024), dtype="uint16")
    before = opened(tmp_path / "c").fingerprint()
    vast[123_456, 654_321] = 1
    assert opened(tmp_path / "c").fingerprint() != before


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("member", ["", "signal"])
def test_xarray_coordinates_give_the_spacing_and_are_not_the_image(version, member, tmp_path, caplog):
    array = noise((5, 20, 30))
    steps = {"z": (5, 2.0, "um"), "y": (20, -500, "nm"), "x": (30, 0.5, "µm")}
    coords = {name: (name, np.arange(n) * step, {"units": unit}) for name, (n, step, unit) in steps.items()}
    coords["angle"] = (("y", "x"), np.ones((20, 30)))
    data = xr.DataArray(array, dims=tuple("zyx"), coords=coords, name="signal")
    data.to_zarr(tmp_path / "a.zarr", zarr_format=version, consolidated=False)
    image = opened(tmp_path / "a.zarr" / member)
    assert_reads_as(image, array)
    assert (image.info.spacing, image.info.unit) == ((2, 0.5, 0.5), "micrometer")
    save(image, tmp_path / "a.tif")
    assert "cannot hold the input's coordinates (z; y; x; angle)" in caplog.text


def test_the_labels_of_a_segmentation_are_refused(tmp_path):
    path = save(array_image(tmp_path, noise((20, 30)), "YX"), tmp_path / "a.ome.zarr")
    zarr.open_group(path).attrs["image-label"] = {"version": "0.4"}
    with pytest.raises(InputError, match="segmentation"):
        opened(path)
