"""A TIFF opens with ImageJ's File > Open."""

import os

import numpy as np
import ome_types
import pytest
import rasterio
import tifffile

from anisotile import formats
from anisotile.config.schema import Write
from anisotile.errors import ConfigError
from anisotile.formats.tiff.writing import design, layout
from anisotile.images.base import ArrayImage, ImageInfo
from tests.images.copying import RECORD, array_image, copy, noise, opened, pixels, save

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
LENGTHS = {"T": 2, "Q": 5, "Z": 3, "C": 4, "S": 3, "Y": 21, "X": 34}
GREEN = np.arange(256, dtype=np.uint8) * np.array([[0], [1], [0]], np.uint8)


@pytest.fixture(autouse=True)
def short_strips(monkeypatch):
    monkeypatch.setattr(layout, "STRIP_BYTES", 2**14)


def as_imagej(array, axes, rgb=False):
    """With the axes TZCYX, and S if it is RGB. Planes of unknown meaning are frames, or slices if they are alone."""
    groups = ["T", "ZQ", "CS"] if set(axes) <= set("QYX") else ["TQ", "Z", "C" if rgb else "CS"]
    groups = [[i for i, a in enumerate(axes) if a in group] for group in (*groups, "Y", "X", *"S" * rgb)]
    groups[2].sort(key=lambda axis: axes[axis] == "S" and "YX" in axes[:axis])
    moved = array.transpose([axis for group in groups for axis in group])
    return moved.reshape([int(np.prod([array.shape[axis] for axis in group])) for group in groups])


def full_range(shape, dtype, seed=0):
    values = np.random.default_rng(seed).integers(0, 2**16, shape)
    return (values / 7 if dtype == "float32" else values).astype(dtype)


@pytest.mark.parametrize("axes", ["YX", "QYX", "TYX", "ZYX", "CYX", "TZCYX", "TCZYX", "CZTYX", "CQYX", "XZY"])
def test_every_type_and_codec_in_any_order_of_axes(axes, imagej, tmp_path, caplog):
    lengths = LENGTHS | ({"X": 900} if len(axes) < 4 else {})
    for dtype, suffix in (("uint8", ".tif"), ("uint16", ".tif"), ("int16", ".ome.tif"), ("float32", ".tif")):
        array = full_range([lengths[letter] for letter in axes], dtype)
        image = array_image(tmp_path, array, axes)
        for compression in ("auto", "lzw", "none"):
            output = save(image, tmp_path / f"{dtype}{compression}{suffix}", compression=compression)
            np.testing.assert_array_equal(imagej(output).pixels, as_imagej(array, axes))
            # Other programs see the input's order, whatever that of the pages.
            own = array.transpose(1, 2, 0) if axes == "XZY" else array
            np.testing.assert_array_equal(tifffile.imread(output), own)
            np.testing.assert_array_equal(pixels(output), own)
            assert opened(output).info.record == RECORD
    assert "ImageJ" not in caplog.text


