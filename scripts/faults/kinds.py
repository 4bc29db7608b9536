"""The kinds of fault. Each makes its fault happen in a trial, and then has the same command finish the work."""

import math
import os
import shutil
import signal
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from faults.jobs import FOLDER, FaultJob, remove
from faults.processes import (
    FileOperation,
    Moment,
    Process,
    anisotile_command,
    anisotile_on_another_host,
    dask_scheduler,
    wait_until,
)
from faults.trials import Trial

#: A woken process gets this long to do its harm.
_AWAKE_SECONDS = 1.0
#: Damage that keeps a file's size is the hardest to notice, and so is the most frequent.
_DAMAGE_WEIGHTS = {"lost": 1, "empty": 1, "cut": 1, "zeros": 1, "flipped": 4, "swapped": 3}


def kill(trial: Trial) -> None:
    """The run is killed, and up to two of the runs that resume it are killed or stopped."""
    run = _frozen_run(trial)
    if trial.rng.random() < 0.5:
        # A little later, it may be in the middle of a write.
        run.go_on_for(0.001)
    run.kill()
    trial.check_outputs()
    for _ in range(trial.rng.randrange(3)):
        run = trial.run(moment=trial.moment())
        run.reaches_moment()
        _stop(trial, run, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
        trial.check_outputs(complete=run.end() == 0)
    trial.finish()


def power_cut(trial: Trial) -> None:
    """A kill, after which some of the work folder's files are not as they were written."""
    _frozen_run(trial, ready=lambda _: any(map(_is_chunk, trial.work_files()))).kill()
    _damage(trial, [path for path in trial.work_files() if _is_chunk(path) or trial.rng.random() < 0.2])
    trial.finish()


def damaged_chunks(trial: Trial) -> None:
    """Finished chunks of the passes or of the staged output are damaged while the run goes on."""

    def chunks(run: Process) -> list[Path]:
        return list(filter(_is_chunk, trial.work_files(Path(run.operations()[-1].path).parts[0])))

    operations = [operation for operation in trial.calm().operations if _is_chunk(Path(operation.path))]
    if trial.job.output.endswith(".zarr"):
        # These chunks are the output itself. No program could notice damage between its last check and the rename.
        operations = list(filter(_writes_chunk, operations))
    run = _frozen_run(trial, operations, lambda run: bool(chunks(run)))
    _damage(trial, chunks(run))
    trial.check_ending(run)
    trial.finish()


def full_disk(trial: Trial) -> None:
    run, ballast = _frozen_run(trial), trial.disk / "ballast"
    left = trial.rng.choice((0, 2**14, 2**17, 2**19))
    with open(ballast, "wb") as stream:
        os.posix_fallocate(stream.fileno(), 0, shutil.disk_usage(trial.disk).free - left)
    trial.story.append(f"{left} bytes are left")
    trial.check_ending(run, "space", "full", "room")
    ballast.unlink()
    trial.finish()


def changed_input(trial: Trial) -> None:
    run, changed = _frozen_run(trial), replace(trial.job, pixels=1)
    old, new = trial.inputs / trial.job.input, changed.write_input(trial.folder / "changed")
    if trial.job.input == FOLDER:
        name = trial.rng.choice(sorted(os.listdir(old)))
        old, new = old / name, new / name
    way = trial.rng.choice(("replaced", "overwritten", "removed", "cut"))
    trial.story.append(f"{old.name} is {way}")
    if way in ("replaced", "removed"):
        remove(old)
        if way == "replaced":
            new.rename(old)
    elif way == "overwritten" and new.is_dir():
        shutil.copytree(new, old, dirs_exist_ok=True)
    elif way == "overwritten":
        shutil.copyfile(new, old)
    else:
        file = trial.rng.choice(sorted(filter(_is_chunk, old.rglob("*")))) if old.is_dir() else old
        os.truncate(file, file.stat().st_size // 2)
    # A run that has read all of the old input, or none of it, may well finish.
    if not trial.check_ending(run, old.name, also=changed):
        trial.job.write_input(trial.inputs)
        trial.finish("--overwrite")


def frozen_client(trial: Trial) -> None:
    """A run freezes, and wakes at some moment of a second command. From another host, that one takes over."""
    first_job, flags = _first_job(trial)
    program = anisotile_on_another_host if trial.rng.random() < 0.85 else anisotile_command
    for _ in trial.attempts():
        first = trial.start(program, first_job.arguments(trial.inputs, trial.disk), _twice(trial, trial.moment()))
        if first.reaches_moment():
            break
    second = trial.run(*flags, moment=_early(trial, trial.moment()))
    second.reaches_moment()
    stopped = trial.rng.random() < 0.3
    if stopped:
        _stop(trial, first, signal.SIGTERM)
    first.go_on_for(_AWAKE_SECONDS)
    succeeded = trial.check_ending(second, also=first_job)
    if stopped:
        first.end()
    else:
        trial.check_ending(first, also=first_job)
    # What the second has published must outlast the first.
    trial.check_outputs(complete=succeeded, also=None if succeeded else first_job)
    trial.finish(*flags)


def frozen_worker(trial: Trial) -> None:
    """A cluster's worker freezes. It wakes while another does its work, or while the client finishes the output."""
    operations = trial.calm().operations
    last_chunk = max(number for number, operation in enumerate(operations) if _writes_chunk(operation))
    published = max(number for number, operation in enumerate(operations) if _publishes(operation))
    finishing = [operation for operation in operations[last_chunk : published + 1] if operation.on_main_thread]
    client, worker = _frozen_cluster_run(trial, trial.job, trial.moment(finishing))
    other = trial.start_worker(
        _early(trial, trial.moment(_of_workers(operations))) if trial.rng.random() < 0.5 else None
    )
    wait_until(lambda: other.frozen or client.frozen or client.ended)
    worker.go_on_for(_AWAKE_SECONDS)

    def client_ends() -> bool:
        for process in (client, other):
            if process.frozen:
                process.send(signal.SIGCONT)
        return client.ended

    wait_until(client_ends)
    succeeded = trial.check_ending(client)
    worker.go_on_for(_AWAKE_SECONDS)
    trial.check_outputs(complete=succeeded)
    trial.finish()


def worker_left_behind(trial: Trial) -> None:
    """A cluster's worker freezes, and its client is stopped. The worker wakes at some moment of a second command."""
    first_job, flags = _first_job(trial)
    client, worker = _frozen_cluster_run(trial, first_job, None)
    _stop(trial, client, signal.SIGKILL, signal.SIGINT)
    client.end()
    second = trial.run(*flags, moment=_early(trial, trial.moment()))
    second.reaches_moment()
    worker.go_on_for(_AWAKE_SECONDS)
    succeeded = trial.check_ending(second, also=first_job)
    worker.go_on_for(_AWAKE_SECONDS)
    trial.check_outputs(complete=succeeded, also=None if succeeded else first_job)
    trial.finish(*flags)


def _frozen_run(
    trial: Trial, operations: list[FileOperation] | None = None, ready: Callable[[Process], bool] = lambda _: True
) -> Process:
    """A fresh run that is frozen before one of these operations, and `ready` for the fault."""
    for _ in trial.attempts():
        run = trial.run(moment=trial.moment(operations))
        if run.reaches_moment() and ready(run):
            break
    return run


def _frozen_cluster_run(trial: Trial, job: FaultJob, client_moment: Moment | None) -> tuple[Process, Process]:
    """The client of a fresh run, and its only worker, which is frozen."""
    operations = _of_workers(trial.calm().operations)
    for _ in trial.attempts():
        trial.start(dask_scheduler, ["--scheduler-file", str(trial.scheduler_file)])
        worker = trial.start_worker(_twice(trial, trial.moment(operations)))
        arguments = [*job.arguments(trial.inputs, trial.disk), "--scheduler", str(trial.scheduler_file)]
        client = trial.start(anisotile_command, arguments, client_moment)
        if _freezes_first(worker, client):
            break
        if client.end():
            trial.check_ending(client)
        operations = worker.operations()
    return client, worker


def _freezes_first(worker: Process, client: Process) -> bool:
    """Whether the worker freezes before the client ends. Until then the client is kept awake."""

    def decided() -> bool:
        if client.frozen:
            client.send(signal.SIGCONT)
        return worker.frozen or client.ended

    wait_until(decided)
    return worker.frozen


def _stop(trial: Trial, process: Process, *signals: signal.Signals) -> None:
    """Send one of these signals."""
    chosen = trial.rng.choice(signals)
    trial.story.append(f"process {process.log.stem} gets {chosen.name}")
    process.send(chosen)


def _first_job(trial: Trial) -> tuple[FaultJob, list[str]]:
    """The job of a first command, and the flags of a second: either it is the same job, or it is discarded."""
    return trial.rng.choice([(trial.job, []), (replace(trial.job, steps=3), ["--overwrite"])])


def _twice(trial: Trial, moment: Moment) -> Moment:
    """Half the processes freeze again soon after they wake, and so leave something half done."""
    return moment._replace(again_after=trial.rng.choice((math.inf, trial.rng.randint(1, 12))))


def _early(trial: Trial, moment: Moment) -> Moment:
    """For a process that does only what another has left, and would often end before a later moment."""
    return moment._replace(number=trial.rng.randint(1, moment.number))


def _of_workers(operations: list[FileOperation]) -> list[FileOperation]:
    return [operation for operation in operations if not operation.on_main_thread]


def _is_chunk(path: Path) -> bool:
    """The journal's files have numbers for names too."""
    return path.name.replace(".", "").isdecimal() and path.parent.suffix != ".log" and not path.is_dir()


def _writes_chunk(operation: FileOperation) -> bool:
    return operation.action in ("write", "os.rename") and _is_chunk(Path(operation.path))


def _publishes(operation: FileOperation) -> bool:
    return operation.action == "os.rename" and "/" not in operation.path


def _damage(trial: Trial, files: list[Path]) -> None:
    """Damage up to six of the files, all in one way, so that a loss that is easy to notice hides no flipped bit."""
    rng = trial.rng
    (way,) = rng.choices(list(_DAMAGE_WEIGHTS), list(_DAMAGE_WEIGHTS.values()))
    for file in rng.sample(files, min(len(files), rng.choice((1, 2, 6)))):
        trial.story.append(f"{file.relative_to(trial.disk)} is {way}")
        content = bytearray(file.read_bytes())
        if way == "lost":
            file.unlink()
        elif way == "swapped":
            others = [other for other in files if other != file]
            other = rng.choice([other for other in others if other.stat().st_size == len(content)] or others or files)
            file.write_bytes(other.read_bytes())
            other.write_bytes(content)
        elif way == "flipped" and content:
            content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
            file.write_bytes(content)
        elif way == "zeros":
            file.write_bytes(bytes(len(content)))
        else:
            os.truncate(file, len(content) // 2 if way == "cut" else 0)


_ALL = (kill, power_cut, damaged_chunks, full_disk, changed_input, frozen_client, frozen_worker, worker_left_behind)
KINDS: dict[str, Callable[[Trial], None]] = {kind.__name__.replace("_", "-"): kind for kind in _ALL}
