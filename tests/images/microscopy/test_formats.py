"""Each microscope's format, against its own library and against what was put into the file."""

import h5py
import hdf5plugin
import liffile
import nd2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pylibCZIrw import czi

import anisotile
from anisotile.errors import InputError
from anisotile.images.metadata import ChannelDisplay
from tests.images.copying import assert_reads_as, noise, opened, pixels
from tests.images.microscopy import builders as build


def mask_of(image):
    return np.broadcast_to(image.read_mask(image.info.whole), image.info.shape)


def planes(array, **place):
    """The tiles of an array of (T, C, Z, Y, X)."""
    return [(array[at], {"plane": dict(zip("TCZ", at, strict=True)), **place}) for at in np.ndindex(array.shape[:3])]


@pytest.mark.parametrize(("dtype", "compression"), [("u1", "uncompressed:"), ("u2", "zstd1:"), ("f4", "zstd0:")])
def test_czi_scenes_are_series(dtype, compression, tmp_path):
    first, second = noise((2, 3, 4, 20, 30), dtype), noise((1, 3, 1, 9, 11), dtype, seed=1)
    tiles = planes(first, scene=1) + planes(second, scene=4, location=(-40, 100))
    names = dict(enumerate(["DAPI", "α & β", "Cy5"]))
    scales = {"scale_x": 2e-7, "scale_y": 2e-7, "scale_z": -1e-6}
    path = build.write_czi(tmp_path / "µ.czi", tiles, compression, channel_names=names, **scales)
    image, other = opened(path), opened(path, series="scene4")
    assert_reads_as(image, first)
    assert_reads_as(other, second[0, :, 0])
    assert (image.info.axes, image.info.spacing, image.info.unit) == ("TCZYX", (1, 0.2, 0.2), "micrometer")
    assert (image.info.chunks, image.info.has_mask) == ((1, 1, 1, 20, 30), False)
    assert [channel.name for channel in image.meta.channels] == list(names.values())
    assert other.meta.origin == {"Y": 20, "X": -8}


@given(st.lists(st.tuples(st.integers(-12, 12), st.integers(-12, 12)), min_size=1, max_size=7))
def test_a_czi_mosaic_is_one_image_whose_gaps_are_masked(tmp_path_factory, corners):
    corners = [*corners, *((x, y) for x in (-12, 0, 12) for y in (-12, 0, 12) if len(corners) % 3 == 0)]
    (left, top), (right, bottom) = np.min(corners, 0), np.add(np.max(corners, 0), (13, 12))
    expected, tiles = np.zeros((bottom - top, right - left), "u2"), []
    for number, (x, y) in enumerate(corners):
        tiles.append((noise((12, 13), seed=number), {"location": (x, y)}))
        expected[y - top :, x - left :][:12, :13] = tiles[-1][0]
    path = build.write_czi(tmp_path_factory.mktemp("mosaic") / "a.czi", tiles)
    with czi.open_czi(str(path)) as document:
        np.testing.assert_array_equal(document.read()[..., 0], expected)
    image = opened(path)
    assert_reads_as(image, expected)
    assert image.info.has_mask == (expected == 0).any()
    if image.info.has_mask:
        np.testing.assert_array_equal(mask_of(image), expected == 0)
        np.testing.assert_array_equal(image.read_mask((slice(3, 11), slice(5, 12))), expected[3:11, 5:12] == 0)


def test_a_gap_does_not_darken_the_tiles_beside_it(tmp_path):
    tiles = [(np.full((16, 16), 500, "u2"), {"location": corner}) for corner in ((0, 0), (20, 4))]
    path = build.write_czi(tmp_path / "a.czi", tiles)
    anisotile.run(path, tmp_path / "b.npy", {"method": "heat", "schedule": {"iterations": 5}})
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), pixels(path))