@pytest.mark.parametrize("axes", ["YXS", "SYX", "ZYXS", "TSYX", "CZYXS"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
def test_samples_open_or_a_notice_says_how_they_will(axes, dtype, imagej, tmp_path, caplog):
    for samples, compression in np.ndindex(4, 3) if dtype[0] == "u" else [(1, 0)]:
        caplog.clear()
        array = full_range([(LENGTHS | {"S": samples + 2})[letter] for letter in axes], dtype)
        image, name = array_image(tmp_path, array, axes), f"{samples}{compression}.tif"
        write = {"compression": ("auto", "lzw", "none")[compression]}
        output = save(image, tmp_path / name, **write)
        np.testing.assert_array_equal(tifffile.imread(output), array)
        if "ImageJ lacks" in caplog.text:
            assert not (samples == 1 and dtype[0] == "u" and axes.endswith("S") and compression != 1)
            caplog.clear()
            output = save(image, tmp_path / f"split{name}", tiled=False, **write)
            assert "ImageJ lacks" not in caplog.text
        seen = imagej(output)
        np.testing.assert_array_equal(seen.pixels, as_imagej(array, axes, seen.bits == 24))


def ome_file(path, array, axes, **metadata):
    tifffile.imwrite(path, array, photometric="minisblack", ome=True, metadata={"axes": axes, **metadata})
    return opened(path)


@pytest.mark.parametrize(("unit", "shown"), [("µm", "µm"), ("nm", "nm"), ("Å", "Å"), ("mm", "mm")])
@pytest.mark.parametrize("compression", ["auto", "none"])
def test_an_ome_image_keeps_its_xml_and_shows_its_calibration(unit, shown, compression, imagej, tmp_path, caplog):
    sizes = {f"PhysicalSize{a}": size for a, size in zip("ZYX", (2.5, 0.13, 0.065), strict=True)}
    sizes |= {f"{key}Unit": unit for key in sizes}
    channels = {"Name": ["DAPI", "GFP"], "Color": [0x0000FFFF, 0x00FF80FF], "EmissionWavelength": [461, 509]}
    array = noise((4, 2, 3, 21, 34))
    source = ome_file(
        tmp_path / "a.tif", array, "TCZYX", TimeIncrement=40, TimeIncrementUnit="ms", Channel=channels, **sizes
    )
    output = save(source, tmp_path / "b.tif", compression=compression)
    seen = imagej(output)
    assert (seen.shape, seen.unit, seen.interval) == ([4, 3, 2, 21, 34], shown, [40, "ms"])
    assert seen.spacing == pytest.approx([2.5, 0.13, 0.065])
    assert (seen.composite, seen.colours) == (True, ["0000FF", "00FF80"])
    assert seen.labels == ["DAPI", "GFP"] * 12 if compression == "none" else "DAPI" in seen.info
    kept = ome_types.from_tiff(output, validate=True).images[0].pixels
    assert [(c.name, c.emission_wavelength) for c in kept.channels] == [("DAPI", 461), ("GFP", 509)]
    assert (opened(output).info.axes, opened(output).meta.channels) == ("TCZYX", source.meta.channels)
    assert not caplog.text


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_one_channel_has_its_colour_and_a_region_its_place(dtype, imagej, tmp_path):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    ome_file(tmp_path / "a.tif", noise((40, 50), dtype), "YX", Channel={"Color": [0x00FF00FF]}, **sizes)
    seen = imagej(copy(tmp_path / "a.tif", tmp_path / "b.tif", roi=(4, 10, 20, 20)))
    assert (seen.colours, seen.origin) == (["00FF00"], pytest.approx([2, 5]))
    with rasterio.open(tmp_path / "b.tif") as dataset:
        np.testing.assert_array_equal(dataset.read(1), noise((40, 50), dtype)[4:24, 10:30])


def imagej_file(path, **more):
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 2, "finterval": 3, "mode": "composite"}
    metadata |= {"LUTs": [GREEN, GREEN[[1, 0, 1]]], "Ranges": (5, 90, 7, 60), "Info": "核 = µ"} | more
    array = noise((2, 3, 2, 21, 300))
    tifffile.imwrite(path, array, imagej=True, byteorder=">", resolution=(4, 8), metadata=metadata)
    return array


@pytest.mark.parametrize("write", [{}, {"compression": "lzw"}, {"compression": "none"}, {"dtype": "float32"}])
@pytest.mark.parametrize("over_4_gb", [False, True])
def test_an_imagej_file_looks_as_it_did(write, over_4_gb, imagej, tmp_path, monkeypatch, caplog):
    array = imagej_file(tmp_path / "a.tif")
    if over_4_gb:
        monkeypatch.setattr(design, "CLASSIC_BYTES", 1000)
    output = copy(tmp_path / "a.tif", tmp_path / "b.tif", **write)
    np.testing.assert_array_equal(pixels(output), array)
    np.testing.assert_array_equal(tifffile.imread(output), array)
    if over_4_gb and write.get("compression") == "lzw":
        assert "ImageJ lacks BigTIFF" in caplog.text
        return
    before, after = vars(imagej(tmp_path / "a.tif")), vars(imagej(output))
    np.testing.assert_array_equal(after.pop("pixels"), before.pop("pixels"))
    assert after == before | {"bits": 32 if "dtype" in write else 16}
    assert (after["colours"], after["spacing"], after["info"]) == (["00FF00", "FF00FF"], [2, 0.125, 0.25], "核 = µ")
    with tifffile.TiffFile(output) as tiff:
        assert (len(tiff.pages), tiff.is_bigtiff) == (1 if over_4_gb else 12, False)
        assert (tiff.pages.first.compression == 1) == (over_4_gb or write.get("compression") == "none")


def test_an_imagej_file_opens_with_a_pyramid_too(imagej, tmp_path):
    array = imagej_file(tmp_path / "a.tif")
    for compression in ("auto", "none"):
        output = copy(tmp_path / "a.tif", tmp_path / f"{compression}.tif", pyramid=True, compression=compression)
        seen = imagej(output)
        np.testing.assert_array_equal(seen.pixels, array)
        assert (seen.colours, seen.ranges) == (["00FF00", "FF00FF"], [[5, 90], [7, 60]])
        half = array[..., :20, :].reshape(2, 3, 2, 10, 2, 150, 2).mean((-1, -3))
        np.testing.assert_array_equal(tifffile.imread(output, level=1)[..., :10, :], np.rint(half))


def test_slice_labels_are_kept_and_a_notice_says_how_to_see_them(imagej, tmp_path, caplog):
    labels = [f"plane {i}" for i in range(12)]
    imagej_file(tmp_path / "a.tif", Labels=labels)
    assert imagej(copy(tmp_path / "a.tif", tmp_path / "b.tif", compression="none")).labels == labels
    assert "labels" not in caplog.text
    with tifffile.TiffFile(copy(tmp_path / "a.tif", tmp_path / "c.tif")) as tiff:
        assert tiff.imagej_metadata["Labels"] == labels
    assert "slice labels" in caplog.text


def test_the_display_table_of_a_16_bit_image_is_kept(imagej, tmp_path):
    table = (320, "H", 768, (GREEN.astype(int) * 256).ravel().tolist(), True)
    tifffile.imwrite(tmp_path / "a.tif", noise((20, 30)), imagej=True, extratags=[table])
    for name in ("b.tif", "c.ome.tif"):
        assert imagej(copy(tmp_path / "a.tif", tmp_path / name)).colours == ["00FF00"]


def test_pages_that_compress_to_their_own_size_are_not_taken_for_the_first(imagej, tmp_path):
    """ImageJ takes pages that lie one plane's size apart for uncompressed ones. Some count of zeros leads there."""
    distances = set()
    for zeros in range(150, 420, 20):
        array = full_range((2, 16, 32), "uint8")
        array.reshape(2, -1)[0, :zeros] = 0
        output = save(array_image(tmp_path, array, "ZYX"), tmp_path / f"{zeros}.tif")
        np.testing.assert_array_equal(imagej(output).pixels[0, :, 0], array)
        with tifffile.TiffFile(output) as tiff:
            distances.add(tiff.pages[1].dataoffsets[0] - tiff.pages[0].dataoffsets[0])
    assert min(distances) > 16 * 32


def test_a_mask_does_not_keep_it_from_opening(imagej, tmp_path):
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 34, 21, 1, dtype="uint16") as dataset:
        dataset.write(noise((1, 21, 34)))
        dataset.write_mask(noise((21, 34)) > 20)
    for compression in ("auto", "none"):
        output = copy(tmp_path / "a.tif", tmp_path / f"{compression}.tif", compression=compression)
        np.testing.assert_array_equal(imagej(output).pixels[0, 0], noise((1, 21, 34)))
        with rasterio.open(output) as dataset:
            np.testing.assert_array_equal(dataset.read_masks(1) > 0, noise((21, 34)) > 20)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        ({"dtype": "float64"}, "lacks the type float64"),
        ({"dtype": "int8"}, "lacks the type int8"),
        ({"compression": "zstd"}, "lacks zstd"),
        ({"compression": "jpeg"}, "lacks jpeg"),
    ],
)
def test_what_imagej_lacks_gets_a_notice_and_is_never_misread(write, words, imagej, tmp_path, caplog):
    image = array_image(tmp_path, noise((20, 30), "uint8"), "YX")
    assert imagej(save(image, tmp_path / "a.tif", **write)) is None
    assert words in caplog.text
    caplog.clear()
    save(image, tmp_path / "b.tif", tiled=True, **write)
    assert not caplog.text


