"""One trial: the processes and folders that a fault happens to, and the checks of how it ends."""

import contextlib
import os
import pickle
import random
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import anisotile
from faults.jobs import FaultJob, arrays_in, remove
from faults.processes import FileOperation, Moment, Process, Program, anisotile_command, dask_worker

_MOST_ATTEMPTS = 30


class WrongEndingError(Exception):
    """The trial has ended neither exact nor in a clear error."""


class CalmRun(NamedTuple):
    """What a job does when nothing disturbs it."""

    #: The images and levels of each output, by its name.
    arrays: dict[str, list[NDArray[Any]]]
    operations: list[FileOperation]


@contextlib.contextmanager
def small_disk(folder: Path, megabytes: int) -> Iterator[Path]:
    folder.mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder], check=True)
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


class Trial:
    """`disk` holds the outputs and their work alone. All trials share `calm_runs`."""

    def __init__(self, seed: int, folder: Path, disk: Path, calm_runs: Path) -> None:
        self.rng = random.Random(seed)
        self.job = FaultJob.draw(self.rng)
        self.folder, self.inputs, self.disk, self.calm_runs = folder, folder / "inputs", disk, calm_runs
        self.scheduler_file = folder / "scheduler.json"
        self.processes: list[Process] = []
        #: What was done, to be shown if the trial ends wrong.
        self.story: list[str] = []
        self.had_error = False

    def calm(self, job: FaultJob | None = None) -> CalmRun:
        job = job or self.job
        saved = self.calm_runs / repr(job)
        if not saved.exists():
            folder, outputs = self.folder / "calm", self.folder / "calm" / "outputs"
            remove(folder)
            outputs.mkdir(parents=True)
            job.write_input(folder)
            run = Process(anisotile_command, job.arguments(folder, outputs), folder / "log", outputs, None)
            self.processes.append(run)
            if run.end() or not job.outputs_in(outputs):
                raise WrongEndingError(f"a calm run failed: {run.log.read_text()}")
            calm = CalmRun({path.name: arrays_in(path) for path in job.outputs_in(outputs)}, run.operations())
            (folder / "pickle").write_bytes(pickle.dumps(calm))
            (folder / "pickle").rename(saved)
        return pickle.loads(saved.read_bytes())

    def start(self, program: Program, arguments: list[str], moment: Moment | None = None) -> Process:
        log = self.folder / f"{len(self.processes)}.log"
        command = " ".join([program.__name__, *map(os.path.basename, arguments)])
        self.story.append(f"process {log.stem}: {command}" + (f", to freeze at {moment}" if moment else ""))
        self.processes.append(Process(program, arguments, log, self.disk, moment))
        return self.processes[-1]

    def run(self, *flags: str, moment: Moment | None = None) -> Process:
        return self.start(anisotile_command, [*self.job.arguments(self.inputs, self.disk), *flags], moment)

    def start_worker(self, moment: Moment | None) -> Process:
        arguments = ["--scheduler-file", str(self.scheduler_file), "--local-directory", str(self.folder)]
        return self.start(dask_worker, arguments, moment)

    def moment(self, operations: list[FileOperation] | None = None) -> Moment:
        return Moment.draw(self.rng, operations or self.calm().operations)

    def attempts(self) -> Iterator[None]:
        """Fresh starts, for as long as runs end before their moment or are not ready for the fault at it."""
        for _ in range(_MOST_ATTEMPTS):
            self.kill_all()
            self.story.clear()
            for path in (self.scheduler_file, *self.disk.iterdir()):
                remove(path)
            self.job.write_input(self.inputs)
            yield
        raise WrongEndingError("no moment was found for the fault")

    def kill_all(self) -> None:
        for process in self.processes:
            process.kill()

    def work_files(self, name: str = "*.anisotile-work") -> list[Path]:
        return sorted(path for work in self.disk.glob(name) for path in work.rglob("*") if path.is_file())

    def check_ending(self, run: Process, *causes: str, also: FaultJob | None = None) -> bool:
        """Let a run end, and return whether it succeeded. Otherwise its error must have one of these words.

        An output may be the job's, or else that of the job `also`.
        """
        status = run.end()
        text = run.log.read_text()
        self.story.append(f"process {run.log.stem} ends with status {status}: {text.strip()}")
        if status:
            self.had_error = True
            error = text.partition("Error: ")[2]
            named = any(word in error for word in causes or [""])
            if status not in (1, 2) or not error or not named or "Traceback" in text or "fault in anisotile" in text:
                raise WrongEndingError("the error is not clear")
        self.check_outputs(complete=status == 0, also=also)
        return status == 0

    def check_outputs(self, *, complete: bool = False, also: FaultJob | None = None) -> None:
        """Whatever has been published must be exact."""
        outputs = self.job.outputs_in(self.disk)
        if complete and {path.name for path in outputs} != self.calm().arrays.keys():
            raise WrongEndingError("the exit status is 0, but an output is missing")
        for path in outputs:
            try:
                found, report = arrays_in(path), anisotile.verify(path)
            except Exception as error:
                raise WrongEndingError(f"{path.name} cannot be read: {error!r}") from error
            wanted = (self.calm(job).arrays[path.name] for job in (self.job, also) if job)
            if not any(len(one) == len(found) and all(map(np.array_equal, one, found)) for one in wanted):
                raise WrongEndingError(f"{path.name} has wrong pixels")
            if not report["ok"]:
                raise WrongEndingError(f"verify finds damage in {path.name}: {report['damaged']}")

    def finish(self, *flags: str) -> None:
        """With nothing else running, the same command must give the exact result and leave no work behind."""
        self.kill_all()
        if not self.check_ending(self.run(*flags)):
            raise WrongEndingError("the same command did not finish the work")
        if any(self.disk.glob("*.anisotile-work")):
            raise WrongEndingError("a work folder is left")