@pytest.mark.parametrize(
    ("dtype", "samples", "channel", "gap"),
    [
        ("u1", (3,), "", 255),
        ("u2", (3,), "<ComponentBitCount>12</ComponentBitCount>", 4095),
        ("u2", (), "<ContrastMethod>Brightfield</ContrastMethod>", 65535),
        ("u1", (3,), "<ContrastMethod>Fluorescence</ContrastMethod>", 0),
    ],
)
def test_the_gaps_of_a_bright_field_mosaic_are_white(dtype, samples, channel, gap, tmp_path):
    tiles = [(np.full((16, 16, *samples), 200, dtype), {"location": corner}) for corner in ((-16, 0), (0, 16))]
    channels = f"<Channels><Channel>{channel}</Channel></Channels>"
    xml = f"<Information><Image><Dimensions>{channels}</Dimensions></Image></Information>"
    path = build.write_czi(tmp_path / "a.czi", tiles, xml=xml)
    expected = np.full((32, 32, *samples), gap, dtype)
    expected[:16, :16] = expected[16:, 16:] = 200
    assert_reads_as(opened(path), expected)
    anisotile.run(path, tmp_path / "b.npy", {"method": "heat", "schedule": {"iterations": 5}})
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), expected)


@pytest.mark.parametrize("axis", "TZ")
def test_a_czi_subblock_of_many_planes_is_refused(axis, tmp_path):
    path = build.write_czi(tmp_path / "a.czi", [(noise((20, 50)), {"plane": {axis: 0}})])
    build.resize_subblocks(path, "Y", 20, 1, 1)
    build.resize_subblocks(path, axis, 1, 20, 20)
    with pytest.raises(InputError, match=f"many planes along {axis}"):
        opened(path)


@pytest.mark.parametrize(("side", "channel", "named"), [(160, 0, True), (8, 0, True), (160, 1, True), (8, 1, False)])
def test_czi_pixels_of_another_size_are_named_unless_they_are_a_pyramid(side, channel, named, tmp_path, caplog):
    widefield = noise((32, 32))
    other = (noise((side, side)), {"plane": {"C": channel}, "location": (0, 0)})
    path = build.write_czi(tmp_path / "a.czi", [other, (widefield, {"plane": {"C": 1}})])
    for axis in "XY":
        build.resize_subblocks(path, axis, side, 32, side)
    assert_reads_as(opened(path), widefield)
    assert (f"are left out: {channel}." in caplog.text) == named


def test_czi_colour_is_put_in_order_and_channels_of_another_type_are_a_series(tmp_path):
    bgr, grey = noise((20, 30, 3), "u1"), noise((20, 30))
    tiles = [(bgr, {"plane": {"C": 0, "Z": 3}}), (grey, {"plane": {"C": 1, "Z": 3}})]
    path = build.write_czi(tmp_path / "a.czi", tiles, channel_names={0: "Bright", 1: "DAPI"})
    assert_reads_as(opened(path), bgr[..., ::-1])
    assert opened(path).info.spectral
    assert_reads_as(opened(path, series="Gray16"), grey)
    assert opened(path, series=1).meta.channels[0].name == "DAPI"


@pytest.mark.parametrize(
    ("times", "step", "spectral"),
    [
        ("<Interval><Increment>2.5</Increment></Interval>", 9, True),
        ("<List><Offsets>1 3.5</Offsets></List>", 60, False),
    ],
)
def test_czi_metadata(times, step, spectral, tmp_path):
    channels = "".join(f'<Channel Name="{420 + step * c}"><Color>#FF00FF5B</Color></Channel>' for c in range(6))
    xml = (
        f"<Information><Image><ComponentBitCount>12</ComponentBitCount><Dimensions><Channels>{channels}</Channels>"
        f'<T><Positions>{times}</Positions></T><S><Scenes><Scene Index="0" Name="P1"><ArrayName>B2</ArrayName></Scene>'
        "</Scenes></S></Dimensions></Image></Information>"
    )
    image = opened(build.write_czi(tmp_path / "a.czi", planes(noise((2, 6, 1, 8, 9))), xml=xml), series="B2-P1")
    assert (image.meta.time_step, image.meta.bits, image.info.spectral) == (2.5, 12, spectral)
    assert image.meta.channels[0] == ChannelDisplay("420", "00FF5B")
    assert image.info.spacing is None


