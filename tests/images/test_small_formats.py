"""PNG, JPEG, PNM, .npy and MRC, against Pillow, NumPy and mrcfile."""

import io
import json
from unittest import mock

import imagecodecs
import mrcfile
import numpy as np
import PIL.Image
import PIL.ImageCms
import pytest
import tifffile

from anisotile import formats
from anisotile.errors import ConfigError, InputError
from anisotile.formats.assembly import writer as writing
from tests.images.copying import array_image, assert_reads_as, copy, noise, opened, pixels, save


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_of_every_kind(dtype, samples, tmp_path):
    array = (noise((20, 30, samples), dtype) * (2 if dtype == "uint8" else 601)).squeeze()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(array))
    image = opened(tmp_path / "a.png")
    assert_reads_as(image, array)
    assert image.info.alpha == {2: 1, 4: 3}.get(samples)
    save(image, tmp_path / "b.png")
    np.testing.assert_array_equal(pixels(tmp_path / "b.png"), array)
    np.testing.assert_array_equal(PIL.Image.open(tmp_path / "b.png"), PIL.Image.open(tmp_path / "a.png"))


@pytest.mark.parametrize(
    ("suffix", "options"), [(".png", {}), (".png", {"transparency": 7}), (".png", {"bits": 4}), (".gif", {})]
)
def test_an_indexed_picture_is_expanded(suffix, options, tmp_path):
    PIL.Image.fromarray(noise((20, 30, 3), "uint8")).quantize(16).save(tmp_path / f"a{suffix}", **options)
    expected = PIL.Image.open(tmp_path / f"a{suffix}").convert("RGBA" if "transparency" in options else "RGB")
    assert_reads_as(opened(tmp_path / f"a{suffix}"), np.asarray(expected))


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_png_colour_key_is_alpha(mode, tmp_path):
    array = noise((20, 30), "uint8")
    PIL.Image.fromarray(array).convert(mode).save(tmp_path / "a.png", transparency=7 if mode == "L" else (7, 7, 7))
    image = opened(tmp_path / "a.png")
    np.testing.assert_array_equal(image.read_mask(image.info.whole)[..., 0], array == 7)


@pytest.mark.parametrize("source", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("output", [".jpg", ".png", ".tif"])
def test_orientation_and_profile_survive(source, output, tmp_path):
    exif = PIL.Image.Exif()
    exif[274] = 6
    # Long enough to need several JPEG segments.
    profile = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes() + bytes(70_000)
    array = np.broadcast_to(np.arange(90, dtype=np.uint8).reshape(30, 3) * [1, 2, 1], (20, 30, 3)).astype(np.uint8)
    PIL.Image.fromarray(array).save(tmp_path / f"a{source}", exif=exif, icc_profile=profile)
    with PIL.Image.open(path := save(opened(tmp_path / f"a{source}"), tmp_path / f"b{output}")) as picture:
        assert (picture.getexif()[274], picture.info["icc_profile"]) == (6, profile)
    np.testing.assert_allclose(pixels(path).astype(int), array, atol=8)


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [("a.pgm", (20, 30), "uint8"), ("a.pgm", (20, 30), "uint16"), ("a.ppm", (20, 30, 3), "uint8")],
)
def test_pnm(name, shape, dtype, tmp_path):
    array = noise(shape, dtype)
    # The first pixel is a line feed, which is not part of the header.
    array.flat[0] = 10
    PIL.Image.fromarray(array).save(tmp_path / name)
    assert_reads_as(opened(tmp_path / name), array)
    np.testing.assert_array_equal(PIL.Image.open(save(opened(tmp_path / name), tmp_path / f"b{name}")), array)


def test_pnm_as_text_keeps_its_maximum(tmp_path):
    (tmp_path / "a.pgm").write_text("P2\r\n# made by hand 9 9\r\n3 2 # size\r\n15\r\n0 1 2\r\n13 14 15\r\n")
    save(opened(tmp_path / "a.pgm"), tmp_path / "b.pgm")
    assert (tmp_path / "b.pgm").read_bytes() == b"P5\n3 2\n15\n" + bytes([0, 1, 2, 13, 14, 15])


