import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import anisotile
from anisotile.config.schema import ImageOptions
from anisotile.errors import ConfigError, InputError
from anisotile.formats import open_image
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.images.georeference import Georeference
from anisotile.images.meaning import interpreted
from anisotile.images.metadata import Metadata
from tests.meaning.scenes import BQA, HEAT, QA_PIXEL, bands, patches, read, run, write

Y, X = np.mgrid[:60, :72]
PHOTONS = np.random.default_rng(0).poisson(0.1 + 0.8 * (np.hypot(Y - 30, X - 36) < 20)).astype(np.uint16)
HILL = 1000 + 6 * X + 200 * np.sin(Y / 15)
MEASUREMENTS = {
    "photons": PHOTONS,
    "photons with a gain and hot pixels": np.where((Y * X) % 997 == 5, 4095, 500 + 37 * PHOTONS),
    "two levels": patches((1000, 41000)),
    "a wedge of powers of two": patches([2**bit for bit in range(8, 16)]),
    "a phantom": patches((1000, 1010, 1020, 1030, 1040, 2000)),
    "quantised heights": HILL // 64 * 64,
    "quantised heights with fill": np.where(X < 9, 32767, HILL // 50 * 50),
}


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("QA_PIXEL", QA_PIXEL),
        ("SCL", range(12)),
        ("Fmask", (0, 2, 64, 66)),
        ("QA60", (0, 1024)),
        ("cloud mask", (0, 1)),
    ],
)
@pytest.mark.parametrize("side", [1, 5])
def test_a_named_band_of_codes_is_copied(name, codes, side, tmp_path, caplog):
    pixels = np.concatenate([bands(1), [patches(codes, side=side)]])
    result = run(write(tmp_path / "a.tif", pixels, names=("B4", name)), tmp_path / "b.tif")
    assert_array_equal(result, [np.rint(anisotile.diffuse(pixels[0], config=HEAT)), pixels[1]])
    assert f"1 ({name})" in caplog.text


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_bit_fields_need_no_name(dtype, tmp_path):
    source = write(tmp_path / "a.tif", np.stack([patches(BQA), bands(1)[0]]).astype(dtype))
    assert open_image(source).info.flags == {0}


@pytest.mark.parametrize("kind", MEASUREMENTS)
def test_few_values_are_not_flags(kind, tmp_path):
    pixels = MEASUREMENTS[kind].astype(np.uint16)
    assert not open_image(write(tmp_path / "map.tif", pixels)).info.copied
    for name in ("mask.tif", "qc_frames.tif"):
        tifffile.imwrite(tmp_path / name, pixels)
        assert not open_image(tmp_path / name).info.copied


def test_a_name_alone_is_not_enough(tmp_path):
    assert not open_image(write(tmp_path / "a.tif", bands(2), names=("ST_QA", "quality"))).info.copied
    tifffile.imwrite(tmp_path / "scl_gfp.tif", PHOTONS)
    stains = {"axes": "CYX", "Channel": {"Name": ["Cell Mask", "label 2"]}}
    tifffile.imwrite(tmp_path / "b.ome.tif", np.stack([PHOTONS, 100 + 16 * PHOTONS]), metadata=stains)
    assert not open_image(tmp_path / "scl_gfp.tif").info.copied | open_image(tmp_path / "b.ome.tif").info.copied


@given(st.integers(0, 2**32), st.integers(1, 512), st.integers(0, 20_000), st.integers(2, 40))
def test_no_evenly_quantised_map_is_taken_for_bit_fields(seed, step, base, levels):
    pixels = patches(base + step * np.arange(levels), seed=seed)
    image = ArrayImage(pixels, ImageInfo("map.tif", pixels.shape, "YX", pixels.dtype, (1, 1)))
    assert not interpreted(image, Metadata(geo=Georeference(transform=(1, 0, 0, 0, -1, 0))), ImageOptions()).copied


def _with_sidecar(path, xml):
    write(path, patches((1, 2, 3), dtype="uint8"))
    band = f'<PAMDataset><PAMRasterBand band="1">{xml}</PAMRasterBand></PAMDataset>'
    path.with_name(f"{path.name}.aux.xml").write_text(band)
    return path


def _table(kind, value):
    field = f'<FieldDefn index="0"><Name>n</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>'
    return f'<GDALRasterAttributeTable>{field}<Row index="0"><F>{value}</F></Row></GDALRasterAttributeTable>'


