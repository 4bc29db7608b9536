"""The disk space that a run takes, and whether there is that much."""

import os
import shutil
import zlib
from collections import Counter
from math import prod

import numpy as np

from anisotile.config.schema import Write
from anisotile.errors import ConfigError, format_bytes, notice
from anisotile.formats.base.writer import Writer
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import sample_windows, shape_of, shifted
from anisotile.images.pyramid import level_shapes
from anisotile.plan.files import Plan
from anisotile.resolve.job import Job
from anisotile.state.workdir import WorkFolder
from anisotile.storage.location import Location
from anisotile.storage.paths import nearest_existing

_UNCOMPRESSED = (".npy", ".mrc", ".ppm", ".pgm")
#: How much smaller than the input's pixels the output may turn out, with its noise gone.
_BEST_SHRINKAGE = 0.25
_BEST_JPEG_SHRINKAGE = 0.02
#: How much larger LZW can make noise.
_LZW_GROWTH = 1.4
#: The least that a file or a folder takes.
_BLOCK_BYTES = 4096
#: No format's pyramid goes on past a level that fits a square of this side.
_TOP_SIDE = 256


def has_pyramid(writer: Writer) -> bool:
    return len(writer.levels("unused", writer.preferred_chunks())) > 1


def output_bytes(info: ImageInfo, pyramid: bool) -> int:
    """What an output's levels take as a zarr, uncompressed. Each plane has a file, and folders above it."""
    shapes = level_shapes(info, _TOP_SIDE) if pyramid else [info.shape]
    planes = prod(info.length(letter) for letter in "TCQ")
    return sum(prod(shape) * info.dtype.itemsize + (planes - 1) * len(shape) * _BLOCK_BYTES for shape in shapes)


def disk_figures(write: Write, plain: int, with_pyramid: int, scratch: int) -> dict[str, int]:
    """The most that a run takes at one time: into a plain zarr, and into any format that these settings allow.

    `plain` and `with_pyramid` are the `output_bytes`, and `scratch` is what the passes and the input's copy take.
    """
    levels = plain if write.pyramid is False else with_pyramid
    encoded = int(levels * _LZW_GROWTH) if write.compression == "lzw" else levels
    # A TIFF's compressed pieces lie beside the levels, and then beside the file. GDAL makes a COG from such a file.
    staged = 2 * levels + encoded if write.cog else 2 * encoded
    return {"disk_bytes": scratch + staged, "zarr_disk_bytes": scratch + plain}


def check_disk(job: Job, plan: Plan, writer: Writer, size: int, folder: WorkFolder) -> None:
    """Refuse a run that cannot fit however well it compresses, and warn of one that may not.

    `size` is the `output_bytes` of the image, or their sum for a container in which it is the largest.
    """
    write = job.config.write
    scratch = folder.work_dir or folder.home
    raw = not writer.direct and (write.compression == "none" or folder.output.name.lower().endswith(_UNCOMPRESSED))
    needs: list[tuple[list[Location], int, float | None]] = [
        ([scratch], plan.scratch_bytes(job.image.info), _BEST_SHRINKAGE),
        # A COG is made from uncompressed pieces, by way of an uncompressed file.
        ([scratch], 0 if writer.direct else size, None if write.cog else _BEST_SHRINKAGE),
    ]
    if not folder.in_place:
        lossy = write.compression == "jpeg" or folder.output.name.lower().endswith((".jpg", ".jpeg"))
        shrinkage = None if raw else _BEST_JPEG_SHRINKAGE if lossy else _BEST_SHRINKAGE
        assembly = scratch if folder.output.remote else folder.home
        # Encoded chunks lie beside the levels until the file takes the levels' room.
        needs.append(([assembly] + [scratch] * bool(writer.encoding_bytes and not writer.direct), size, shrinkage))
        needs.append(([assembly], size if write.cog else 0, None))
    disks: dict[int, str] = {}
    most, fixed, shrinking = Counter[int](), Counter[int](), Counter[int]()
    for places, size, shrinkage in needs:
        paths = [nearest_existing(place.path) for place in places if not place.remote]
        for disk, path in {os.stat(path).st_dev: path for path in paths}.items():
            disks[disk] = os.path.dirname(path) if path == folder.home.path else path
            most[disk] += size
            (fixed if shrinkage is None else shrinking)[disk] += int(size * (shrinkage or 1))
    for disk, path in disks.items():
        free = shutil.disk_usage(path).free
        if most[disk] <= free:
            continue
        facts = f"The run needs up to {format_bytes(most[disk])} in {path}, where {format_bytes(free)} are free."
        if fixed[disk] + shrinking[disk] * _compressed_share(job.image, plan.passes[-1].area) > free:
            raise ConfigError(
                f"{facts} Make room, or put the output on another disk. "
                "--set execution.work_dir=FOLDER moves only the temporary files."
            )
        notice(
            "low-disk",
            f"{facts} It may fit once it is compressed. If the disk fills, make room and run the same command again.",
        )


def _compressed_share(image: Image, area: Region) -> float:
    """What is left of a few windows when they are compressed. Nothing is left of a constant one."""
    info, shares = image.info, []
    for window in sample_windows(shape_of(area), info.axes, 12, 128):
        planes = (
            np.ascontiguousarray(image.read(shifted(window, area))).view(np.uint8).reshape(-1, info.dtype.itemsize).T
        )
        varies = (planes != planes[:, :1]).any()
        shares.append(min(len(zlib.compress(planes.tobytes(), 1)) / planes.size, 1) if varies else 0)
    return float(np.mean(shares))
