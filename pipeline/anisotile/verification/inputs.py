"""Compares an input with the one that a record describes, and computes a few tiles of the output again."""

import math
import random
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from anisotile import config
from anisotile.config.schema import Config, Execution
from anisotile.errors import ConfigError, Error, InputError, format_bytes, gathered_notices
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.base.reader import Request
from anisotile.formats.inputs.opening import open_request
from anisotile.formats.inputs.planes import with_output_plane
from anisotile.images.base import SIDE_IMAGES, Image, ImageInfo, Region
from anisotile.images.digests.rearranged import rearranged
from anisotile.images.digests.table import SumTable, cell_sums
from anisotile.images.grid import chunk_counts, shape_of, shifted
from anisotile.methods.base import grown
from anisotile.plan.costs import held_bytes, with_slack
from anisotile.plan.passes import unmixed_unit
from anisotile.plan.regions import Roi, roi_region, spread
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.runtime.machine import PROCESS_BYTES
from anisotile.storage.location import Damage
from anisotile.tiles.arrays import compute_region
from anisotile.verification.findings import Findings, damage_behind
from anisotile.verification.outputs import OutputImage
from anisotile.verification.scan import scan, scan_bytes
from anisotile.verification.workers import Readers

TILES = 4
_TILE_SIDES = {2: (256, 256), 3: (8, 64, 64), 4: (1, 8, 64, 64)}


@dataclass(frozen=True)
class InputImage:
    """An input, opened as the recorded run opened its own."""

    image: Image
    config: Config
    region: Region

    @classmethod
    def open(cls, request: Request, output: OutputImage, found: Findings) -> "InputImage | None":
        """None if it cannot be the input, or cannot be opened as the input was."""
        try:
            with gathered_notices():
                settings = config.load(output.record).model_copy(update={"execution": Execution(workers=1)})
        except ConfigError as error:
            found.add("record", f"its settings are not valid ({error})")
            return None
        options = settings.image
        try:
            with gathered_notices():
                # The mask and the frames are not the input, and may be gone.
                image = open_request(
                    replace(request, series=options.series), options.model_copy(update=dict.fromkeys(SIDE_IMAGES))
                )
            if isinstance(plane := output.record.get("input", {}).get("plane"), int):
                image = with_output_plane(image, plane)
            region = roi_region(image.info, Roi.of_record(output.record))
        except ConfigError as error:
            found.same_input = False
            found.notes.append(f"The recorded settings do not fit this input: {error}")
            return None
        return cls(image, settings, region)


def compare_input(
    source: InputImage, output: OutputImage, workers: Readers, found: Findings, progress: Progress | None
) -> None:
    info, noted = source.image.info, output.record.get("input", {})
    used = tuple(noted.get("shape", info.shape))
    sides = dict(zip(output.contents.axes if output.contents else "", used, strict=False))
    if math.prod(used) != math.prod(info.shape) or any(sides[a] != info.length(a) for a in sides.keys() & {"Y", "X"}):
        found.same_input = False
        found.notes.append(f"The input that was used had shape {used}, and this has {info.shape}.")
    elif "digest" in noted:
        read = scan(source.image, source.region, shape_of(source.region), workers, progress)
        if cause := read.causes.item():
            raise InputError(f"The input {info.name} cannot be compared, since a part cannot be read: {cause}.")
        found.same_input = read.digest == noted["digest"]
    elif source.image.fingerprint() == noted.get("fingerprint"):
        found.same_input = True
        found.notes.append(
            "The run record has no digest (checksum) of the input, so the input was recognised by its size, its "
            "modification time and a sample of it."
        )
    else:
        found.notes.append(
            "The run record has no digest (checksum) of the input, and this file differs in its size, its "
            "modification time or a sample of it. Only the recomputed tiles show whether it is a copy."
        )