def test_a_czi_line_scan_has_its_depth_as_rows(tmp_path):
    array = noise((1, 2, 14, 1, 30))
    image = opened(build.write_czi(tmp_path / "a.czi", planes(array), scale_x=1e-7, scale_y=1e-7, scale_z=4e-7))
    assert_reads_as(image, array[0, :, :, 0])
    assert (image.info.axes, image.info.spacing) == ("CYX", (0.4, 0.1))


@pytest.mark.parametrize(("compression", "padding"), [(2, 0), (2, 4), (0, 0), (0, 4)])
def test_nd2_positions_are_series(compression, padding, tmp_path):
    array = noise((2, 3, 4, 15, 21, 2, 1))
    path = build.write_nd2(tmp_path / "a.nd2", array, "TPZ", compression, padding)
    expected = nd2.imread(path)
    np.testing.assert_array_equal(expected, np.moveaxis(array[..., 0], -1, 3))
    image = opened(path, series="A3")
    assert_reads_as(image, expected[:, 2])
    assert (image.info.axes, image.info.spacing) == ("TZCYX", (1.5, 0.25, 0.25))
    assert image.info.chunks == ((1,) * 5 if compression else (1, 1, 2, 15, 21))
    assert (image.meta.time_step, image.meta.bits, image.meta.origin) == (2.4, 12, {"X": 200, "Y": -50})
    assert image.meta.channels == (ChannelDisplay("dye <0>", "FF0000"), ChannelDisplay("dye <1>", "00FF00"))
    assert not image.info.spectral


@pytest.mark.parametrize("compression", [2, 0])
def test_nd2_colour_is_put_in_order(compression, tmp_path):
    path = build.write_nd2(tmp_path / "a.nd2", noise((15, 21, 1, 3), "u1"), "", compression, padding=1)
    assert_reads_as(opened(path), nd2.imread(path)[..., ::-1])
    assert opened(path).meta.rgb


def test_an_nd2_spectrum_is_spectral(tmp_path):
    path = build.write_nd2(tmp_path / "a.nd2", noise((8, 9, 7, 1), "f4"), wavelengths=range(500, 570, 10))
    assert_reads_as(opened(path), nd2.imread(path))
    assert opened(path).info.spectral


def test_an_old_nd2(tmp_path):
    array = noise((3, 2, 40, 50))
    path = build.write_old_nd2(tmp_path / "a.nd2", array)
    np.testing.assert_array_equal(nd2.imread(path), array)
    image = opened(path)
    assert_reads_as(image, array)
    assert (image.info.axes, image.info.spacing, image.meta.channels[1].name) == ("ZCYX", (2.5, 0.5, 0.5), "dye1")


def test_frames_that_an_nd2_lacks_are_masked(tmp_path, caplog):
    path = build.write_nd2(tmp_path / "a.nd2", noise((3, 4, 15, 21, 1, 1)), "PZ", skip=range(6, 12))
    assert opened(path).series.names == ("A1", "A2")
    image = opened(path, series=1)
    assert_reads_as(image, nd2.imread(path)[1])
    assert mask_of(image).mean((1, 2)).tolist() == [0, 0, 1, 1]
    assert "lacks 2 of its 4 frames" in caplog.text


