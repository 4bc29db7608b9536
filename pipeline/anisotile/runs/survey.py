"""Opens each image and makes its writer, so that what is refused is refused before the work begins."""

import hashlib
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace

from anisotile.errors import Error, InputError, Notice, gathered_notices, log
from anisotile.formats.inputs.opening import FileImage, open_values
from anisotile.images.base import SIDE_IMAGES
from anisotile.images.digests.table import region_digest
from anisotile.resolve.plates import likeness
from anisotile.runs.areas import Area, pixel_roi
from anisotile.runs.disk import has_pyramid, output_bytes
from anisotile.runs.guard import ReadFiles
from anisotile.runs.items import Item, Output, blame
from anisotile.runs.notices import give_about
from anisotile.storage.threads import in_order
from anisotile.tiles.pipeline import logged

#: Opening an image over a network is all waiting.
_REMOTE_THREADS = 24
_REMARK_SECONDS = 10


def survey(outputs: Sequence[Output], area: Area | None, keep_open: bool = False) -> ReadFiles:
    """Fill in the items. An output gets an `error` if one of its images is refused."""
    pairs = [(output, item) for output in outputs for item in output.items]
    read = ReadFiles({output.source: "input" for output in outputs})

    def look(pair: tuple[Output, Item]) -> Collection[Notice] | Error:
        output, item = pair
        try:
            with gathered_notices() as notices:
                image = item.open()
                read.add("input", image, bool(item.config.image.stack))
                for key, side in image.side_images.items():
                    read.add(SIDE_IMAGES[key], side, stacked=key == "mask")
                item.image = image if keep_open and item.series is None else None
                _describe(output, item, image, area)
        except Error as error:
            return error
        return notices

    refused: dict[Output, dict[Item, Error]] = {}
    progress, found = logged("Opening the images"), in_order(look, pairs, _threads([item for _, item in pairs]))
    for count, ((output, item), outcome) in enumerate(zip(pairs, found, strict=True), 1):
        if isinstance(outcome, Error):
            refused.setdefault(output, {})[item] = outcome
        else:
            give_about(outcome, item.label if len(outputs) > 1 else None)
        progress(count, len(pairs))
    for output, errors in refused.items():
        output.error = next(iter(errors.values()))
        if output.container or len(output.items) > 1:
            blame(output.error, list(errors), len(errors) < len(output.items))
    for path in {stage.conductance.map for _, item in pairs for stage in item.config.stages}:
        # A map that cannot be opened is refused with its key, when a job is made.
        with gathered_notices(), suppress(InputError):
            if path is not None:
                read.add("conductance map", open_values(path))
    return read


def _describe(output: Output, item: Item, image: FileImage, area: Area | None) -> None:
    info = image.info
    item.roi = pixel_roi(image, area)
    writer = output.writer(item, image)
    output.sidecars = (output.container or writer).sidecars
    item.output_bytes = output_bytes(writer.info, has_pyramid(writer))
    shape = tuple(min(length, 2) if axis in info.spatial_axes else length for axis, length in enumerate(info.shape))
    item.likeness = hash((likeness(replace(info, name="", shape=shape, chunks=(), spacing=None)), item.copied))
    item.kind = item.likeness, info.shape, info.chunks, item.roi
    if output.container:
        item.stamp = _stamp(image)
        item.place = output.container.place(image) if output.container.direct else ""


def is_unchanged(items: Sequence[Item], digest_read: Callable[[Item], str] | None) -> bool:
    """Whether a container's images are as they were surveyed. Their pixels settle what their files' times cannot."""
    request = items[0].source.afresh().request

    def opened(item: Item) -> FileImage:
        with gathered_notices():
            return replace(item.source, request=request).open(item.number)

    try:
        stamps = list(in_order(lambda item: _stamp(opened(item)), items, _threads(items)))
        if any(files != item.stamp[0] for item, (files, _) in zip(items, stamps, strict=True)):
            return False
        unsure = [item for item, stamp in zip(items, stamps, strict=True) if stamp[1] is None or stamp != item.stamp]
        if digest_read is None or not unsure:
            return True
        log.info("Reading the input again, to check that it has not changed.")
        return all(region_digest(image := opened(item), item.region(image)) == digest_read(item) for item in unsure)
    except InputError:
        return False


def fingerprint_of(items: Sequence[Item]) -> str:
    """Changes when the files of any image do. It takes no pixels, or the client would read the whole input."""
    return hashlib.sha256("".join(item.stamp[0] for item in items).encode()).hexdigest()[:32]


def _stamp(image: FileImage) -> tuple[str, str | None]:
    """Hashes of its files' stamps and of their traces. The second is None if one could change with no trace."""
    files, traces, traceless = hashlib.sha256(image.fingerprint(pixels=False).encode()), hashlib.sha256(), False
    due = time.monotonic() + _REMARK_SECONDS
    # A fingerprint looks at only some of a large zarr's chunks.
    for count, state in enumerate(image.file_states(image.info.whole)):
        files.update(repr(state.stamp).encode())
        traces.update(repr(state.trace).encode())
        traceless |= state.trace is None
        if time.monotonic() > due:
            due += _REMARK_SECONDS
            log.info("Looking up the files of %s: %s so far.", image.info.name, f"{count:,}")
    return files.hexdigest(), None if traceless else traces.hexdigest()


def _threads(items: Sequence[Item]) -> int:
    return _REMOTE_THREADS if len(items) > 1 and items[0].source.request.file.remote else 1
