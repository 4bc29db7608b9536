"""Telling what a path holds, listing folders, and stacking their files."""

import os

import numpy as np
import PIL.Image
import pytest
import rasterio
import tifffile
import zarr

import anisotile
from anisotile import formats
from anisotile.errors import ConfigError, InputError
from tests.images.copying import assert_reads_as, copy, noise, opened, pixels, sent
from tests.systems import WINDOWS


def slices(folder, volume, names="z{}.tif", **options):
    folder.mkdir(exist_ok=True)
    for number, plane in enumerate(volume, 1):
        tifffile.imwrite(folder / names.format(number), plane, **options)
    return folder


def test_the_same_pixels_give_the_same_result_however_they_are_stored(tmp_path):
    volume = noise((12, 40, 50))
    tifffile.imwrite(tmp_path / "strips.tif", volume, rowsperstrip=1, compression="lzw", byteorder=">")
    tifffile.imwrite(tmp_path / "tiles.tif", volume, tile=(16, 16), compression="zstd")
    zarr.create_array(tmp_path / "2.zarr", data=volume, chunks=(5, 7, 9), zarr_format=2)
    zarr.create_array(tmp_path / "3.zarr", data=volume, chunks=(3, 8, 8), shards=(6, 16, 32))
    slices(tmp_path / "slices", volume)
    results = []
    for name in ("strips.tif", "tiles.tif", "2.zarr", "3.zarr", "slices"):
        image = {"stack": "Z"} if name == "slices" else {"axes": "ZYX"}
        config = {"method": "heat", "schedule": {"iterations": 3}, "image": image, "tiling": {"tile": 20}}
        anisotile.run(tmp_path / name, tmp_path / f"{name}.out.npy", config)
        results.append(np.load(tmp_path / f"{name}.out.npy"))
    assert (results[0] != volume).mean() > 0.5
    for result in results[1:]:
        np.testing.assert_array_equal(result, results[0])


def test_content_decides_and_any_name_will_do(tmp_path):
    folder = tmp_path / f"проба [1] %20 {'#' if WINDOWS else '*'}"
    folder.mkdir()
    PIL.Image.fromarray(noise((20, 30))).save(folder / "細胞 [a].TIF", "PNG")
    assert formats.list_inputs(str(folder / "細胞 [a].TIF")) is None
    assert formats.list_inputs(str(folder / "*.TIF")) == [str(folder / "細胞 [a].TIF")]
    for name in ("b [b].OME.ZARR", "c [c].Tif"):
        np.testing.assert_array_equal(pixels(copy(folder / "細胞 [a].TIF", folder / name)), noise((20, 30)))
    np.testing.assert_array_equal(pixels((folder / "c [c].Tif").as_uri()), noise((20, 30)))


def test_a_folder_lists_its_images_in_natural_order(tmp_path):
    for name in ("z10.tif", "Z2.tif", "z1", ".hidden.tif", "z10.tif.ovr", "z10.tif.msk"):
        tifffile.imwrite(tmp_path / name, noise((9, 9)))
    for name in ("corrupt.tif", "notes.txt", "z10.tif.aux.xml", "z10.tif.json", "job.yaml"):
        (tmp_path / name).write_text("method: heat")
    zarr.create_array(tmp_path / "z3.zarr", data=noise((9, 9)))
    (tmp_path / "more").mkdir()
    names = [os.path.basename(path) for path in formats.list_inputs(str(tmp_path))]
    assert names == ["corrupt.tif", "z1", "Z2.tif", "z3.zarr", "z10.tif"]
    assert formats.list_inputs(str(tmp_path / "z3.zarr")) is None
    (tmp_path / "z3.zarr" / "zarr.json").write_text("damaged")
    assert [
        n for n in ("job.yaml", "more", "gone", "z1", "z3.zarr") if formats.looks_like_image(str(tmp_path / n))
    ] == [
        "z1",
        "z3.zarr",
    ]
    with pytest.raises(InputError, match="no image"):
        formats.list_inputs(str(tmp_path / "*.png"))


@pytest.mark.parametrize(
    ("path", "stem"),
    [
        ("d/a.ome.tif", "a"),
        ("a.b.TIFF", "a.b"),
        ("a.ome.zarr/", "a"),
        ("a.dat", "a"),
        ("https://u:p@h/a.tif?sig=x/y", "a"),
    ],
)
def test_stem(path, stem):
    assert formats.stem(path) == stem


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.oir", b"OLYMPUSRAW"),
        ("a b.tif", b"OLYMPUSRAW"),
        ("a.oib", b"\xd0\xcf\x11\xe0"),
        ("a.IMS", b"\x00\x4c\x9f\x2c"),
    ],
)
def test_a_vendor_format_gets_the_command_that_converts_it(name, start, tmp_path):
    (tmp_path / name).write_bytes(start + bytes(2000))
    with pytest.raises(InputError, match=r"bioformats2raw .*\.ome\.zarr"):
        opened(tmp_path / name)


