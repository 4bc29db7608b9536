"""The checks that keep a run from harming anything, or from starting what it cannot finish."""

import errno
import fnmatch
import os
import shutil
import zlib
from collections import Counter
from math import prod
from typing import Any

import numpy as np

from anisotile import images
from anisotile.errors import ConfigError, InputError, notice
from anisotile.execute.folder import WorkFolder, is_other_folder
from anisotile.execute.places import Place
from anisotile.execute.record import difference
from anisotile.images.base import Image, Region
from anisotile.images.grid import shape_of
from anisotile.images.output import Writer
from anisotile.plan.files import Plan
from anisotile.plan.regions import spread
from anisotile.resolve.job import Job

#: What the system says of a path that could never be written. Object stores give no number.
BAD_PLACE = (
    None,
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOTDIR,
    errno.ENOENT,
    errno.EEXIST,
    errno.ENAMETOOLONG,
    errno.ELOOP,
)
_UNCOMPRESSED = (".npy", ".mrc", ".ppm", ".pgm")
#: How much smaller than the input's pixels the output may turn out, with its noise gone.
_BEST_SHRINKAGE = 0.25
_BEST_JPEG_SHRINKAGE = 0.02


def in_words(size: float) -> str:
    unit, name = next(pair for pair in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (0, "kB")) if size >= pair[0])
    return f"{size / (unit or 1e3):.4g} {name}"


def check_apart(job: Job, folder: WorkFolder) -> None:
    """Refuse to write over, inside or round anything that the run reads."""
    sources = [("input", job.image), *(("conductance map", one.image) for one in job.maps if one)]
    output = folder.output
    for role, image in sources:
        for source in _files_of(image, image is job.image and bool(job.config.image.stack), output):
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


def _files_of(image: Image, stacked: bool, output: Place) -> list[Place]:
    source = Place.of(image.info.name)
    # An output that the pattern matches would become a plane of its own input.
    if stacked and fnmatch.fnmatchcase(output.url, source.url) and output.url.count("/") == source.url.count("/"):
        return [output]
    return [source, *map(Place.of, image.parts())]


def _inside(inner: Place, outer: Place) -> bool:
    if inner.remote or outer.remote:
        return f"{inner}/".startswith(f"{outer}/")
    if not os.path.exists(outer.url):
        return f"{inner.url}{os.sep}".startswith(f"{outer.url}{os.sep}")
    # By identity and not by name, for hard links, bind mounts and disks that ignore letter case.
    identity = os.stat(outer.url)
    return any(
        os.path.exists(folder) and os.path.samestat(os.stat(folder), identity)
        for path in {inner.url, os.path.realpath(inner.url)}
        for folder in _upwards(path)
    )


def _upwards(path: str) -> list[str]:
    parent = os.path.dirname(path)
    return [path] if parent == path else [path, *_upwards(parent)]


def record_of(output: Place) -> dict[str, Any] | None:
    try:
        return images.read_record(output.url) if output.exists() else None
    except InputError:
        return None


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
        if not output.remote and os.path.ismount(output.url):
            raise InputError(f"{output} is a mount point, which cannot be replaced. Name an output inside it.")
        if is_other_folder(output):
            raise InputError(f"{output} is a folder that is not an image, and is never deleted. Choose another output.")
        if not overwrite:
            raise InputError(f"{output} exists{why}. Use --overwrite to replace it, or choose another output.")
    for sidecar in (output + suffix for suffix in folder.sidecars):
        if not sidecar.remote and os.path.isdir(sidecar.url):
            raise InputError(f"{sidecar} is a folder, and the run needs that name. Choose another output.")
        # The record of an output that has been deleted is of use to nobody.
        if not overwrite and b'"settings_digest"' not in (sidecar.read() or b'"settings_digest"'):
            raise InputError(f"{sidecar} exists. Use --overwrite to replace it, or choose another output.")


def scratch_bytes(job: Job, plan: Plan) -> int:
    """The most that the source's copy and the passes take at one time, uncompressed."""
    info = job.image.info
    kept = sum(prod(shape_of(one.area)) for one in plan.passes[:-1][:2]) * info.working_dtype.itemsize
    return kept + (prod(shape_of(plan.copy.area)) * info.dtype.itemsize if plan.copy else 0)


def output_bytes(writer: Writer, pyramid: bool) -> int:
    return prod(writer.info.shape) * writer.info.dtype.itemsize * (4 if pyramid else 3) // 3


def check_disk(job: Job, plan: Plan, writer: Writer, pyramid: bool, folder: WorkFolder) -> None:
    """Refuse a run that cannot fit however well it compresses, and warn of one that may not."""
    write, size = job.config.write, output_bytes(writer, pyramid)
    scratch = folder.work_dir or folder.home
    raw = not writer.direct and (write.compression == "none" or folder.output.name.lower().endswith(_UNCOMPRESSED))
    needs: list[tuple[Place, int, float | None]] = [
        (scratch, scratch_bytes(job, plan) + (0 if writer.direct else size), _BEST_SHRINKAGE)
    ]
    if not folder.in_place:
        lossy = write.compression == "jpeg" or folder.output.name.lower().endswith((".jpg", ".jpeg"))
        shrinkage = None if raw else _BEST_JPEG_SHRINKAGE if lossy else _BEST_SHRINKAGE
        needs.append((scratch if folder.output.remote else folder.home, size, shrinkage))
    disks: dict[int, str] = {}
    most, fixed, shrinking = Counter[int](), Counter[int](), Counter[int]()
    for place, size, shrinkage in needs:
        if not place.remote:
            path = next(filter(os.path.exists, _upwards(place.url)))
            disk = os.stat(path).st_dev
            disks[disk] = os.path.dirname(path) if path == folder.home.url else path
            most[disk] += size
            (fixed if shrinkage is None else shrinking)[disk] += int(size * (shrinkage or 1))
    for disk, path in disks.items():
        free = shutil.disk_usage(path).free
        if most[disk] <= free:
            continue
        facts = f"The run needs up to {in_words(most[disk])} in {path}, where {in_words(free)} are free."
        if fixed[disk] + shrinking[disk] * _compressed_share(job.image, plan.passes[-1].area) > free:
            raise ConfigError(f"{facts} Make room, or put the output or execution.work_dir on another disk.")
        notice(f"{facts} Compression may be enough; if the disk fills, make room and run it again.")


def _compressed_share(image: Image, area: Region) -> float:
    """What is left of a few windows when they are compressed. Nothing is left of a constant one."""
    rng, info = np.random.default_rng(0), image.info
    sides = spread([1] * (len(info.spatial_axes) - 2) + [128, 128], info, [1] * len(area))
    shares = []
    for _ in range(12):
        starts = [int(rng.integers(p.start, max(p.stop - n, p.start) + 1)) for p, n in zip(area, sides, strict=True)]
        window = tuple(slice(a, min(a + n, p.stop)) for a, n, p in zip(starts, sides, area, strict=True))
        planes = np.ascontiguousarray(image.read(window)).view(np.uint8).reshape(-1, info.dtype.itemsize).T
        varies = (planes != planes[:, :1]).any()
        shares.append(min(len(zlib.compress(planes.tobytes(), 1)) / planes.size, 1) if varies else 0)
    return float(np.mean(shares))
