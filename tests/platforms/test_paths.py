"""Paths as the users of each system type them."""

import os
import string
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import anisotile
from anisotile.errors import InputError
from anisotile.formats import open_image
from anisotile.images.series import SeriesList
from anisotile.runs.listing import file_names
from anisotile.storage import paths
from anisotile.storage.names import check_place
from tests.execute.cases import snapshot
from tests.execute.test_resuming import pixels_of
from tests.platforms.cases import COPY, copy
from tests.systems import WINDOWS, windows_only

ENDINGS = sorted({"/", os.sep})


@pytest.fixture
def as_on_windows(monkeypatch):
    monkeypatch.setattr(paths, "WINDOWS", True)


@pytest.mark.parametrize("end", ENDINGS)
def test_a_folder_may_end_with_a_separator(end, pixels):
    here = f".{os.sep}"
    copy("in.npy", f"{here}a.ome.zarr{end}", execution={"work_dir": f"{here}work{end}"})
    copy(f"{here}a.ome.zarr{end}", f"named{os.sep}{{name}}.zarr{end}")
    copy(f"{here}named{end}", f"again{os.sep}{{name}}.tif")
    assert (os.listdir("named"), os.listdir("again")) == (["a.zarr"], ["a.tif"])
    assert anisotile.verify(f"named{end}a.zarr{end}", input=f"a.ome.zarr{end}")["ok"]
    assert anisotile.load_config(f"a.ome.zarr{end}")
    np.testing.assert_array_equal(pixels_of("again/a.tif"), pixels)


@pytest.mark.parametrize("end", ENDINGS)
def test_a_stack_takes_its_name_from_its_folder_and_no_output_becomes_its_plane(end, pixels):
    os.mkdir("planes")
    for z in range(2):
        np.save(f"planes/z{z}.npy", pixels)
    for source in (f"planes{end}", f"planes{end}z*.npy"):
        assert copy(source, "{name}.tif", True, image={"stack": "Z"})["output"] == "planes.tif"
    with pytest.raises(InputError, match="would be a plane"):
        copy(f"planes{end}z*.npy", "planes/z2.npy", image={"stack": "Z"})
    assert copy(f"planes{end}z*.npy", f"planes{end}z{end}z2.npy", image={"stack": "Z"})["tiles_computed"]


def test_a_file_url_may_name_any_absolute_path(pixels):
    copy(Path("in.npy").resolve().as_uri(), Path("a b.tif").resolve().as_uri())
    np.testing.assert_array_equal(pixels_of("a b.tif"), pixels)


def test_a_variable_may_be_named_with_an_absolute_path(pixels):
    copy("in.npy", "a.nc")
    name = f'NETCDF:"{os.path.abspath("a.nc")}":{open_image("a.nc").series.names[0]}'
    assert anisotile.load_config({"image": {"mask": name}})["image"]["mask"] == name
    copy(name, "out/{name}.npy")
    np.testing.assert_array_equal(np.load("out/a.npy"), pixels)


def test_the_chunks_that_exist_are_found_in_nested_folders():
    zarr.create_array("a.zarr", shape=(40, 40), chunks=(10, 10), dtype="uint8")[10:20, 30:] = 1
    assert open_image("a.zarr").stored_regions() == [(slice(10, 20), slice(30, 40))]


def test_the_search_for_a_folder_ends_on_a_missing_drive(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "lexists", lambda path: False)
        assert paths.nearest_existing(os.path.abspath("a/b")) == Path.cwd().anchor


@windows_only
def test_a_missing_drive_is_refused():
    drive = next(f"{letter}:" for letter in reversed(string.ascii_uppercase) if not os.path.exists(f"{letter}:\\"))
    for source, output in (("in.npy", rf"{drive}\out\a.tif"), (".", rf"{drive}\{{name}}.tif")):
        with pytest.raises(InputError, match=f"there is no drive {drive}"):
            copy(source, output)
    with pytest.raises(InputError, match="there is no drive"):
        copy("in.npy", "a.tif", execution={"work_dir": f"{drive}\\"})
    for source in (rf"{drive}\a.tif", rf"{drive}\*.tif", "a|b.tif"):
        with pytest.raises(InputError, match=r"does not exist|no image in it"):
            copy(source, "{name}.npy" if "*" in source else "a.npy")
    assert os.listdir() == ["in.npy"]