def test_paths_that_are_not_images(tmp_path):
    (tmp_path / "empty.tif").touch()
    (tmp_path / "text").write_text("hello")
    messages = {
        "gone.tif": "does not exist",
        "empty.tif": "is empty",
        "text": "not an image",
        "": "image.stack",
    }
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        messages["pipe"] = "pipe"
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            opened(tmp_path / name)


@pytest.mark.parametrize(
    ("letter", "axes", "stacked"), [("Z", "CYX", "ZCYX"), ("Z", "TYX", "TZYX"), ("T", "ZYX", "TZYX")]
)
def test_planes_stack_in_natural_order(letter, axes, stacked, tmp_path):
    volume = noise((11, 2, 20, 30))
    metadata = {"axes": axes, "unit": "um", "spacing": 3}
    folder = slices(tmp_path / "a", volume, imagej=True, resolution=(2, 2), metadata=metadata)
    image = opened(folder / "*.tif", stack=letter)
    assert (image.info.axes, image.info.spacing) == (stacked, (3, 0.5, 0.5))
    expected = np.moveaxis(volume, 0, stacked.index(letter))
    assert_reads_as(sent(image), expected)
    with tifffile.TiffFile(copy(folder, tmp_path / "b.tif", image={"stack": letter})) as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"]) == (stacked, 3)
        np.testing.assert_array_equal(tiff.asarray(), expected)


def test_dated_scenes_become_bands(tmp_path):
    volume = noise((3, 20, 30))
    for date, plane in zip(("20200101", "20200117", "20200301"), volume, strict=True):
        place = {"crs": 32633, "transform": rasterio.Affine.scale(10, -10), "dtype": "uint16"}
        with rasterio.open(tmp_path / f"scene_{date}.tif", "w", "GTiff", 30, 20, 1, **place) as dataset:
            dataset.write(plane, 1)
            dataset.scales = (0.1,)
    with rasterio.open(copy(tmp_path / "scene*", tmp_path / "out.tif", image={"stack": "T"})) as dataset:
        np.testing.assert_array_equal(dataset.read(), volume)
        assert (dataset.scales, dataset.crs.to_epsg()) == ((0.1,) * 3, 32633)


def test_a_faulty_stack_names_the_fault(tmp_path):
    folder = slices(tmp_path / "a", noise((5, 20, 30)))
    before = opened(folder, stack="Z").fingerprint()
    tifffile.imwrite(folder / "z3.tif", noise((20, 30), seed=1))
    assert opened(folder, stack="Z").fingerprint() != before
    tifffile.imwrite(folder / "z3.tif", noise((20, 31)))
    with pytest.raises(InputError, match=r"z3\.tif has shape \(20, 31\)"):
        opened(folder, stack="Z")
    (folder / "z3.tif").unlink()
    with pytest.raises(InputError, match=r"gap.*z2\.tif and z4\.tif"):
        opened(folder, stack="Z")
    for channel in "12":
        slices(tmp_path / "b", noise((3, 20, 30)), f"z{{}}_c{channel}.tif")
    with pytest.raises(InputError, match="More than one number varies"):
        opened(tmp_path / "b", stack="Z")
    with pytest.raises(ConfigError, match="one image"):
        opened(folder / "z1.tif", stack="Z")


@pytest.mark.parametrize("letter", "TC")
def test_scenes_of_two_zones_are_no_stack(letter, tmp_path):
    """The tiles of neighbouring UTM zones have the same geotransform."""
    transform = rasterio.Affine(10, 0, 399_960, 0, -10, 5_000_040)
    for number, code in enumerate((32632, 32633)):
        place = {"crs": f"EPSG:{code}", "transform": transform}
        with rasterio.open(tmp_path / f"a{number}.tif", "w", "GTiff", 30, 20, 1, dtype="uint16", **place) as file:
            file.write(noise((1, 20, 30)))
    with pytest.raises(InputError, match=r"a1\.tif has the CRS EPSG:32633, but .*a0\.tif has EPSG:32632"):
        opened(tmp_path, stack=letter)
