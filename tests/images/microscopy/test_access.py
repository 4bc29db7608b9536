"""What holds for every microscope's format: threads, workers, URLs, folders, memory and damage."""

import os
import random
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import anisotile
from anisotile import formats
from anisotile.cli import main
from anisotile.errors import InputError
from tests.images.copying import NO_STEPS, assert_reads_as, noise, opened, pixels
from tests.images.microscopy import builders as build

ARRAY = noise((4, 40, 50))


def _czi(folder, array):
    side = array.shape[-1] // 2
    halves = [(z, x) for z in range(len(array)) for x in (0, side)]
    tiles = [(array[z, :, x : x + side], {"plane": {"Z": z}, "location": (x, 0)}) for z, x in halves]
    return build.write_czi(folder / "a.czi", tiles, "zstd1:")


#: Each writes an array of (Z, Y, X) into a folder, and gives the path to open.
WRITERS = {
    "czi": _czi,
    "nd2": lambda folder, array: build.write_nd2(folder / "a.nd2", array[..., None, None], "Z"),
    "zipped nd2": lambda folder, array: build.write_nd2(folder / "a.nd2", array[..., None, None], "Z", 0),
    "lif": lambda folder, array: build.write_lif(folder / "a.lif", build.lif_image("a", array, "ZYX")),
    "ims": lambda folder, array: build.write_ims(folder / "a.ims", array[None, None], (2, 32, 32), compression="gzip"),
    "bdv": lambda folder, array: build.write_bdv(folder / "a.xml", array[None, None], [(0, 0)], partitions=True),
    "ndtiff": lambda folder, array: build.write_ndtiff(folder / "a", [({"z": z}, p) for z, p in enumerate(array)], 3),
}


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    return WRITERS[request.param](tmp_path, ARRAY)


def test_threads_share_a_reader(path):
    image = opened(path)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: assert_reads_as(image, ARRAY, seed), range(8)))


def test_workers_reopen_the_files(tmp_path):
    for number, write in enumerate(WRITERS.values()):
        (tmp_path / f"{number}").mkdir()
        path = write(tmp_path / f"{number}", ARRAY)
        os.rename(path, path.with_stem(f"a{number}"))
    execution = {"scheduler": "processes", "workers": 1}
    anisotile.run(f"{tmp_path}/?/a?*", tmp_path / "out/{name}.npy", NO_STEPS | {"execution": execution})
    results = sorted((tmp_path / "out").glob("*.npy"))
    assert len(results) == len(WRITERS)
    for result in results:
        np.testing.assert_array_equal(np.load(result), ARRAY)


def test_a_change_to_any_of_its_files_changes_the_fingerprint(path, tmp_path):
    seen = {opened(path).fingerprint()}
    for file in files_in(tmp_path):
        os.utime(file, (1, 1))
        seen.add(opened(path).fingerprint())
    assert len(seen) == 1 + len(files_in(tmp_path))


def test_a_folder_or_glob_counts_it_once(path, tmp_path):
    assert formats.list_inputs(str(path)) is None
    assert formats.list_inputs(str(tmp_path)) == formats.list_inputs(f"{tmp_path}/*") == [str(path)]
    if path.is_dir():
        assert formats.list_inputs(f"{path}/*") == [str(path / "a_NDTiffStack.tif")]


@pytest.mark.parametrize("suffix", [".raw", ".img", ""])
def test_an_envi_header_names_its_image(suffix, tmp_path):
    header, data = tmp_path / "cube.hdr", tmp_path / f"cube{suffix}"
    header.write_text("ENVI\nsamples = 50\nlines = 40\nbands = 4\ndata type = 12\ninterleave = bsq\nbyte order = 0\n")
    with pytest.raises(InputError, match="its pixels is not beside it"):
        opened(header)
    ARRAY.tofile(data)
    assert_reads_as(opened(header), ARRAY)
    assert formats.list_inputs(str(tmp_path)) == [str(data)]
    assert formats.list_inputs(f"{tmp_path}/*.hdr") == [str(header)]


