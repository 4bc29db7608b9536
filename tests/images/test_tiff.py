import itertools

import numpy as np
import ome_types
import pytest
import rasterio
import tifffile

from anisotile import formats
from anisotile.config.schema import Write
from anisotile.errors import ConfigError, InputError
from anisotile.images.base import ArrayImage, ImageInfo
from tests.images.copying import RECORD, array_image, assert_reads_as, copy, noise, opened, pixels, save, sent

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
LAYOUTS = [{"rowsperstrip": 1}, {"rowsperstrip": 7}, {"rowsperstrip": 999}, {"tile": (16, 32)}]


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "zstd", "lzma", "packbits", "lerc", "png", "jpeg2000"])
def test_every_way_to_store_the_same_pixels(compression, tmp_path):
    array, path = noise((2, 37, 45, 3)), tmp_path / "a.tif"
    for layout, order, planar in itertools.product(LAYOUTS, "<>", [False, True]):
        # tifffile would hand swapped bytes to the codecs that work on whole numbers.
        if order == ">" and compression in ("lerc", "png", "jpeg2000"):
            continue
        stored = np.moveaxis(array, -1, 1) if planar else array
        tifffile.imwrite(
            path,
            stored,
            photometric="rgb",
            planarconfig="separate" if planar else "contig",
            byteorder=order,
            bigtiff="tile" in layout,
            compression=compression,
            predictor=compression in ("lzw", "zlib"),
            metadata=None,
            **layout,
        )
        assert opened(path).info.axes == ("QSYX" if planar else "QYXS")
        assert_reads_as(opened(path), stored)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1, 40), {}),
        ((40, 1), {"compression": "zlib"}),
        ((3, 1, 2, 20, 30), {"metadata": {"axes": "TCZYX"}, "compression": "zlib"}),
        ((20, 30, 1), {}),
        ((9, 20, 30), {"volumetric": True, "tile": (4, 16, 16), "compression": "zlib"}),
        ((9, 20, 30), {"truncate": True}),
        ((9, 20, 30), {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}),
        ((20, 30), {"bitspersample": 12}),
        ((2, 3, 4, 20, 30), {"ome": True, "metadata": {"axes": "CTZYX"}}),
    ],
)
def test_unusual_shapes(shape, options, tmp_path):
    if "bitspersample" in options:
        with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 30, 20, 1, dtype="uint16", nbits=12) as dataset:
            dataset.write(noise(shape), 1)
    else:
        tifffile.imwrite(tmp_path / "a.tif", noise(shape), photometric="minisblack", **options)
    image = opened(tmp_path / "a.tif")
    assert_reads_as(sent(image), noise(shape))
    assert (image.info.length("Y"), image.info.length("X")) == ((20, 30) if 20 in shape else shape)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif"])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "CYX", "YXC", "SYX", "YXS", "QYX", "TZCYX", "CQZYXS", "XZY"])
def test_any_axes_are_written_and_named(axes, suffix, tmp_path):
    lengths = {"T": 2, "Q": 5, "Z": 3, "C": 4, "S": 3, "Y": 21, "X": 34}
    array = noise([lengths[letter] for letter in axes])
    output = save(array_image(tmp_path, array, axes), tmp_path / f"out{suffix}", chunks=(3,) * len(axes[2:]) + (9, 11))
    with tifffile.TiffFile(output) as tiff:
        found = tiff.series[0].axes.replace("T", "Q") if "Q" in axes else tiff.series[0].axes
        np.testing.assert_array_equal(tiff.asarray(), array.transpose([axes.index(a) for a in found]))
        assert tiff.pages.first.photometric.name == ("RGB" if "S" in axes else "MINISBLACK")
    assert (opened(output).info.axes, opened(output).info.record) == (found, RECORD)
    if suffix == ".ome.tif":
        assert ome_types.from_tiff(output).images[0].pixels.size_z == (3 if "Z" in axes else 1)
    elif axes != "XZY":
        assert found == axes