@pytest.mark.parametrize(
    ("stored", "axes", "spacing"),
    [
        ("TZCYX", "TZCYX", (1, 0.2, 0.2)),
        ("CZYX", "CZYX", (1, 0.2, 0.2)),
        ("YCZX", "YCZX", (1, 0.2, 0.2)),
        ("TCZX", "TCYX", (1, 0.2)),
        ("CTX", "CYX", (0.2, 0.2)),
        ("λZYX", "CZYX", (1, 0.2, 0.2)),
        ("λCYX", "QCYX", (0.2, 0.2)),
    ],
)
def test_lif_axes(stored, axes, spacing, tmp_path):
    array = noise([{"C": 2, "X": 21}.get(letter, 3 + i) for i, letter in enumerate(stored)])
    path = build.write_lif(tmp_path / "a.lif", build.lif_image("a", array, stored))
    np.testing.assert_array_equal(liffile.imread(path), array)
    image = opened(path)
    assert_reads_as(image, array)
    assert (image.info.axes, image.info.spacing, image.meta.bits) == (axes, spacing, 12)
    assert image.meta.time_step == (1.5 if "T" in axes else None)
    assert image.info.spectral == ("C" not in stored)
    expected = ChannelDisplay("dye0", "00FFFF") if "C" in stored else ChannelDisplay("500 nm")
    assert image.meta.channels[0] == expected


def test_lif_images_and_tiles_are_series(tmp_path, caplog):
    scan, bgr = noise((2, 3, 2, 10, 11)), noise((10, 11, 3), "u1")
    flim = '<Element Name="decay"><Data><SingleMoleculeDetection IsImage="true"/></Data></Element>', b""
    images = [("scan", scan, "TMCYX"), ("photo", bgr, "YXS", 1), ("photo", bgr[..., 0], "YX")]
    path = build.write_lif(tmp_path / "a.lif", flim, *(build.lif_image(*image) for image in images))
    assert opened(path).series.names == ("scan/tile0", "scan/tile1", "scan/tile2", "photo", "photo (2)")
    assert "decay (raw FLIM data)" in caplog.text
    assert_reads_as(opened(path, series="scan/tile2"), scan[:, 2])
    assert opened(path, series=2).meta.origin == {"X": 200, "Y": 2000}
    assert_reads_as(opened(path, series=3), bgr[..., ::-1])
    assert_reads_as(opened(path, series=4), bgr[..., 0])
    with pytest.raises(InputError, match=r"no image that can be read.*raw FLIM data"):
        opened(build.write_lif(tmp_path / "b.lif", flim))


@pytest.mark.parametrize(
    ("stage", "x", "y"),
    [('FlipX="1"', -100, 2000), ('FlipY="1" SwapXY="0"', 100, -2000), ('FlipY="1" SwapXY="1"', 2000, -100)],
)
def test_a_lif_tile_lies_along_the_axes_of_the_image(stage, x, y, tmp_path):
    path = build.write_lif(tmp_path / "a.lif", build.lif_image("scan", noise((2, 10, 11)), "MYX", stage=stage))
    assert opened(path, series=1).meta.origin == {"X": x, "Y": y}


@pytest.mark.parametrize(
    "filters", [{}, {"compression": "gzip"}, {"compression": "gzip", "shuffle": True}, dict(hdf5plugin.LZ4())], ids=str
)
def test_ims_is_cropped_to_its_image(filters, tmp_path):
    array = noise((3, 2, 5, 20, 35))
    image = opened(build.write_ims(tmp_path / "a.ims", array, **filters))
    assert_reads_as(image, array)
    assert (image.info.axes, image.info.chunks) == ("TCZYX", (1, 1, 4, 16, 16))
    assert (image.info.spacing, image.info.unit, image.meta.time_step) == ((5, 2, 2), "nanometer", 60)
    assert image.meta.origin == {"X": 11, "Y": 11}
    assert image.meta.channels[1] == ChannelDisplay("µ1", "FF8000", (5, 90))


def test_ims_with_two_images_and_parts_never_written(tmp_path):
    array, other = noise((2, 2, 5, 20, 35)), noise((1, 1, 1, 9, 9), "f4")
    path = build.write_ims(tmp_path / "a.h5", array, compression="gzip")
    build.write_ims(path, other, number="1")
    with h5py.File(path, "a") as file:
        first, second = (file[f"DataSet/ResolutionLevel 0/TimePoint 1/Channel {c}"] for c in range(2))
        del first["Data"], second["Data"]
        first.create_dataset("Data", (8, 32, 48), "u2", chunks=(4, 16, 16), compression="gzip")[:4, :16, :16] = 9
    array[1] = 0
    array[1, 0, :4, :16, :16] = 9
    assert_reads_as(opened(path), array)
    assert mask_of(opened(path)).mean((2, 3, 4)).tolist() == [[0, 0], [0, 1]]
    assert_reads_as(opened(path, series=1), other[0, 0, 0])