def test_reading_from_the_web(path, web):
    web.query = "signature=secret"
    url = f"{web.url}/{path.name}?{web.query}"
    if path.suffix == ".czi":
        with pytest.raises(InputError, match="Download it first"):
            opened(url)
    else:
        assert_reads_as(opened(url), ARRAY)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_window_of_a_large_file_takes_little_memory(kind, tmp_path):
    large = np.broadcast_to(noise((512, 512)) // 90, (32, 512, 512)).copy()
    large_path, region = WRITERS[kind](tmp_path, large), (slice(0, 32), slice(100, 132), slice(240, 272))
    # The first opening imports the library.
    opened(large_path)
    tracemalloc.start()
    try:
        np.testing.assert_array_equal(opened(large_path).read(region), large[region])
        assert tracemalloc.get_traced_memory()[1] < large.nbytes / 4
    finally:
        tracemalloc.stop()


def test_a_file_that_is_cut_short_or_lost_is_refused(path, tmp_path, capsys):
    for victim in files_in(tmp_path):
        whole = victim.read_bytes()
        for length in (None, 0, 9, len(whole) // 3, len(whole) * 2 // 3 + 1):
            if length is None:
                victim.unlink()
            else:
                victim.write_bytes(whole[:length])
            if victim.name == "NDTiff.index" and length is None:
                continue
            assert main(["info", str(path)]) == 2, (victim, length)
            assert "fault in anisotile" not in " ".join(capsys.readouterr().err.split())
        victim.write_bytes(whole)


def test_a_corrupt_file_is_refused_or_read(path, tmp_path):
    rng, sound = random.Random(0), files_in(tmp_path)
    refused = 0
    for trial in range(12):
        folder = tmp_path / f"trial{trial}"
        for file in sound:
            (folder / file.relative_to(tmp_path)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, folder / file.relative_to(tmp_path))
        victim = rng.choice(files_in(folder))
        data = bytearray(victim.read_bytes())
        start = rng.randrange(len(data)) if trial else 0
        data[start : start + 200] = rng.randbytes(len(data[start : start + 200]))
        victim.write_bytes(data)
        try:
            assert pixels(folder / path.name).size
        except InputError:
            refused += 1
    assert refused


def test_what_is_not_supported_is_named(tmp_path):
    with pytest.raises(InputError, match="uses lossy compression"):
        opened(build.write_nd2(tmp_path / "a.nd2", ARRAY[..., None, None], "Z", compression=1))
    xml = WRITERS["bdv"](tmp_path, ARRAY)
    xml.write_text(xml.read_text().replace("bdv.hdf5", "bdv.n5").replace("hdf5", "n5"))
    with pytest.raises(InputError, match=r"uses BigDataViewer's storage bdv\.n5"):
        opened(xml)
    path = WRITERS["ims"](tmp_path, ARRAY)
    with h5py.File(path, "a") as file:
        group = file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0"]
        del group["Data"]
        group.create_dataset("Data", ARRAY.shape, "u2", compression=400, allow_unknown_filter=True)
    with pytest.raises(InputError, match="uses the HDF5 filter 400"):
        opened(path)


def test_without_the_extra_the_message_gives_the_command(path, monkeypatch):
    for module in ("pylibCZIrw.czi", "nd2", "liffile", "h5py"):
        monkeypatch.setitem(sys.modules, module, None)
    if path.is_dir():
        assert_reads_as(opened(path), ARRAY)
        return
    for file in (path, *path.parent.glob("a.h5")):
        with pytest.raises(InputError, match=r'pip install "\.\[microscopy\]"'):
            opened(file)


def test_a_process_that_read_hdf5_from_a_url_ends_cleanly(web):
    path = WRITERS["ims"](web.folder, ARRAY)
    script = f"from anisotile import formats; image = formats.open_image('{web.url}/{path.name}')"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