@pytest.mark.parametrize("compression", ["auto", "none", "zstd", "lzw"])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "int64", "float32", "float64"])
def test_libtiff_decodes_what_we_encode(compression, dtype, tmp_path):
    array = noise((2, 30, 600), dtype)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 600, 30, 2, crs=32633, dtype=dtype) as dataset:
        dataset.write(array)
    with rasterio.open(save(opened(tmp_path / "a.tif"), tmp_path / "b.tif", compression=compression)) as dataset:
        np.testing.assert_array_equal(dataset.read(), array)


@pytest.mark.parametrize(
    ("axes", "shape"), [("YX", (40, 50)), ("YXS", (40, 50, 3)), ("SYX", (3, 40, 50)), ("YXS", (40, 50, 2))]
)
@pytest.mark.parametrize("cog", [False, True])
def test_libtiff_decodes_our_jpeg(axes, shape, cog, tmp_path):
    array = (sum(np.indices(shape)) + 40 * np.indices(shape)[axes.find("S")] * ("S" in axes)).astype(np.uint8)
    output = save(array_image(tmp_path, array, axes), tmp_path / "a.tif", compression="jpeg", cog=cog)
    with rasterio.open(output) as dataset:
        bands = array.transpose([axes.index(a) for a in "SYX"]) if "S" in axes else array[None]
        np.testing.assert_allclose(dataset.read().astype(int), bands, atol=4)
        assert (dataset.colorinterp[0].name == "red") == (3 in shape)


@pytest.mark.parametrize(("side", "big"), [(30_000, False), (47_000, True)])
def test_bigtiff_only_when_it_might_be_needed(side, big):
    info = ImageInfo("a", (side, side), "YX", np.dtype("uint16"), (1, 1))
    writer = formats.choose_writer("a.tif", ArrayImage(None, info), info.whole, Write(tiled=True))
    assert writer._is_big([]) == big


@pytest.mark.parametrize("kind", [{}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "CYX", "ZYXS"])
def test_any_kind_takes_a_pyramid(kind, axes, tmp_path):
    array = noise([{"Y": 600, "X": 20}.get(letter, 3) for letter in axes], "uint8")
    photometric = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite(tmp_path / "a.tif", array, photometric=photometric, metadata={"axes": axes}, **kind)
    output = save(opened(tmp_path / "a.tif"), tmp_path / "b.tif", pyramid=True)
    np.testing.assert_array_equal(pixels(output), array)
    with tifffile.TiffFile(output) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), array)
        assert [level.shape[level.axes.index("Y")] for level in tiff.series[0].levels] == [600, 300, 150]


def test_one_page_with_another_codec_is_not_misread(tmp_path):
    array = noise((12, 20, 30))
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for i, plane in enumerate(array):
            tiff.write(plane, metadata=None, compression="zlib", predictor=i == 4)
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif"), np.delete(array, 4, 0))
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif", series=1), array[4])


def test_text_stays_text(tmp_path):
    names = ['<DAPI> & "µ"', "核 &amp; [b]"]
    metadata = {"axes": "CYX", "PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.13}
    xml = tifffile.OmeXml()
    xml.addimage("uint16", (2, 20, 30), (2, 1, 1, 20, 30, 1), Channel={"Name": ["@0", "@1"]}, **metadata)
    ome = ome_types.from_xml(xml.tostring())
    for channel, name in zip(ome.images[0].pixels.channels, names, strict=True):
        channel.name = name
    tifffile.imwrite(tmp_path / "a.tif", noise((2, 20, 30)), description=ome.to_xml().encode(), metadata=None)
    assert (opened(tmp_path / "a.tif").info.spacing, opened(tmp_path / "a.tif").info.unit) == ((130, 65), "nanometer")
    for source, output in [("a.tif", "b.tif"), ("b.tif", "c.ome.zarr"), ("c.ome.zarr", "d.zarr"), ("d.zarr", "e.tif")]:
        save(opened(tmp_path / source), tmp_path / output)
    for name in ("b.tif", "e.tif"):
        assert [c.name for c in ome_types.from_tiff(tmp_path / name).images[0].pixels.channels] == names


def test_a_region_keeps_its_place_on_the_stage(tmp_path):
    planes = {"PositionX": [2.0] * 3, "PositionXUnit": ["mm"] * 3, "PositionY": [-7.0] * 3, "PositionYUnit": ["µm"] * 3}
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2, "Plane": planes}
    tifffile.imwrite(tmp_path / "a.ome.tif", noise((3, 40, 50)), photometric="minisblack", metadata=metadata)
    for name in ("b.ome.tif", "c.ome.zarr", "d.mrc"):
        copy(tmp_path / "a.ome.tif", tmp_path / name, roi=(4, 10, 20, 20))
    for plane in ome_types.from_tiff(tmp_path / "b.ome.tif").images[0].pixels.planes:
        assert (plane.position_x, plane.position_y) == pytest.approx((2.005, -5))
    plane = ome_types.from_tiff(copy(tmp_path / "c.ome.zarr", tmp_path / "e.tif")).images[0].pixels.planes[0]
    assert (plane.position_x, plane.position_y, plane.position_x_unit.value) == (2005, -5, "µm")

    metadata = {"unit": "um", "xorigin": 3}
    tifffile.imwrite(tmp_path / "f.tif", noise((40, 50)), imagej=True, resolution=(2, 2), metadata=metadata)
    with tifffile.TiffFile(copy(tmp_path / "f.tif", tmp_path / "g.tif", roi=(4, 10, 20, 20))) as tiff:
        assert (tiff.imagej_metadata["xorigin"], tiff.imagej_metadata["yorigin"]) == (-7, -4)


