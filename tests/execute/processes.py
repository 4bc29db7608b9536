"""A real job for real processes, and ways to watch them."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr

import anisotile
from anisotile.formats import open_image
from anisotile.state.linelog import LineLog
from anisotile.state.workdir import find_work, read_journal
from anisotile.storage.location import Location
from anisotile.tiles.chunklog import ChunkLog
from tests.systems import WINDOWS

CONFIG = {
    "method": "perona-malik",
    "conductance": {"function": "exponential", "k": 300},
    "schedule": {"iterations": 60},
    "tiling": {"tile": 128, "steps_per_pass": 20},
}
#: The status of a process that has killed itself. On Windows it is the number that was given to `os.kill`.
KILLED = 9 if WINDOWS else -9
TILES = 3 * 12 * 12


@dataclass
class Case:
    source: Path
    config: Path
    expected: np.ndarray

    def arguments(self, output, *more):
        return ["-m", "anisotile", "run", self.source, output, "-c", self.config, "--json", *more]

    def assert_finished(self, output):
        image = open_image(str(output))
        np.testing.assert_array_equal(image.read(image.info.whole).squeeze(), self.expected, strict=True)
        assert not os.path.exists(f"{output}.anisotile-work")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """An input, a config, and the pixels of an undisturbed run on threads."""
    folder = tmp_path_factory.mktemp("case")
    pixels = np.random.default_rng(0).normal(2000, 200, (1500, 1500)).astype("uint16")
    zarr.create_array(folder / "in.zarr", data=pixels, chunks=(256, 256))
    (folder / "job.yaml").write_text(json.dumps(CONFIG))
    anisotile.run(folder / "in.zarr", folder / "calm.npy", CONFIG | {"tiling": {}})
    return Case(folder / "in.zarr", folder / "job.yaml", np.load(folder / "calm.npy"))


class Python(subprocess.Popen):
    """Python with these arguments, in a process group of its own."""

    def __init__(self, *arguments, env=None, log=subprocess.PIPE, **options):
        command = [sys.executable, *map(str, arguments)]
        env = os.environ | (env or {})
        super().__init__(command, env=env, stdout=log, stderr=log, text=True, start_new_session=True, **options)

    def expect(self, status):
        """Wait for this exit status, and return what was printed."""
        out, err = self.communicate(timeout=240)
        assert self.returncode == status, err
        assert "Traceback" not in err, err
        return out, err

    def summary(self):
        return json.loads(self.expect(0)[0])

    def kill(self):
        """With all that it has started. On Windows, a virtual environment's Python only starts the real one."""
        family = []
        with suppress(psutil.NoSuchProcess):
            family = family_of(self) if self.poll() is None else []
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        if WINDOWS:
            # It ends a process some time after it has been told to.
            psutil.wait_procs(family, 60)

    def __exit__(self, *_):
        self.kill()
        super().__exit__(None, None, None)


def wait_for(condition, *living):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        for process in living:
            assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def wait_for_tiles(output, process, passes=0):
    """Until so many passes are complete, and a tile of the next."""

    def begun():
        with suppress(FileNotFoundError):
            home = find_work(Location(f"{output}.anisotile-work"))
            journal = read_journal(home)
            return journal and any(phase >= passes for phase, _ in ChunkLog(LineLog(home / "journal.log", journal.run)))

    wait_for(begun, process)


def work_of(output):
    """The folder of the latest attempt."""
    return Path(find_work(Location(f"{output}.anisotile-work")).path)


def family_of(process):
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]
