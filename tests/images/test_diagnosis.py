"""A file is called corrupt only when it is."""

import json

import numpy as np
import pytest
import tifffile
import zarr

from anisotile.cli import main
from anisotile.errors import InputError
from anisotile.formats.base.diagnosis import Unsupported
from anisotile.formats.tiff.metadata import tags
from tests.images.copying import noise, opened, pixels


def fail_with(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (AttributeError("'NoneType' object has no attribute 'shape'"), 1, "fault in anisotile"),
        (NameError("name 'x' is not defined"), 1, "fault in anisotile"),
        (AssertionError(), 1, "fault in anisotile"),
        (KeyError("scale"), 2, "fault in anisotile"),
        (ZeroDivisionError("division by zero"), 2, "fault in anisotile"),
        (NotImplementedError("24-bit floats"), 2, "not supported: 24-bit floats"),
        (Unsupported("a spiral scan"), 2, "uses a spiral scan, which is not supported"),
        (MemoryError(), 2, "ran out of memory"),
    ],
)
def test_a_failure_of_ours_is_not_blamed_on_the_file(error, status, words, tmp_path, monkeypatch, capsys):
    tifffile.imwrite(tmp_path / "a.tif", noise((20, 30)))
    monkeypatch.setattr(tags, "read_metadata", fail_with(error))
    assert main(["info", str(tmp_path / "a.tif")]) == status
    said = " ".join(capsys.readouterr().err.split())
    assert words in said
    assert "corrupt" not in said


def test_a_sound_image_that_exceeds_the_budget_is_not_called_corrupt(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((300, 300)), compression="zlib", rowsperstrip=300)
    with pytest.raises(InputError, match="Raise --memory") as caught:
        opened(tmp_path / "a.tif", memory=10**5)
    assert "corrupt" not in str(caught.value)


def edited_zarr(path, edit):
    zarr.create_array(path, data=noise((20, 30)))
    document = json.loads((path / "zarr.json").read_text())
    edit(document)
    (path / "zarr.json").write_text(json.dumps(document))
    return path


def test_a_codec_that_is_not_installed_is_named(tmp_path):
    path = edited_zarr(tmp_path / "a.zarr", lambda document: document["codecs"].append({"name": "novel"}))
    with pytest.raises(InputError, match=r"novel.*support") as caught:
        pixels(path)
    assert "corrupt" not in str(caught.value)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [(lambda d: d.pop("chunk_grid"), "chunk_grid"), (lambda d: d.update(attributes=[1]), "list")],
)
def test_a_malformed_header_is_refused_with_the_cause(edit, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        opened(edited_zarr(tmp_path / "a.zarr", edit))


def test_pixels_that_do_not_decode_are_corrupt(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.arange(600, dtype="uint16").reshape(20, 30), compression="zlib")
    path.write_bytes(path.read_bytes()[:-40] + bytes(40))
    with pytest.raises(InputError, match="truncated or corrupt: strip or tile 0"):
        pixels(path)


def test_a_failure_inside_a_parser_names_its_library(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", noise((20, 30)))
    monkeypatch.setattr(tifffile, "TiffFile", fail_with(AssertionError()))
    with pytest.raises(InputError, match="damaged, or of a kind that tifffile does not support"):
        opened(tmp_path / "a.tif")
