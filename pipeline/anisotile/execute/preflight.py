"""The checks that keep a run from harming anything, or from starting what it cannot finish."""

import errno
import fnmatch
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from anisotile.errors import ConfigError, InputError, format_bytes
from anisotile.execute.executors import is_local
from anisotile.execute.state.identity import difference
from anisotile.execute.state.resume import record_of
from anisotile.execute.state.workdir import WorkFolder, is_other_folder
from anisotile.formats.base.writer import Writer
from anisotile.images.base import Image
from anisotile.plan.files import Plan
from anisotile.resolve.job import Job
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.storage.location import Location

_DENIED = (errno.EACCES, errno.EPERM, errno.EROFS)
#: What the system says of a path that could never be written. Object stores give no number.
BAD_PLACE = (None, *_DENIED, errno.ENOTDIR, errno.ENOENT, errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP)


def check_apart(job: Job, folder: WorkFolder, parts: Iterable[str] = ()) -> None:
    """Refuse to write over, inside or round anything that the run reads. `parts` are further files of the input."""
    sources = [("input", job.image), *(("conductance map", one.image) for one in job.maps if one)]
    sources += [("mask", job.image.run_mask.image)] if job.image.run_mask else []
    output = folder.output
    for role, image in sources:
        stacked = role == "mask" or (role == "input" and bool(job.config.image.stack))
        further = map(Location.resolved, parts if role == "input" else ())
        for source in (*_files_of(image, stacked, output), *further):
            for target in (output, folder.home, *(output + suffix for suffix in folder.sidecars)):
                for inner, outer, verb in ((target, source, "is, or lies inside,"), (source, target, "holds")):
                    if _inside(inner, outer):
                        raise InputError(
                            f"{target} {verb} the {role} {source}, which is never written to. Choose another output."
                        )
            if folder.work_dir and _inside(folder.work_dir, source):
                raise ConfigError(f"execution.work_dir lies inside the {role} {source}. Choose another folder.")
    if folder.work_dir and _inside(folder.work_dir, output):
        raise ConfigError(f"execution.work_dir lies inside the output {output}. Choose another folder.")


def _files_of(image: Image, stacked: bool, output: Location) -> list[Location]:
    source = Location.resolved(image.info.name)
    # An output that the pattern matches would become a plane of its own input.
    if stacked and fnmatch.fnmatchcase(output.path, source.path) and output.path.count("/") == source.path.count("/"):
        return [output]
    return [source, *map(Location.resolved, image.parts())]


def _inside(inner: Location, outer: Location) -> bool:
    if inner.remote or outer.remote:
        return f"{inner}/".startswith(f"{outer}/")
    if not os.path.exists(outer.path):
        return f"{inner.path}{os.sep}".startswith(f"{outer.path}{os.sep}")
    # By identity and not by name, for hard links, bind mounts and disks that ignore letter case.
    identity = os.stat(outer.path)
    return any(
        os.path.exists(folder) and os.path.samestat(os.stat(folder), identity)
        for path in {inner.path, os.path.realpath(inner.path)}
        for folder in (Path(path), *Path(path).parents)
    )


def check_replaceable(folder: WorkFolder, record: dict[str, Any], overwrite: bool) -> None:
    """Refuse unless whatever has the output's name may go."""
    output = folder.output
    if output.exists():
        earlier = record_of(output)
        changed = earlier and not overwrite and difference(earlier, record)
        why = f", and since it was made {changed}" if changed else ""
        if folder.in_place:
            raise InputError(
                f"{output} exists{why}. A remote zarr cannot be replaced safely: delete it, or choose another output."
            )
        if not output.remote and os.path.ismount(output.path):
            raise InputError(f"{output} is a mount point, which cannot be replaced. Name an output inside it.")
        if is_other_folder(output):
            raise InputError(f"{output} is a folder that is not an image, and is never deleted. Choose another output.")
        if not overwrite:
            raise InputError(f"{output} exists{why}. Use --overwrite to replace it, or choose another output.")
    for sidecar in (output + suffix for suffix in folder.sidecars):
        if not sidecar.remote and os.path.isdir(sidecar.path):
            raise InputError(f"{sidecar} is a folder, and the run needs that name. Choose another output.")
        # The record of an output that has been deleted is of use to nobody.
        if not overwrite and b'"settings_digest"' not in (sidecar.read_if_present() or b'"settings_digest"'):
            raise InputError(f"{sidecar} exists. Use --overwrite to replace it, or choose another output.")


def check_memory(job: Job, plan: Plan, writer: Writer, budget: int, resuming: bool = False) -> None:
    """Refuse a plan that needs more memory than there is. `budget` is this process's."""
    finishing = PROCESS_BYTES + writer.finish_bytes()
    if finishing > budget and writer.finish_bytes():
        raise ConfigError(
            f"Writing this format needs {format_bytes(finishing)} of memory, but execution.memory allows "
            f"{format_bytes(budget)}. Raise it with --memory, or write a .zarr."
        )
    if plan.fits:
        return
    remedies = ["Raise it with --memory, or give a cluster's workers more"]
    if resuming:
        remedies.append("start again with --overwrite, which lets the chunks and passes be chosen anew")
    else:
        remedies += [f"lower tiling.{key}" for key, value in job.config.tiling if value != "auto"]
        remedies += ["use a -tensor preset"] * any(not stage.method.iterated for stage in job.program.stages)
        remedies += ["set image.channels to independent"] * job.program.together
    raise ConfigError(
        f"The smallest plan needs {format_bytes(plan.process_bytes)} of memory in a process "
        f"({format_bytes(PROCESS_BYTES)} of it for Python and the compiler), but execution.memory allows "
        f"{format_bytes(plan.machine.memory)}. {', or '.join(remedies)}."
    )


def check_work_dir(job: Job, plan: Plan, folder: WorkFolder) -> None:
    needed = folder.output.remote and (not folder.direct or len(plan.passes) > 1 or plan.copy)
    if needed and job.config.execution.work_dir is None and not is_local(job.config.execution):
        raise ConfigError(
            f"This run keeps passes or staged tiles, and with the remote output {folder.output} it has "
            "no place for them. Set execution.work_dir to a folder or URL that every worker sees."
        )
