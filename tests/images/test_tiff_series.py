"""Several images in one OME-TIFF."""

import numpy as np
import ome_types
import pytest
import tifffile
import zarr

import anisotile
from anisotile import formats
from anisotile.errors import ConfigError
from anisotile.formats.tiff.writing import container
from anisotile.formats.tiff.writing.writer import TiffWriter
from tests.images.copying import copy, noise, opened, pixels

ALL = {"series": "all"}
SCENES = {
    "left": noise((2, 3, 30, 40)),
    "<right> & µ": noise((1, 2, 300, 20), "float32", 1),
    "last": noise((2, 3, 30, 40), seed=2),
}


@pytest.fixture
def scenes(tmp_path):
    """A plate of three images that share an instrument."""
    path = tmp_path / "in.ome.tif"
    with tifffile.TiffWriter(path) as tiff:
        for i, array in enumerate(SCENES.values()):
            channels = {"Name": [f"dye {i}{c}" for c in range(len(array))]}
            metadata = {"axes": "CZYX", "PhysicalSizeX": i + 1, "PhysicalSizeY": i + 1, "Channel": channels}
            tiff.write(array, photometric="minisblack", metadata=metadata)
    ome, model = ome_types.from_tiff(path), ome_types.model
    ome.instruments = [model.Instrument(id="Instrument:0", objectives=[model.Objective(lens_na=1.4)])]
    samples = [model.WellSample(index=i, image_ref=model.ImageRef(id=one.id)) for i, one in enumerate(ome.images)]
    ome.plates = [model.Plate(wells=[model.Well(row=0, column=0, well_samples=samples)])]
    for image, name in zip(ome.images, SCENES, strict=True):
        image.name = name
    tifffile.tiffcomment(path, ome.to_xml().encode())
    return path


@pytest.mark.parametrize("write", [{}, {"pyramid": True}, {"tiled": False, "compression": "none", "pyramid": True}])
@pytest.mark.parametrize("name", ["out.ome.tif", "out.tif"])
def test_every_image_keeps_its_pixels_metadata_and_record(name, write, scenes, tmp_path):
    output = copy(scenes, tmp_path / name, image=ALL, **write)
    with tifffile.TiffFile(output) as tiff:
        assert [series.name for series in tiff.series] == list(SCENES)
        assert [len(series.levels) for series in tiff.series] == [1, 1 + bool(write), 1]
        for series, array in zip(tiff.series, SCENES.values(), strict=True):
            np.testing.assert_array_equal(series.asarray(), array.squeeze())
    ome = ome_types.from_tiff(output, validate=True)
    assert [image.pixels.physical_size_x for image in ome.images] == [1, 2, 3]
    assert [channel.name for channel in ome.images[2].pixels.channels] == ["dye 20", "dye 21"]
    assert (ome.instruments[0].objectives[0].lens_na, len(ome.plates[0].wells[0].well_samples)) == (1.4, 3)
    assert formats.read_record(str(output))["members"] == list(SCENES)
    assert len({opened(output, series=i).info.record["digest"] for i in range(3)}) == 3
    assert anisotile.verify(output)["ok"]


def test_some_of_the_images_leave_no_plate_that_lists_the_others(scenes, tmp_path):
    output = copy(scenes, tmp_path / "out.ome.tif", image={"series": ["last", "left"]})
    ome = ome_types.from_tiff(output, validate=True)
    assert ({image.name for image in ome.images}, ome.plates) == ({"last", "left"}, [])
    np.testing.assert_array_equal(pixels(output, series="last"), SCENES["last"])


def test_images_of_another_format_are_named_and_can_fill_a_bigtiff(tmp_path, monkeypatch):
    group = zarr.create_group(tmp_path / "in.zarr")
    for i, name in enumerate("ab"):
        group.create_array(name, data=noise((20, 30, 3), "uint8", i))
    monkeypatch.setattr(container, "CLASSIC_BYTES", 1000)
    output = copy(tmp_path / "in.zarr", tmp_path / "out.ome.tif", image=ALL)
    assert [image.name for image in ome_types.from_tiff(output, validate=True).images] == ["a", "b"]
    with tifffile.TiffFile(output) as tiff:
        assert tiff.is_bigtiff
        np.testing.assert_array_equal(tiff.asarray(series=1), noise((20, 30, 3), "uint8", 1))


def test_an_interrupted_assembly_is_repeated(scenes, tmp_path, monkeypatch):
    write_pages = TiffWriter.write_pages

    def interrupt(writer, *arguments):
        write_pages(writer, *arguments)
        if writer.info.dtype == np.float32:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(TiffWriter, "write_pages", interrupt)
        with pytest.raises(KeyboardInterrupt):
            copy(scenes, tmp_path / "out.tif", image=ALL)
    assert not (tmp_path / "out.tif").exists()
    np.testing.assert_array_equal(pixels(copy(scenes, tmp_path / "out.tif", image=ALL), series=2), SCENES["last"])


def test_a_cog_holds_one_image(scenes, tmp_path):
    with pytest.raises(ConfigError, match=r"\{series\}"):
        copy(scenes, tmp_path / "out.tif", image=ALL, cog=True)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_a_plain_tif_of_several_says_that_imagej_cannot_open_it(name, scenes, tmp_path, caplog):
    copy(scenes, tmp_path / name, image=ALL)
    assert caplog.text.count("only through Bio-Formats") == (name == "a.tif")
