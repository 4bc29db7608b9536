"""Writes a release's VERSION.json and VERSION.tar.xz. They are never written again by a later version.

Run it from the repository's root, with a checkout of the release in RELEASE:

    PYTHONPATH=RELEASE/pipeline python -m tests.release.record

Release 0.1.0 is commit f175c5a, and 0.2.0 is a3e23f4. Only this script uses a release's private parts.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from unittest import mock

import anisotile
from tests.release import cases, inputs

#: In whole seconds, which every file system keeps.
_TIME = 1_700_000_000
#: So small an image would be one tile. The tiling is no part of what identifies a job.
_TILED = {"tiling.tile": 32}


def slowed():
    """Tiles this small would all be finished before an interruption arrived."""
    if anisotile.__version__ == "0.1.0":
        from anisotile.execute.sweeps import Stored

        write = Stored.write

        def slowly(*arguments):
            time.sleep(0.05)
            write(*arguments)

        return mock.patch.object(Stored, "write", slowly)

    from anisotile.execute.tasks import Phase

    run = Phase.run

    def one_by_one(phase, tiles, context):
        # As with memory for one tile a batch. Otherwise tiles shorter than the halo are stored all at once.
        stored = []
        for tile in tiles:
            time.sleep(0.05)
            stored += run(phase, [tile], context)
        return stored

    return mock.patch.object(Phase, "run", one_by_one)


def interrupt(source, output, config, share):
    """Stop a run as Ctrl-C does."""

    def progress(done, total):
        if done >= share * total:
            raise KeyboardInterrupt

    config = anisotile.load_config(config, {"execution.workers": 1})
    with contextlib.suppress(KeyboardInterrupt), slowed():
        anisotile.run(source, output, config, progress=progress)
    assert not os.path.exists(output)


def undisturbed_digest(source, output, config):
    with tempfile.TemporaryDirectory() as folder:
        anisotile.run(source, f"{folder}/{output}", config)
        return cases.file_digest(f"{folder}/{output}")


def run_command(command, output):
    subprocess.run([sys.executable, "-m", "anisotile", *command.arguments(output)], check=True)


def record_arrays(release):
    arrays = {}
    for name, config in release.configs.items():
        for array in cases.ARRAYS:
            try:
                arrays[f"{name}, {array}"] = cases.array_digest(config, array, ".")
            except anisotile.Error as error:
                print(f"Left out {name}, {array}: {error}")
    return arrays


def record_configs(release):
    configs = dict(release.literal)
    for name, (source, (preset, overrides)) in release.resolved.items():
        with tempfile.TemporaryDirectory() as folder:
            anisotile.run(source, f"{folder}/out.npy", anisotile.load_config(preset, overrides))
            config = json.loads(relative(Path(folder, "out.npy.json").read_text()))["config"]
        assert "auto" not in json.dumps(config), name
        configs[name] = source, config
    return {
        name: {"input": source, "config": config, "digest": cases.config_digest(config, source, ".")}
        for name, (source, config) in configs.items()
    }


def record_files(release):
    files = {}
    for output, (source, config) in release.outputs.items():
        anisotile.run(source, output, config)
        files[output] = cases.file_digest(output)
    for output, (source, config, share) in release.unfinished.items():
        interrupt(source, output, config, share)
        files[output] = undisturbed_digest(source, output, config)
    for name, command in release.commands.items():
        finished, unfinished = f"{name}.tif", f"{name}-unfinished.tif"
        run_command(command, finished)
        files[finished] = cases.file_digest(finished)
        tiled = anisotile.load_config(command.settings(), _TILED)
        interrupt(command.source, unfinished, tiled, 0.4)
        files[unfinished] = undisturbed_digest(command.source, unfinished, tiled)
    for output, command in release.containers.items():
        run_command(command, output)
        files[output] = {image: cases.file_digest(output, image) for image in command.images}
    return files


def record_progress(release):
    """For each unfinished container, how far each of its images had come."""
    progress = {}
    for output, (finished, tiled) in release.unfinished_containers.items():
        command = release.containers[finished]
        # An image is tiled if it would take one worker longer than this.
        with mock.patch("anisotile.series.schedule._LONGEST_SECONDS", 0 if tiled else 30):
            config = anisotile.load_config(command.settings(), _TILED if tiled else {})
            interrupt(command.source, output, config, 0.35 if tiled else 0.25)
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(".", folder, dirs_exist_ok=True)
            with contextlib.chdir(folder):
                images = anisotile.run(command.source, output, command.settings())["files"]
        progress[output] = {
            one["series"]: "not begun" if not one["tiles_reused"] else "begun" if one["tiles_computed"] else "finished"
            for one in images
        }
        states = list(progress[output].values())
        assert set(states) == {"finished", "not begun", *(["begun"] if tiled else [])}, progress
        # An image with a journal and no tile would be neither.
        assert len({path.stem for path in Path(f"{output}.anisotile-work/images").iterdir()}) == states.index(
            "not begun"
        )
    return progress


def relative(text):
    """The one edit: a record names its map by an absolute path, which would not exist where the tests run."""
    return text.replace(os.getcwd() + os.sep, "")


def record(release):
    inputs.WRITERS[release.version]()
    for path in Path().rglob("*"):
        os.utime(path, (_TIME, _TIME))
    parts = {"arrays": record_arrays, "configs": record_configs, "files": record_files, "progress": record_progress}
    pinned = {name: found for name, part in parts.items() if (found := part(release))}
    release.digests.write_text(json.dumps(pinned, indent=1) + "\n")

    for path in Path().rglob("*.json"):
        path.write_text(relative(path.read_text()))

    def anonymous(member):
        member.uid, member.gid, member.uname, member.gname, member.mtime = 0, 0, "", "", _TIME
        return member

    with tarfile.open(release.archive, "w:xz") as archive:
        for name in sorted(os.listdir()):
            archive.add(name, filter=anonymous)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record(cases.RELEASES[anisotile.__version__])
