import threading
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

import anisotile
from anisotile import plugin
from anisotile.formats import registry
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.plugin import overview
from anisotile.plugin.lazy import LazyArray, Placement
from anisotile.plugin.reader import get_reader
from tests.plugin.conftest import import_or_skip
from tests.series.plates import field, plate

components = import_or_skip("napari.components")
npe2 = import_or_skip("npe2")


def opened(path):
    npe2.PluginManager.instance().discover()
    return components.ViewerModel().open(str(path), plugin="anisotile")


def test_the_manifest_offers_every_suffix():
    patterns = npe2.PluginManifest.from_file(Path(plugin.__file__).with_name("napari.yaml")).contributions.readers[0]
    suffixes = [suffix for kind in registry.FORMATS for suffix in kind.suffixes]
    missing = {suffix for suffix in suffixes if not any(fnmatch(suffix, one) for one in patterns.filename_patterns)}
    assert missing <= {".oir", ".oib", ".vsi"}


@pytest.mark.parametrize("name", ["p.ome.zarr/", "p.ome.zarr/B/3/0", "a.tif?signature=x", "B4.TIF"])
def test_a_url_of_any_form_opens(name, web, tmp_path):
    pixels = field(0, (40, 48))
    plate(tmp_path / "p.ome.zarr", {"B/3/0": pixels})
    for file in ("a.tif", "B4.TIF"):
        tifffile.imwrite(tmp_path / file, pixels)
    web.query = name.partition("?")[2]
    (layer,) = opened(f"{web.url}/{name}")
    np.testing.assert_array_equal(layer.data, pixels)
    assert get_reader(f"{web.url}/table.csv") is None


def test_it_declines_what_is_no_image(tmp_path):
    (tmp_path / "notes.xml").write_text("<notes/>")
    assert get_reader(str(tmp_path / "notes.xml")) is None
    assert get_reader(str(tmp_path)) is None


def test_channels_are_layers_with_their_scale_names_and_colours(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 4000, (2, 5, 2, 30, 40), np.uint16)
    sizes = {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 3}
    channels = {"Name": ["DNA", "actin"], "Color": [0x0000FFFF, 0x00FF00FF]}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels, metadata={"axes": "TZCYX", **sizes, "Channel": channels})
    layers = opened(tmp_path / "a.ome.tif")
    assert [layer.name for layer in layers] == ["a: DNA", "a: actin"]
    assert [list(layer.colormap.colors[-1]) for layer in layers] == [[0, 0, 1, 1], [0, 1, 0, 1]]
    for channel, layer in enumerate(layers):
        assert list(layer.scale) == [1, 3, 0.25, 0.2]
        assert str(layer.units[-1]) == "micrometer"
        np.testing.assert_array_equal(layer.data, pixels[:, :, channel])


def test_planar_colour_is_one_layer_and_a_folder_is_a_series(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 255, (2, 3, 30, 40), np.uint8)
    for number, picture in enumerate(pixels):
        tifffile.imwrite(tmp_path / f"t{number}.tif", picture, photometric="rgb", planarconfig="separate")
    (layer,) = opened(tmp_path)
    assert layer.rgb
    np.testing.assert_array_equal(layer.data, np.moveaxis(pixels, 1, -1))


def test_a_huge_image_gets_levels_and_reads_only_what_is_asked(tmp_path):
    array = zarr.create_array(tmp_path / "big.zarr", shape=(200_000, 90_000), dtype="u1", chunks=(1000, 1000))
    array[5000:5100, 7000:7100] = patch = np.random.default_rng(0).integers(1, 255, (100, 100), np.uint8)
    ((levels, arguments, _),) = get_reader(str(tmp_path / "big.zarr"))(str(tmp_path / "big.zarr"))
    assert arguments["multiscale"]
    assert [level.shape for level in levels[::8]] == [(200_000, 90_000), (782, 352)]
    np.testing.assert_array_equal(levels[0][5000:5100, 7000:7100], patch)
    np.testing.assert_array_equal(levels[2][1250:1275, 1750:1775], patch[::4, ::4])


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.ome.tif"])
def test_a_files_own_pyramid_is_used(tmp_path, name):
    pixels = np.tile(np.array([[0, 100]], np.uint8), (8, 2100))
    np.save(tmp_path / "in.npy", pixels)
    anisotile.run(tmp_path / "in.npy", tmp_path / name, {"schedule": {"iterations": 0}})
    (layer,) = opened(tmp_path / name)
    np.testing.assert_array_equal(layer.data[0], pixels)
    np.testing.assert_array_equal(layer.data[1], np.full((4, 2100), 50))


@given(basic_indices((4, 7, 5), allow_newaxis=True), st.data())
def test_a_lazy_array_is_indexed_as_numpy_does_it(first, data):
    stored = np.arange(280).reshape(5, 2, 4, 7)
    region = (slice(0, 5), slice(1, 2), slice(0, 4), slice(0, 7))
    lazy = LazyArray(stored.__getitem__, stored.dtype, Placement(region, (2, 3, 0)))[first]
    expected = stored[:, 1].transpose(1, 2, 0)[first]
    second = data.draw(basic_indices(expected.shape))
    np.testing.assert_array_equal(lazy[second], expected[second], strict=True)


@given(st.sampled_from([2, 4, 8]), st.integers(1, 90), st.integers(1, 90), st.integers(0, 5))
def test_an_overview_arrives_in_the_background(factor, height, width, corner):
    pixels = np.random.default_rng(0).integers(1, 255, (2, 83, 77, 3), np.uint8)
    image = ArrayImage(pixels, ImageInfo("test", pixels.shape, "TYXS", pixels.dtype, (1, height, width, 3)))
    expected, arrived = pixels[1:, ::factor, ::factor][:, corner:, 1:], threading.Event()
    region = (slice(1, 2), slice(corner, corner + expected.shape[1]), slice(1, 1 + expected.shape[2]), slice(0, 3))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_BLOCK_PIXELS": 500, "_PATIENCE_SECONDS": -1, "_REFRESH_SECONDS": 1e6}.items():
            patch.setattr(overview, name, value)
        levels = overview.Overview(image, 8, arrived.set)
        assert not levels.read(factor, region).any()
        assert arrived.wait(60)
        np.testing.assert_array_equal(levels.read(factor, region), expected)