@pytest.mark.parametrize("name", ["a?b.tif", "at 12:30.tif", 'a" b.zarr', "a|b/c.tif", "con.tif", "out/NUL/a.ome.zarr"])
def test_a_name_that_windows_forbids_is_refused_before_the_run(name, as_on_windows):
    before = snapshot(Path())
    with pytest.raises(InputError, match="cannot be written: Windows"):
        check_place(name)
    if WINDOWS:
        with pytest.raises(InputError, match="cannot be written: Windows"):
            copy("in.npy", name)
    assert snapshot(Path()) == before


def test_other_names_pass_and_a_series_avoids_those_of_devices(as_on_windows):
    for name in ("control.tif", r"..\{name}\com10.tif", "a.con", "é [1] #2.tif", "s3://bucket/12:30.tif"):
        check_place(name)
    assert file_names(SeriesList("a.czi", ("con", "control", "AUX.1"))) == ["_con", "control", "_AUX.1"]


@given(
    st.sampled_from(["C:\\", "\\\\server\\share\\"]), st.lists(st.text("ab é", min_size=1, max_size=40), max_size=20)
)
def test_a_path_has_the_long_form_just_when_it_needs_it(root, names):
    path = str(PureWindowsPath(root, *(f"{name}x" for name in names)))
    long = "\\\\?\\" + path.replace("\\\\server", "UNC\\server")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paths, "WINDOWS", True)
        assert paths.local_path(path) == paths.local_path(long) == (long if len(path) > 240 else path)
        assert paths.long_form(path.replace("\\", "/")) == paths.long_form(long) == long


@windows_only
def test_the_long_form_may_be_typed(pixels):
    here = "\\\\?\\" + os.getcwd()
    copy(rf"{here}\in.npy", rf"{here}\a.zarr")
    copy(rf"{here}\*.zarr", rf"{here}\out\{{name}}.tif")
    np.testing.assert_array_equal(pixels_of("out/a.tif"), pixels)
    with pytest.raises(InputError, match="never written to"):
        copy("a.zarr", rf"{here}\a.zarr\b.tif")


#: Wine takes paths of any length, and so does a Windows that is set to. So the limit is imposed here.
LIMITED = f"""
import os, sys, anisotile
def limit(event, arguments):
    if os.name == "nt" and (event == "open" or event.startswith("os.")):
        for path in arguments[:2]:
            if isinstance(path, str) and not path.startswith("\\\\\\\\?") and len(os.path.abspath(path)) >= 260:
                sys.exit(f"{{event}}: {{path}}")
def stop(done, total):
    if done:
        raise KeyboardInterrupt
sys.addaudithook(limit)
source = "in.npy"
for output in sys.argv[1:]:
    try:
        anisotile.run(source, output, {COPY}, progress=stop)
    except KeyboardInterrupt:
        assert anisotile.run(source, output, {COPY})["tiles_reused"]
    anisotile.run(source, output, {COPY}, overwrite=True)
    assert anisotile.verify(output, input=source)["ok"]
    source = output
"""


@pytest.mark.parametrize("length", [180, 228, 300])
def test_a_deep_folder_takes_a_run_and_its_work(length, pixels):
    folder = os.getcwd()
    while len(folder) < length:
        folder = os.path.join(folder, "d" * max(min(length - len(folder) - 1, 50), 1))
    names = ["a.ome.zarr", "b.ome.tif", "c.npy", "d.nc"]
    outputs = [os.path.join(folder, name) for name in names]
    run = subprocess.run([sys.executable, "-c", LIMITED, *outputs], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert sorted(os.listdir(paths.long_form(folder))) == sorted([*names, "c.npy.json"])
    np.testing.assert_array_equal(pixels_of(outputs[-1]), pixels)
