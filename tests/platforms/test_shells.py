"""What shells and pipes do to the command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from anisotile.cli.system import split_literally
from tests.execute.test_resuming import pixels_of
from tests.platforms.cases import COPY, copy
from tests.systems import posix_only, windows_only

COMMAND = [sys.executable, "-m", "anisotile"]


@pytest.fixture(autouse=True)
def _config(pixels):
    Path("copy.yaml").write_text(json.dumps(COPY))


def unread(*arguments, errors_too=False):
    """Run the command into a pipe that its reader has closed."""
    ours, theirs = os.pipe()
    os.close(ours)
    with open(theirs, "wb") as pipe:
        errors = pipe if errors_too else subprocess.PIPE
        return subprocess.run([*COMMAND, *arguments], stdout=pipe, stderr=errors, text=True)


@pytest.mark.parametrize("line", ["--help", "config", "config --schema"])
def test_a_closed_pipe_is_no_error(line):
    run = unread(*line.split())
    assert (run.returncode, run.stderr) == (0, "")


def test_a_closed_pipe_neither_stops_a_run_nor_hides_its_failure(pixels):
    # Its name comes first, so that it is reported before the other is begun.
    Path("bad.npy").write_text("junk")
    assert unread("run", "*.npy", "out/{name}.tif", "-c", "copy.yaml", "--json", errors_too=True).returncode == 2
    np.testing.assert_array_equal(pixels_of("out/in.tif"), pixels)


@posix_only("way to close a child's streams")
def test_the_streams_may_be_closed_from_the_start():
    assert subprocess.run([*COMMAND, "config"], preexec_fn=lambda: os.closerange(1, 3)).returncode == 0


def test_powershells_line_is_split_as_it_was_meant():
    line = r'"C:\Program Files\a.exe"  run ".\my data\" "D:\a b\{name}.tif" --set=a="b c" .\plain\ ""'
    words = [r"C:\Program Files\a.exe", "run", ".\\my data\\", r"D:\a b\{name}.tif", "--set=a=b c", ".\\plain\\", ""]
    assert split_literally(line) == words


@windows_only
def test_a_completed_folder_with_a_space_does_not_swallow_the_other_arguments(pixels):
    copy("in.npy", "my data.zarr")
    line = subprocess.list2cmdline(COMMAND) + r' run ".\my data.zarr\" "my results\{name}.tif" -c copy.yaml'
    run = subprocess.run(line, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    np.testing.assert_array_equal(pixels_of("my results/my data.tif"), pixels)