def recompute(request: Request, source: InputImage, output: OutputImage, workers: Readers, found: Findings) -> None:
    """Compute a few tiles from the input, and compare them bit for bit."""
    options, contents = source.config.image, output.contents
    try:
        with gathered_notices():
            image = source.image
            if any(getattr(options, key) for key in SIDE_IMAGES):
                image = open_request(replace(request, series=options.series), options)
            job = resolve(image, source.config)
        info = replace(job.image.info, shape=shape_of(source.region))
        expected = _expected(output, info)
    except (Error, Damage) as error:
        found.notes.append(f"No tile was computed again: {error}")
        return
    dtype = contents.dtype if contents else output.image.info.dtype
    if isinstance(expected, SumTable):
        tile = expected.cell
    else:
        tile = spread(_TILE_SIDES[len(info.spatial_axes)], info, unmixed_unit(job.program, info))
    tile = tuple(map(min, tile, info.shape))
    size = _tile_bytes(job, tile) + scan_bytes(output.image.info)
    if size > workers.memory:
        need = format_bytes(PROCESS_BYTES + size)
        found.notes.append(f"No tile was computed again, since that takes {need} of memory. Raise --memory.")
        return
    differing = []

    def take(region: Region, same: bool | None) -> None:
        found.tiles_recomputed += same is not None
        differing.extend([region] * (same is False))

    compare = partial(_is_same, job, source.region, dtype, expected)
    workers.each(compare, _chosen_tiles(info.shape, tile), size, take)
    found.tiles_differing = len(differing)
    for region in sorted(differing, key=lambda region: [part.start for part in region]):
        found.add("pixels", "its values are not those that the input gives", 0, info.axes, region)
    if differing and output.contents and found.digest == output.record.get("digest"):
        found.notes.append(
            "The output is as it was written, so something else has changed: a map, mask or calibration frame, the "
            "input's metadata, its pixels just outside the region, or the version of anisotile."
        )


def _expected(output: OutputImage, info: ImageInfo) -> Image | SumTable:
    """The output with the axes of `info`. A lossy one has only the sums of what it was given."""
    contents, image = output.contents, output.image.with_info(replace(output.image.info, record=None))
    if output.is_lossy:
        if contents is None or (contents.axes, contents.levels[0].shape) != (info.axes, info.shape):
            raise Damage(
                "the output's compression is lossy, and its run record has no checksums to compare the tiles with."
            )
        return contents.levels[0]
    if contents:
        return rearranged(contents.view(image), info.axes, info.shape)
    if image.info.shape == info.shape and image.info.name.lower().endswith(".npy"):
        return image
    return rearranged(image, info.axes, info.shape)


def _chosen_tiles(shape: tuple[int, ...], tile: tuple[int, ...]) -> list[Region]:
    counts = chunk_counts(shape, tile)
    numbers = random.Random(0).sample(range(math.prod(counts)), min(TILES, math.prod(counts)))
    places = (zip(map(int, np.unravel_index(number, counts)), tile, shape, strict=True) for number in numbers)
    return [tuple(slice(i * size, min((i + 1) * size, length)) for i, size, length in place) for place in places]


def _tile_bytes(job: Job, tile: tuple[int, ...]) -> int:
    info, program, steps = job.image.info, job.program, range(job.program.steps)
    sides = tuple(map(max, tile, unmixed_unit(program, info)))
    halo = spread(program.halo(steps), info)
    window = shape_of(grown(tuple(slice(h, h + n) for h, n in zip(halo, sides, strict=True)), halo, info.whole))
    group = (info.channels if program.together else 1, *(window[axis] for axis in info.spatial_axes))
    values, floats = math.prod(window), info.working_dtype.itemsize
    fields = sum(
        scan_bytes(field.image.info) + 4 * values * floats for own in job.stored_fields for field in own.values()
    )
    held = held_bytes(values, info) + 3 * values * floats + program.scratch_bytes(steps, group, floats)
    return with_slack(held) + scan_bytes(info) + fields


def _is_same(job: Job, area: Region, dtype: np.dtype[Any], expected: Image | SumTable, tile: Region) -> bool | None:
    """None if the output cannot be read there."""
    pixels = compute_region(job, shifted(tile, area), dtype)
    if isinstance(expected, SumTable):
        info = replace(job.image.info, shape=expected.shape)
        return bool(cell_sums(pixels, tile, info, expected.cell) == expected.sums[expected.touched(tile)])
    try:
        stored = expected.read(tile)
    except InputError as error:
        damage_behind(error)
        return None
    return stored.astype(dtype).tobytes() == pixels.tobytes()
