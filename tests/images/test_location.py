import os
import uuid

import pytest

from anisotile.storage.location import Location
from anisotile.storage.paths import local_path
from tests.images.copying import sent
from tests.systems import needs_symlinks


@pytest.fixture(params=["disk", "object store"])
def folder(request, tmp_path):
    location = Location(str(tmp_path / "a [1]") if request.param == "disk" else f"memory://{uuid.uuid4().hex}/a [1]")
    yield location
    location.remove()


def test_a_disk_and_an_object_store_behave_alike(folder):
    file = folder / "inner" / "b.tif" + ".json"
    assert (file.name, file.exists(), file.read_if_present(), folder.names()) == ("b.tif.json", False, None, [])
    file.parent.make()
    file.write(b"first")
    sent(file).write(b"second")
    assert (file.read(), file.read(1, 3), file.read(-2)) == (b"second", b"ec", b"nd")
    assert (folder.exists(), folder.names(), file.parent.names()) == (True, ["inner"], ["b.tif.json"])
    folder.remove()
    assert not folder.exists()


def test_only_a_staged_write_makes_folders(tmp_path):
    file = Location(str(tmp_path)) / "gone" / "a"
    with pytest.raises(FileNotFoundError):
        file.write(b"x")
    assert os.listdir(tmp_path) == []
    file.write(b"x", Location(str(tmp_path / "staging")))
    assert (file.read(), os.listdir(tmp_path / "staging")) == (b"x", [])


@needs_symlinks
def test_links_are_followed_up_to_the_last_part_and_never_by_remove(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/kept").touch()
    (tmp_path / "link").symlink_to(tmp_path / "real")
    assert Location.resolved(str(tmp_path / "link/a/")) == Location.resolved(str(tmp_path / "real/a"))
    Location.resolved(str(tmp_path / "link")).remove()
    assert os.listdir(tmp_path) == ["real"]
    assert (tmp_path / "real/kept").exists()


def test_a_query_string_stays_last_and_out_of_messages():
    chunk = Location("https://me:secret@example.org/a.zarr?signature=secret") / "0" + ".json"
    assert chunk.path == "https://me:secret@example.org/a.zarr/0.json?signature=secret"
    assert "secret" not in f"{chunk} {chunk!r} {chunk.name}"


@pytest.mark.parametrize(
    ("given", "path"),
    [
        ("file:///data/a%20b.tif", "/data/a b.tif"),
        ("file://localhost/data/a.tif", "/data/a.tif"),
        ("file://out/a.tif", "out/a.tif"),
        ("a%20b#1?.tif", "a%20b#1?.tif"),
    ],
)
def test_only_a_file_url_is_decoded(given, path):
    assert local_path(given) == os.path.normpath(path)
