"""The checks that keep a run from replacing what it should not, or from starting what it cannot finish."""

import errno
import os
from typing import Any

from anisotile.errors import ConfigError, InputError, format_bytes
from anisotile.formats.assembly.containers import Container
from anisotile.formats.base.writer import Writer
from anisotile.plan.files import Plan
from anisotile.resolve.job import Job
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.runtime.pool import WorkerPool
from anisotile.state.identity import difference
from anisotile.state.resume import record_of
from anisotile.state.workdir import WorkFolder, is_other_folder

_DENIED = (errno.EACCES, errno.EPERM, errno.EROFS)
#: A disk does not take the name. One that was formatted for Windows takes no colon, and a Mac's takes only UTF-8.
_BAD_NAME = (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ)
#: What the system says of a path that could never be written. Object stores give no number.
BAD_PLACE = (None, *_DENIED, *_BAD_NAME, errno.ENOTDIR, errno.ENOENT, errno.EEXIST, errno.ELOOP)


class MemoryRefusal(ConfigError):
    """The work needs more memory than there is."""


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
            raise InputError(
                f"{sidecar} is a folder, and the run needs that name for a file beside the output. "
                "Choose another output."
            )
        # The record of an output that has been deleted is of use to nobody.
        if not overwrite and b'"settings_digest"' not in (sidecar.read_if_present() or b'"settings_digest"'):
            raise InputError(f"{sidecar} exists. Use --overwrite to replace it, or choose another output.")


def check_assembly(writer: Writer | Container, budget: int) -> None:
    """`budget` is this process's memory."""
    if writer.finish_bytes() and (needed := PROCESS_BYTES + writer.finish_bytes()) > budget:
        remedy = "write an .ome.zarr" if isinstance(writer, Container) else "write a .zarr"
        # Under what the program itself takes, no other format would fit either.
        remedy = f", or {remedy}" * (budget > PROCESS_BYTES)
        raise MemoryRefusal(
            f"Writing this format needs {format_bytes(needed)} of memory, but execution.memory allows "
            f"{format_bytes(budget)}. Raise it with --memory{remedy}."
        )


def check_memory(job: Job, plan: Plan, writer: Writer, budget: int, resuming: bool = False) -> None:
    """Refuse a plan that needs more memory than there is."""
    check_assembly(writer, budget)
    if plan.fits:
        return
    remedies = ["Raise it with --memory, or give a cluster's workers more"]
    if resuming:
        remedies.append("start again with --overwrite, which lets the work be divided into smaller parts")
    else:
        remedies += [f"lower tiling.{key}" for key, value in job.config.tiling if value != "auto"]
        remedies += ["use a -tensor preset, such as -c denoise-tensor"] * any(
            not stage.method.iterated for stage in job.program.stages
        )
        remedies += ["add --set image.channels=independent"] * job.program.together
    raise MemoryRefusal(
        f"Even with the smallest tiles, the run needs {format_bytes(plan.process_bytes)} of memory in a process "
        f"({format_bytes(PROCESS_BYTES)} of it for Python and the compiler), but execution.memory allows "
        f"{format_bytes(plan.machine.memory)}. {', or '.join(remedies)}."
    )


def check_work_dir(plan: Plan, folder: WorkFolder, pool: WorkerPool) -> None:
    needed = folder.output.remote and (not folder.direct or len(plan.passes) > 1 or plan.copy)
    if needed and pool.execution.work_dir is None and not pool.is_local:
        raise ConfigError(
            f"This run needs a place for temporary files, and the remote output {folder.output} has none. "
            "Set execution.work_dir to a folder or URL that every worker sees."
        )