@pytest.mark.parametrize("partitions", [False, True])
@pytest.mark.parametrize("name", ["a.xml", "a.h5"])
def test_bdv_setups_are_channels_and_series(name, partitions, tmp_path):
    array = noise((3, 4, 5, 10, 19)) + 40_000
    build.write_bdv(tmp_path / "a.xml", array, [(0, 0), (1, 0), (0, 1), (1, 1)], [2, 4, 6], partitions)
    image = opened(tmp_path / name, series="tile1")
    assert_reads_as(image, array[:, 1::2])
    assert (image.info.axes, image.info.spacing, image.info.unit) == ("TCZYX", (2, 0.5, 0.5), "micrometer")
    assert [channel.name for channel in image.meta.channels] == ["488", "561"]
    assert image.meta.origin == {"X": 50, "Y": 0, "Z": 4}
    assert sorted(image.parts()) == sorted(map(str, tmp_path.iterdir()))


def test_bdv_without_its_xml_and_with_a_signed_type(tmp_path, caplog):
    array = noise((1, 2, 5, 10, 19), "i2") - 50
    build.write_bdv(tmp_path / "a.xml", array, [(0, 0), (0, 1)], data_type="int16").unlink()
    assert_reads_as(opened(tmp_path / "a.h5", series="setup1"), array[0, 1])
    assert "No BigDataViewer XML" in caplog.text


def test_ndtiff_positions_are_series(tmp_path):
    array = noise((2, 3, 2, 4, 10, 13))
    found = [
        ({"position": f"Pos{p}", "z": z - 2, "channel": ("GFP", "DAPI")[c], "time": t}, array[p, t, c, z])
        for t, p, z, c in np.ndindex(3, 2, 4, 2)
    ]
    folder = build.write_ndtiff(tmp_path / "a" / "Full resolution", found[:-1], per_file=20).parent
    (folder / "display_settings.txt").write_text('{"DAPI": {"Color": -16776961, "Min": 3, "Max": 80}}')
    assert_reads_as(opened(folder), array[0])
    image = opened(folder, series="Pos1")
    array[1, -1, -1, -1] = 0
    assert_reads_as(image, array[1])
    np.testing.assert_array_equal(mask_of(image), array[1] == 0)
    assert (image.info.axes, image.info.spacing) == ("TCZYX", (2, 0.65, 0.65))
    assert (image.meta.time_step, image.meta.bits, image.meta.origin) == (0.25, 12, {"Z": 26})
    assert image.meta.channels == (ChannelDisplay("GFP"), ChannelDisplay("DAPI", "0000FF", (3, 80)))
    assert len(image.parts()) == 4


def test_ndtiff_channels_that_the_index_only_numbers_have_their_names(tmp_path):
    found = [({"channel": number}, noise((10, 13))) for number in (2, 0)]
    folder = build.write_ndtiff(tmp_path / "a", found, channels=("DAPI", "unused", "Cy5"))
    (folder / "display_settings.txt").write_text('{"Cy5": {"Color": 16711680}}')
    assert opened(folder).meta.channels == (ChannelDisplay("DAPI"), ChannelDisplay("Cy5", "FF0000"))


def test_ndtiff_in_colour_from_an_acquisition_that_was_killed(tmp_path):
    array = noise((10, 13, 3), "u1")
    folder = build.write_ndtiff(tmp_path / "a", [({"row": 0, "column": 1}, array)])
    with open(folder / "NDTiff.index", "ab") as index:
        index.write(bytes(1000))
    assert_reads_as(opened(folder / "NDTiff.index", series="column1_row0"), array)