def test_32_bit_integers_open_as_floats(imagej, tmp_path, caplog):
    array = noise((2, 20, 30), "int32")
    for compression in ("auto", "lzw"):
        output = save(array_image(tmp_path, array, "ZYX"), tmp_path / f"{compression}.tif", compression=compression)
        np.testing.assert_array_equal(imagej(output).pixels[0, :, 0], array)
    assert "as 32-bit floats" in caplog.text


@pytest.mark.parametrize(
    ("shape", "name", "write", "striped"),
    [
        ((500, 2048, 2048), "a.tif", {}, True),
        ((520, 2048, 2048), "a.tif", {}, False),
        ((520, 2048, 2048), "a.tif", {"tiled": False}, True),
        ((1, 3000, 3000), "a.tif", {}, True),
        ((1, 3000, 3000), "a.tif", {"tiled": True}, False),
        ((1, 3000, 3000), "a.tif", {"pyramid": True}, False),
        ((1, 3000, 3000), "a.ome.tif", {}, False),
        ((1, 10, 10**8), "a.tif", {}, True),
    ],
)
def test_which_files_have_strips_and_none_needs_much_memory(shape, name, write, striped):
    info = ImageInfo("a", shape, "ZYX", np.dtype("uint16"), (1, 1, 1))
    writer = formats.choose_writer(name, ArrayImage(None, info), info.whole, Write(**write))
    assert writer.design.striped == striped
    assert writer.encoding_bytes <= 2**26
    assert not (writer.design.for_imagej and writer._is_big(writer.levels("unused", writer.preferred_chunks())))


def test_a_map_is_tiled_unless_strips_are_asked_for(imagej, tmp_path):
    place = {"crs": 32633, "transform": rasterio.Affine.scale(10, -10), "dtype": "float32"}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 34, 21, 1, **place) as dataset:
        dataset.write(noise((1, 21, 34), "float32"))
    with tifffile.TiffFile(copy(tmp_path / "a.tif", tmp_path / "b.tif")) as tiff:
        assert tiff.pages.first.is_tiled
    output = copy(tmp_path / "a.tif", tmp_path / "c.tif", tiled=False)
    np.testing.assert_array_equal(imagej(output).pixels[0, 0], noise((1, 21, 34), "float32"))
    with rasterio.open(output) as dataset:
        assert (dataset.crs, dataset.transform) == (rasterio.CRS.from_epsg(32633), place["transform"])
    with pytest.raises(ConfigError, match=r"write\.tiled is false"):
        copy(tmp_path / "a.tif", tmp_path / "d.tif", tiled=False, cog=True)
    assert not os.path.exists(tmp_path / "d.tif")