def test_series_are_listed_and_chosen(tmp_path, caplog):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for i, name in enumerate(["first", "second"]):
            tiff.write(
                noise((20 + i, 30), seed=i), metadata={"Name": name, "PhysicalSizeX": i + 1, "PhysicalSizeY": i + 1}
            )
    assert opened(tmp_path / "a.ome.tif").info.spacing == (1, 1)
    assert "1: second (21 × 30)" in caplog.text
    output = save(second := opened(tmp_path / "a.ome.tif", series=1), tmp_path / "b.tif")
    np.testing.assert_array_equal(pixels(output), noise((21, 30), seed=1))
    assert second.info.spacing == (2, 2)
    assert [image.name for image in ome_types.from_tiff(output).images] == ["second"]
    with pytest.raises(ConfigError, match=r"image\.series is 2"):
        opened(tmp_path / "a.ome.tif", series=2)


def test_an_ome_image_spread_over_files(tmp_path, caplog):
    array = noise((2, 20, 30))
    parts = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" '
            f'SizeX="30" SizeY="20" SizeZ="2" SizeC="1" SizeT="1">{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", array[z], description=xml, metadata=None, datetime=True)
    assert_reads_as(opened(tmp_path / "1.ome.tif"), array)
    np.testing.assert_array_equal(tifffile.imread(save(opened(tmp_path / "0.ome.tif"), tmp_path / "b.tif")), array)
    (tmp_path / "1.ome.tif").unlink()
    assert opened(tmp_path / "0.ome.tif").info.length("Z") == 1
    assert "lacks 1.ome.tif" in caplog.text


@pytest.mark.parametrize("description", ["ImageJ=1.53t\nimages=40\nslices=40\n", '{"shape": [40, 20, 30]}'])
def test_a_plane_that_kept_its_stacks_description(description, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((20, 30)), description=description, metadata=None, compression="lzw")
    assert_reads_as(opened(tmp_path / "a.tif"), noise((20, 30)))


def test_an_indexed_picture_becomes_rgb_but_a_ramp_is_a_display_table(tmp_path):
    values, colours = noise((20, 30), "uint8"), noise((3, 256), "uint8", seed=1)
    tifffile.imwrite(tmp_path / "a.tif", values, colormap=colours.astype(np.uint16) * 257)
    assert_reads_as(opened(tmp_path / "a.tif"), colours.T[values])
    green = np.arange(256, dtype=np.uint16) * np.array([[0], [257], [0]], np.uint16)
    tifffile.imwrite(tmp_path / "b.tif", values, colormap=green)
    with tifffile.TiffFile(save(opened(tmp_path / "b.tif"), tmp_path / "c.tif")) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), values)
        np.testing.assert_array_equal(tiff.pages.first.colormap, green)


