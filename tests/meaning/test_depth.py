import zlib

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_array_equal

import anisotile
from anisotile.formats import open_image
from anisotile.images.meaning import windows
from tests.meaning.scenes import HEAT, run, write

Y, X = np.mgrid[:64, :64]
RAW = 16 * np.random.default_rng(0).poisson(np.where(X < 32, 20, 200 + 2 * Y))
SATURATED = np.minimum(RAW, 4095).astype(np.uint16)
OVERSHOOTS = {"method": "curvature", "schedule": {"iterations": 6}}
SPECKLE = {"method": "srad", "schedule": {"iterations": 6}, "noise": {"model": "speckle"}}


def _ome(path, pixels, bits=12):
    tifffile.imwrite(path, pixels, metadata={"SignificantBits": bits})


def _pgm(path, pixels):
    path.write_bytes(b"P5 64 64 4095\n" + pixels.astype(">u2").tobytes())


def _png(path, pixels):
    data, content = bytes(imagecodecs.png_encode(pixels)), b"sBIT\x0c"
    path.write_bytes(data[:33] + (1).to_bytes(4) + content + zlib.crc32(content).to_bytes(4) + data[33:])


DECLARING = {
    "significant.ome.tif": _ome,
    "maximum.tif": lambda path, pixels: tifffile.imwrite(path, pixels, extratags=[(281, "H", 1, 4095, True)]),
    "maxval.pgm": _pgm,
    "sbit.png": _png,
}
PACKED = {
    "nbits.tif": lambda path, pixels: write(path, pixels, nbits=12),
    "nbits.jp2": lambda path, pixels: write(path, pixels, driver="JP2OpenJPEG", nbits=12, quality=100, reversible=True),
}


def pixels_of(path):
    image = open_image(path)
    return image.read(image.info.whole)


@pytest.fixture(scope="module")
def unclipped():
    result = np.rint(anisotile.diffuse(SATURATED, config=OVERSHOOTS))
    assert result.max() > 4095
    return result


@pytest.mark.parametrize("name", DECLARING | PACKED)
def test_no_pixel_passes_the_ceiling_and_the_output_declares_it(name, unclipped, tmp_path):
    (DECLARING | PACKED)[name](tmp_path / name, SATURATED)
    output = tmp_path / f"out-{name}".replace(".jp2", ".tif")
    anisotile.run(tmp_path / name, output, OVERSHOOTS | {"tiling": {"tile": 32, "steps_per_pass": 2}})
    assert_array_equal(pixels_of(output), np.minimum(unclipped, 4095))
    assert open_image(output).info.ceiling == 4095


def test_other_programs_see_the_declaration(tmp_path, caplog):
    _pgm(source := tmp_path / "a.pgm", SATURATED)
    for suffix in (".ome.tif", ".tif", ".zarr", ".ome.zarr"):
        anisotile.run(source, tmp_path / f"b{suffix}", HEAT)
        assert open_image(tmp_path / f"b{suffix}").info.ceiling == 4095
    assert "bit depth" not in caplog.text
    assert 'SignificantBits="12"' in tifffile.tiffcomment(tmp_path / "b.ome.tif")
    run(write(tmp_path / "c.tif", SATURATED, nbits=12), tmp_path / "d.tif", {"write.cog": True})
    for name in ("b.tif", "d.tif"):
        with rasterio.open(tmp_path / name) as dataset:
            assert dataset.tags()["TIFFTAG_MAXSAMPLEVALUE"] == "4095"
    anisotile.run(source, tmp_path / "b.png", HEAT)
    assert "cannot hold the input's bit depth" in caplog.text


@pytest.mark.parametrize("name", DECLARING)
def test_a_declaration_that_the_data_break_clips_nothing(name, tmp_path):
    DECLARING[name](tmp_path / name, RAW.astype(np.uint16))
    anisotile.run(tmp_path / name, tmp_path / f"out-{name}", HEAT)
    assert_array_equal(pixels_of(tmp_path / f"out-{name}"), np.rint(anisotile.diffuse(RAW.astype("u2"), config=HEAT)))