@pytest.mark.parametrize(
    ("name", "axes", "shape", "dtype", "message"),
    [
        ("a.png", "YX", (9, 9), "float32", "cannot hold float32"),
        ("a.png", "ZYX", (3, 9, 9), "uint8", "one plane"),
        ("a.png", "CYX", (2, 9, 9), "uint8", "grey or RGB"),
        ("a.jpg", "YX", (9, 9), "uint16", "cannot hold uint16"),
        ("a.jpg", "YX", (1, 70_000), "uint8", "65,500"),
        ("a.pgm", "YXS", (9, 9, 3), "uint8", r"RGB goes in a \.ppm"),
        ("a.mrc", "YXS", (9, 9, 3), "int16", "one channel"),
        ("a.mrc", "YX", (9, 9), "float64", "cannot hold float64"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, axes, shape, dtype, message, tmp_path):
    with pytest.raises(ConfigError, match=message):
        save(array_image(tmp_path, noise(shape, dtype), axes), tmp_path / name)


def test_a_picture_too_large_for_the_budget(tmp_path):
    PIL.Image.new("L", (2000, 2000)).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="Raise --memory"):
        opened(tmp_path / "a.png", memory=5_000_000)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<u2", ">f4", "float16"])
def test_npy(order, dtype, tmp_path, monkeypatch):
    monkeypatch.setattr("anisotile.formats.base.raw.REQUEST_BYTES", 100)
    monkeypatch.setattr("anisotile.formats.assembly.writer.ASSEMBLY_BYTES", (1000, 1000))
    array = np.asarray(noise((5, 20, 30), dtype), order=order)
    image = array_image(tmp_path, array, None)
    assert_reads_as(image, array)
    np.testing.assert_array_equal(np.load(save(image, tmp_path / "b.npy", (2, 7, 9))), array)


def test_unnamed_axes(tmp_path, caplog):
    assert array_image(tmp_path, noise((20, 30, 3)), None).info.axes == "YXS"
    assert not caplog.text
    assert array_image(tmp_path, noise((3, 20, 30)), None).info.axes == "QYX"
    assert "--set image.axes=ZYX" in caplog.text
    for axes in ("YX", "ZZX", "YXW", "TZX"):
        with pytest.raises(ConfigError, match=f"image.axes is '?{axes}"):
            opened(tmp_path / "source.npy", axes=axes)


@pytest.mark.parametrize(
    "array",
    [np.zeros(9), np.zeros((0, 9)), np.zeros((9, 9), bool), np.zeros((9, 9), object)],
)
def test_arrays_that_are_not_images(array, tmp_path):
    with pytest.raises(InputError, match=r"source\.npy (has shape|holds|is a 1-bit)"):
        array_image(tmp_path, array, None)


def test_the_record_lies_beside_a_format_that_cannot_hold_it(tmp_path):
    np.save(tmp_path / "a.npy", noise((20, 30)))
    (tmp_path / "a.npy.json").write_text('{"config": {"exposure": 3}}')
    assert formats.read_record(str(tmp_path / "a.npy")) is None
    output = copy(tmp_path / "a.npy", tmp_path / "b.png")
    assert opened(output).info.record == json.loads((tmp_path / "b.png.json").read_text())


def valid_mrc(path):
    report = io.StringIO()
    assert mrcfile.validate(path, report), report.getvalue()
    return mrcfile.open(path)


@pytest.mark.parametrize("dtype", ["int8", "int16", ">u2", "float16", ">f4"])
@pytest.mark.parametrize(
    ("shape", "axes"), [((20, 30), "YX"), ((5, 20, 30), "ZYX"), ((5, 20, 30), "QYX"), ((2, 5, 20, 30), "QZYX")]
)
def test_mrc(dtype, shape, axes, tmp_path):
    # The validator's own sums would overflow in float16 with larger values.
    array = (noise(shape) // 16).astype(dtype)
    with mrcfile.new(tmp_path / "a.mrc", array) as source:
        if axes == "QYX":
            source.set_image_stack()
        source.voxel_size = 1.5, 1.5, 4
    image = opened(tmp_path / "a.mrc")
    assert_reads_as(image, array)
    assert (image.info.axes, image.info.unit) == (axes, "angstrom")
    assert image.info.spacing == ((4, 1.5, 1.5) if "Z" in axes else (1.5, 1.5))
    with valid_mrc(save(image, tmp_path / "b.mrc")) as output:
        np.testing.assert_array_equal(output.data, array)
        assert output.voxel_size.item() == (1.5, 1.5, 4)
        assert output.is_image_stack() == (axes == "QYX")


def test_an_mrc_region_keeps_its_origin_and_extended_header(tmp_path):
    with mrcfile.new(tmp_path / "a.rec", noise((5, 20, 30), "float32")) as source:
        source.voxel_size, source.header.origin, source.header.exttyp = 2, (100, 200, 300), b"SERI"
        source.set_extended_header(np.frombuffer(b"tilt angles!", "V1"))
    with valid_mrc(copy(tmp_path / "a.rec", tmp_path / "b.mrc", roi=(3, 4, 10, 10))) as output:
        assert (output.header.origin.item(), output.voxel_size.item()) == ((108, 206, 300), (2, 2, 2))
        assert output.extended_header.tobytes() == b"tilt angles!"


def test_imod_bytes_are_unsigned_and_an_old_header_has_no_mark(tmp_path):
    array = noise((5, 20, 30), "uint8") + 150
    mrcfile.new(tmp_path / "a.mrc", array.view(np.int8)).close()
    data = bytearray((tmp_path / "a.mrc").read_bytes())
    data[152:156], data[208:216] = b"IMOD", bytes(8)
    (tmp_path / "a.mrc").write_bytes(data)
    assert_reads_as(opened(tmp_path / "a.mrc"), array)
    with valid_mrc(save(opened(tmp_path / "a.mrc"), tmp_path / "b.mrc")) as output:
        np.testing.assert_array_equal(output.data, array)


def test_micrometres_become_angstroms(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 0.002}
    tifffile.imwrite(tmp_path / "a.tif", noise((5, 20, 30)), imagej=True, resolution=(1000, 1000), metadata=metadata)
    with valid_mrc(save(opened(tmp_path / "a.tif"), tmp_path / "b.mrc")) as output:
        assert output.voxel_size.item() == (10, 10, 20)


@pytest.mark.parametrize("suffix", [".tif", ".ome.zarr", ".zarr", ".mrc"])
def test_a_map_placed_by_its_first_voxel_keeps_its_place(suffix, tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", noise((5, 20, 30))) as mrc:
        mrc.voxel_size = (2, 2, 4)
        mrc.nstart = (8, -1, 3)
    meta = opened(copy(tmp_path / "a.mrc", tmp_path / f"b{suffix}", roi=(4, 12, 10, 10))).meta
    assert (meta.origin, meta.unit) == ({"Z": 12, "Y": 6, "X": 40}, "angstrom")


@pytest.mark.parametrize("seed", range(25))
def test_a_raw_file_is_the_same_from_any_chunks_and_blocks(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    axes = str(rng.choice(["YX", "ZYX", "YXC", "TZYXS", "XCY"]))
    array = noise(rng.integers(2, 12, len(axes)))
    monkeypatch.setattr(writing, "ASSEMBLY_BYTES", (int(rng.choice([2, 40, 300, 2000])),) * 2)
    chunks = tuple(rng.integers(2, 7, len(axes)).tolist())
    np.testing.assert_array_equal(np.load(save(array_image(tmp_path, array, axes), tmp_path / "a.npy", chunks)), array)


def test_assembling_a_volume_decodes_each_chunk_once(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "ASSEMBLY_BYTES", (2**13,) * 2)
    monkeypatch.setattr(imagecodecs, "blosc_decode", decode := mock.Mock(wraps=imagecodecs.blosc_decode))
    save(array_image(tmp_path, noise((16, 64, 64)), "ZYX"), tmp_path / "a.mrc", (8, 16, 16))
    assert decode.call_count == 2 * 4 * 4
