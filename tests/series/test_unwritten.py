"""Stores that list more images than were written, as an acquisition that stopped early leaves them."""

import shutil

import numpy as np
import pytest
import zarr

import anisotile
from anisotile.cli import main
from anisotile.errors import InputError
from tests.images.copying import opened
from tests.series.plates import QUICK, every, field, fields_of, group, image, level, plate


@pytest.mark.parametrize("ngff", ["0.4", "0.5"])
def test_a_plate_is_denoised_without_its_unwritten_wells_and_fields(ngff, tmp_path, caplog):
    fields = fields_of(["A/1", "A/2", "B/1", "B/2"])
    source, output = plate(tmp_path / "in.ome.zarr", fields, ngff), tmp_path / "out.ome.zarr"
    for path in ("A/1", "A/2/0", "B/1/1", "B/2"):
        shutil.rmtree(source / path)
    for path in ("B/1/1", "B/2"):
        group(source / path, ngff)
    anisotile.run(source, output, every(QUICK))
    assert caplog.text.count("They are left out: A/1; A/2/0; B/1/1; B/2.") == 1
    assert opened(output).series.names == ("A/2/1", "B/1/0")
    assert [well["path"] for well in zarr.open_group(output).attrs["plate"]["wells"]] == ["A/2", "B/1"]
    np.testing.assert_array_equal(
        level(output, "B/1/0"), anisotile.diffuse(fields["B/1/0"], config=QUICK, axes="CYX").round()
    )
    assert main(["verify", str(output)]) == 0

    shutil.rmtree(output / "A/2")
    with pytest.raises(InputError, match="truncated or corrupt"):
        opened(output)


def test_a_series_whose_last_image_is_unwritten_does_not_inherit_the_description_of_all(tmp_path, caplog):
    source, output = tmp_path / "in.zarr", tmp_path / "out.ome.zarr"
    group(source, "0.4", {"bioformats2raw.layout": 3})
    group(source / "OME", "0.4", {"series": ["0", "1", "2"]})
    (source / "OME/METADATA.ome.xml").write_text("<OME><Image/><Image/><Image/></OME>")
    for number in range(2):
        image(source / str(number), [field(number)])
    anisotile.run(source, output, every(QUICK))
    assert "They are left out: 2." in caplog.text
    assert (output / "OME/METADATA.ome.xml").read_text(encoding="utf-8").count("<Image ") == 2