def test_a_pixel_above_the_ceiling_that_the_check_misses_is_not_clipped(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "spread_windows", lambda info, channels: [(slice(0, 8), slice(0, 8))])
    pixels = np.where((Y > 50) & (X > 50), 30_000, SATURATED).astype(np.uint16)
    _pgm(tmp_path / "a.pgm", pixels)
    anisotile.run(tmp_path / "a.pgm", tmp_path / "b.pgm", HEAT)
    assert (tmp_path / "b.pgm").read_bytes().startswith(b"P5\n64 64\n65535\n")
    assert_array_equal(
        pixels_of(tmp_path / "b.pgm")[51:, 51:], np.rint(anisotile.diffuse(pixels, config=HEAT))[51:, 51:]
    )


def test_floats_have_no_ceiling_and_nodata_is_kept_apart(unclipped, tmp_path):
    _ome(source := tmp_path / "a.ome.tif", SATURATED)
    anisotile.run(source, tmp_path / "b.npy", OVERSHOOTS | {"write": {"dtype": "float32"}})
    assert_array_equal(np.rint(np.load(tmp_path / "b.npy")), unclipped)
    for nodata in (4095, 65535):
        pixels = np.where(Y < 5, nodata, np.minimum(SATURATED, 4094)).astype(np.uint16)
        _ome(source, pixels)
        anisotile.run(source, tmp_path / f"{nodata}.npy", OVERSHOOTS | {"image": {"nodata": nodata}})
        result = np.load(tmp_path / f"{nodata}.npy")
        assert (result[:5] == nodata).all()
        assert result[5:].max() == 4095 - (nodata == 4095)


def _intensities():
    return np.where(X < 32, 0.02, 0.1) * np.random.default_rng(0).gamma(4, 1 / 4, X.shape)


@pytest.mark.parametrize(
    ("scale", "meant", "pairs"),
    [
        ("db", 10 * np.log10(_intensities()), [(0.01, 0), (0.002, -50)]),
        ("amplitude", np.sqrt(_intensities()), [(5e-5, -0.3), (1e-4, 0)]),
        ("intensity", _intensities(), [(2e-5, 0.1), (-2e-5, 0)]),
    ],
    ids=["db", "amplitude", "intensity"],
)
def test_speckle_is_removed_from_what_the_values_mean(scale, meant, pairs, tmp_path):
    scales, offsets = (np.array(column)[:, None, None] for column in zip(*pairs, strict=True))
    stored = np.rint((meant - offsets) / scales).astype(np.int16)
    source = write(tmp_path / "a.tif", stored, scales=scales.ravel().tolist(), offsets=offsets.ravel().tolist())
    config = anisotile.load_config(SPECKLE, {"noise.scale": scale})
    result = run(source, tmp_path / "b.tif", {"tiling.tile": 32, "tiling.steps_per_pass": 2}, config)
    expected = anisotile.diffuse(stored * scales + offsets, config=config, channel_axis=0)
    assert np.abs(result - (expected - offsets) / scales).max() <= 1
    assert (result != stored).mean() > 0.9
    assert_array_equal(run(source, tmp_path / "c.tif", config=tmp_path / "b.tif"), result)


def test_a_scale_that_changes_nothing_changes_no_bit(tmp_path):
    stored = (1e4 * _intensities()).astype(np.float32)
    for name, config, offset in (("speckle", SPECKLE, 0), ("other", HEAT, 3)):
        source = write(tmp_path / f"{name}.tif", stored, scales=[0.37], offsets=[offset])
        assert_array_equal(
            run(source, tmp_path / f"{name}2.tif", {}, config), [anisotile.diffuse(stored, config=config)]
        )


def test_scaled_decibels_keep_their_mean_intensity(tmp_path):
    import xarray as xr

    stored = np.rint(1000 * np.log10(_intensities())).astype(np.int16)
    config = anisotile.load_config("speckle", {"noise.scale": "db"})
    (result,) = run(write(tmp_path / "a.tif", stored, scales=[0.01]), tmp_path / "b.tif", {}, config)
    assert np.mean(10 ** (result / 1000)) == pytest.approx(_intensities().mean(), rel=0.03)
    assert result[:, :28].std() < 0.3 * stored[:, :28].std()
    packed = xr.DataArray(stored, dims=("y", "x"), attrs={"scale_factor": 0.01})
    assert np.abs(anisotile.diffuse(packed, config=config) - result).max() <= 0.5