@pytest.mark.parametrize(("kind", "alpha"), [("unspecified", None), ("unassalpha", 3), ("assocalpha", 3)])
def test_a_fourth_sample_is_alpha_only_if_the_file_says_so(kind, alpha, tmp_path):
    array = noise((20, 30, 4), "uint8")
    array[:5, :, 3] = 0
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="rgb", extrasamples=[kind])
    image = opened(tmp_path / "a.tif")
    mask = image.read_mask((slice(0, 20), slice(0, 30), slice(0, 1)))
    assert image.info.alpha == alpha
    np.testing.assert_array_equal(mask, None if alpha is None else array[..., 3:] == 0)
    with tifffile.TiffFile(save(image, tmp_path / "b.tif")) as tiff:
        assert [sample.name.lower() for sample in tiff.pages.first.extrasamples] == [kind]


def test_what_cannot_be_denoised_or_held_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "bits.tif", noise((20, 30)) > 50)
    with pytest.raises(InputError, match="1-bit"):
        opened(tmp_path / "bits.tif")
    tifffile.imwrite(tmp_path / "strip.tif", np.zeros((1000, 1000), np.uint16), rowsperstrip=1000, compression="zlib")
    with pytest.raises(InputError, match=r"2 MB at a time.*budget is 3 MB"):
        opened(tmp_path / "strip.tif", memory=3_000_000)
    tifffile.imwrite(tmp_path / "plain.tif", np.zeros((1000, 1000), np.uint16), rowsperstrip=1000)
    assert opened(tmp_path / "plain.tif", memory=3_000_000).info.chunks == (1, 1)
    for name, write, message in [
        ("a.tif", {"compression": "jpeg"}, "takes uint8"),
        ("a.tif", {"compression": "lz4"}, "cannot use"),
        ("a.ome.tif", {"dtype": "int64"}, "cannot hold int64"),
        ("a.zarr", {"pyramid": True}, "cannot hold one"),
        ("a.zarr", {"cog": True}, r"Name it \.tif"),
        ("a.czi", {}, "names no format"),
    ]:
        with pytest.raises(ConfigError, match=message):
            save(opened(tmp_path / "plain.tif"), tmp_path / name, **write)


def test_an_unfinished_file_does_not_open(tmp_path):
    image = array_image(tmp_path, noise((3, 40, 50)), "ZYX")
    for suffix in (".tif", ".ome.tif", ".npy", ".mrc"):
        path = str(tmp_path / f"out{suffix}")
        writer = formats.choose_writer(path, image, image.info.whole, Write())
        (level,) = writer.levels(f"{path}.levels", image.info.shape)
        for sink in (level, *(sink for _, sink in writer.to_encode([level]))):
            sink.write(image.info.whole, image.read(image.info.whole))

        def interrupt(done, total):
            if done == total:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            writer.finish([level], path, RECORD, 1, 2**30, interrupt)
        assert not formats.looks_like_image(path)
        with pytest.raises(InputError):
            opened(path)


def test_a_short_last_axis_that_tifffile_made_the_width_is_samples(tmp_path):
    array = noise((20, 30, 2))
    tifffile.imwrite(tmp_path / "a.tif", array)
    image = opened(tmp_path / "a.tif")
    assert image.info.axes == "YXS"
    assert_reads_as(image, array)


def test_ome_keeps_the_names_of_a_cube_s_bands(tmp_path, caplog):
    cube = noise((6, 20, 30))
    cube.tofile(tmp_path / "a.raw")
    header = "samples = 30\nlines = 20\nbands = 6\ndata type = 12\ninterleave = bsq\nbyte order = 0\n"
    (tmp_path / "a.hdr").write_text(f"ENVI\n{header}band names = {{a, b, c, d, e, f}}\n")
    with tifffile.TiffFile(copy(tmp_path / "a.raw", tmp_path / "b.ome.tif")) as tiff:
        channels = ome_types.from_xml(tiff.ome_metadata).images[0].pixels.channels
        np.testing.assert_array_equal(tiff.asarray(), cube)
    assert [channel.name for channel in channels] == list("abcdef")
    assert "channel names" not in caplog.text