def test_what_a_file_declares(tmp_path):
    codes = patches((1, 2, 3), dtype="uint8")
    categories = _with_sidecar(tmp_path / "a.tif", "<CategoryNames><Category>water</Category></CategoryNames>")
    rasterio.shutil.copy(categories, tmp_path / "b.vrt", driver="VRT")
    sources = [
        categories,
        tmp_path / "b.vrt",
        _with_sidecar(tmp_path / "c.tif", _table(2, "forest")),
        write(tmp_path / "d.tif", codes, tags={0: {"flag_values": "{1,2,3}", "flag_meanings": "a b c"}}),
        write(tmp_path / "e.tif", codes, tags={0: {"LAYER_TYPE": "thematic"}}),
        write(tmp_path / "f.tif", codes, palette={1: (0, 0, 255), 2: (0, 255, 0), 3: (255, 0, 0)}),
    ]
    for source in sources:
        assert open_image(source).info.flags == {0}, source
        for suffix in (".tif", ".zarr"):
            output = tmp_path / f"{source.stem}-copy{suffix}"
            anisotile.run(source, output, HEAT | {"schedule": {"iterations": 0}})
            assert open_image(output).info.flags == {0}, output
    assert not open_image(_with_sidecar(tmp_path / "histogram.tif", _table(0, 17))).info.flags
    assert not open_image(write(tmp_path / "dem.tif", bands(1), tags={0: {"LAYER_TYPE": "thematic"}})).info.flags


def test_a_measurement_with_a_few_special_codes_is_denoised(tmp_path):
    ice = np.where(X < 30, 254, bands(1)[0] // 40).astype(np.uint8)
    special = {"flag_values": "{251,254}", "flag_meanings": "pole land", "valid_range": "{0,100}"}
    assert not open_image(write(tmp_path / "a.tif", ice, tags={0: special})).info.copied
    array = xr.DataArray(ice, dims=("y", "x"), attrs=special | {"flag_values": [251, 254]})
    assert_array_equal(anisotile.diffuse(array, config=HEAT), anisotile.diffuse(ice, config=HEAT))
    with pytest.raises(InputError, match="flags"):
        anisotile.diffuse(array.assign_attrs(valid_range=np.uint8([251, 254])), config=HEAT)


def test_alone_it_is_refused_in_a_batch_copied_and_it_can_be_forced(tmp_path, cli):
    codes, colours = patches(QA_PIXEL), {1: (0, 0, 255, 255), 2: (0, 255, 0, 255)}
    source = write(tmp_path / "in" / "LC08_QA_PIXEL.tif", codes)
    write(tmp_path / "in" / "LC08_B4.tif", bands(1))
    write(tmp_path / "in" / "cover.tif", patches((1, 2), dtype="uint8"), palette=colours)
    for command in (["run", source, tmp_path / "b.tif"], ["plan", source], ["preview", source, tmp_path / "b.png"]):
        assert "image.bands=[0]" in cli(*command, status=2).err
    done = cli("run", tmp_path / "in", tmp_path / "{name}.tif", "--set", "method=heat", "--json")
    assert "copied unchanged" in done.err
    assert ["copied unchanged" in str(one["notices"]) for one in done.json["files"]].count(True) == 2
    assert_array_equal(read(tmp_path / source.name), [codes])
    assert (read(tmp_path / "LC08_B4.tif") != bands(1)).mean() > 0.9
    with rasterio.open(tmp_path / "cover.tif") as dataset:
        assert dataset.colormap(1)[2] == colours[2]
        assert_array_equal(dataset.read(1), patches((1, 2)))
    assert_array_equal(
        run(source, tmp_path / "b.tif", {"image.bands": [0]}), [anisotile.diffuse(codes, config=HEAT).round()]
    )


@pytest.mark.parametrize("settings", [{}, {"image.bands": [0]}])
def test_a_pyramid_of_flags_holds_only_their_codes(settings, tmp_path):
    pixels = np.concatenate([bands(1, 301, 530), [patches(QA_PIXEL, 301, 530, side=3)]])
    source = write(tmp_path / "a.tif", pixels, names=("B4", None if settings else "QA_PIXEL"))
    full = run(source, tmp_path / "b.tif", settings | {"write.pyramid": True})
    for level, step in enumerate((2, 4)):
        assert_array_equal(read(tmp_path / "b.tif", overview_level=level)[1], pixels[1, ::step, ::step])
    means = full[0, :300].reshape(150, 2, 265, 2).mean((1, 3))
    assert_array_equal(read(tmp_path / "b.tif", overview_level=0)[0, :150], np.rint(means))


def test_an_output_that_would_change_the_codes_is_refused(tmp_path):
    source = write(tmp_path / "a.tif", np.stack([bands(1)[0], patches(QA_PIXEL)]), names=("B4", "QA_PIXEL"))
    assert_array_equal(run(source, tmp_path / "b.tif", {"write.dtype": "float32"})[1], patches(QA_PIXEL))
    with pytest.raises(InputError, match=r"cannot hold the code 2\d{4} in band 1"):
        run(source, tmp_path / "c.tif", {"write.dtype": "uint8"})
    with pytest.raises(ConfigError, match="JPEG would change the flags"):
        run(source, tmp_path / "c.tif", {"write.dtype": "uint8", "write.compression": "jpeg"})
    assert not (tmp_path / "c.tif").exists()


def test_landsats_own_quality_band(samples, tmp_path):
    source = samples / "containers" / "l8_BQA.tif"
    with pytest.raises(InputError, match="flags"):
        anisotile.run(source, tmp_path / "a.tif")
    unnamed = write(tmp_path / "b.tif", np.concatenate([read(samples / "truth/clean/l8_B4.tif"), read(source)]))
    assert open_image(unnamed).info.flags == {1}
