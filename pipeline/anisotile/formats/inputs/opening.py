"""Opening an image: the file's own description, with the user's settings laid over it."""

import math
import os
import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from anisotile.config.axes import checked_axes
from anisotile.config.schema import ImageOptions
from anisotile.errors import ConfigError, InputError, Notice, RunError, gathered_notices, notice
from anisotile.formats.assembly.containers import ImageSet
from anisotile.formats.base import gdal_names
from anisotile.formats.base.diagnosis import InternalError, reading
from anisotile.formats.base.image import FileImage, ReaderSource
from anisotile.formats.base.reader import Reader, Request
from anisotile.formats.inputs.bandstack import BandStackReader
from anisotile.formats.inputs.detect import open_reader, sidecar_record
from anisotile.formats.inputs.listing import list_inputs
from anisotile.formats.inputs.planes import PlaneSet
from anisotile.formats.inputs.stack import StackReader
from anisotile.formats.registry import stem
from anisotile.images.base import Calibration, CalibrationFrame, ImageInfo
from anisotile.images.calibration import check_frame, frame_means
from anisotile.images.georeference import Georeference
from anisotile.images.limits import check_counts
from anisotile.images.mask import RunMask, laid_over
from anisotile.images.meaning import interpreted
from anisotile.images.meaning.alpha import without_false_alpha
from anisotile.images.metadata import Metadata, held_value
from anisotile.images.series import SharedWork
from anisotile.storage.location import Location
from anisotile.storage.remote import public_name

_AS_IN_THE_FILE = ImageOptions()
_frame_means: dict[tuple[str, str, str], tuple[float, ...]] = {}


def open_image(path: str, options: ImageOptions = _AS_IN_THE_FILE, memory: int | None = None) -> FileImage:
    """Open a file, folder or URL, and give the notices that it calls for.

    `memory` is the budget in bytes for an image that must be decoded whole; by default, the machine's memory.
    """
    return open_request(request_for(path, options, memory), options)


def open_image_set(path: str, options: ImageOptions, memory: int | None = None) -> ImageSet:
    """The images of one file, or the planes of a stack. Nothing is read yet."""
    request = replace(request_for(path, options, memory), shared=SharedWork(), attached=not options.stack)
    return (PlaneSet if options.stack else ImageSet)(request, options, open_request)


def request_for(path: str, options: ImageOptions, memory: int | None) -> Request:
    if memory is None:
        import psutil

        memory = psutil.virtual_memory().total
    path, series = os.fspath(path), options.series
    request = Request(Location(path), public_name(path), series, memory)
    if not gdal_names.is_gdal_name(path):
        return request
    name = gdal_names.parse(path)
    request = replace(request, file=Location(name.file))
    if name.is_plain or (name.variable and series in (None, name.variable)):
        return replace(request, name=public_name(name.file), series=name.variable or series)
    return replace(request, gdal_name=name)


def open_request(request: Request, options: ImageOptions) -> FileImage:
    as_stored = request.as_stored or isinstance(options.series, str | tuple)
    request = replace(request, as_stored=as_stored, as_intensity=True)
    image = _open_described(request, options)
    meta = image.meta
    assert meta
    if options.mask:
        # A NetCDF mask must have its rows in the image's order.
        south_up = meta.geo.transform[4] > 0 if meta.geo and meta.geo.transform else "dataset" in meta.native
        image = image.with_run_mask(open_mask(options.mask, image.info, meta.geo, request.memory, south_up))
    image = image.with_calibration(open_calibration(options, image.info, request.as_stored))
    return image.with_info(interpreted(image, meta, options))


def open_values(path: str, options: ImageOptions = _AS_IN_THE_FILE) -> FileImage:
    """Open an image that will not be denoised, so that it does not matter what its samples mean."""
    return _open_described(request_for(path, options, None), options)


def open_stored(request: Request) -> FileImage:
    """Open an output in order to verify it. No pixel is read, and no notice is given."""
    with gathered_notices():
        return _open_described(request, _AS_IN_THE_FILE)


def open_mask(
    path: str, info: ImageInfo, geo: Georeference | None, memory: int | None = None, as_stored: bool = False
) -> RunMask:
    """The mask for the image that `info` and `geo` describe. The files of a folder or glob are its planes."""
    try:
        options = ImageOptions(nodata="none", stack="T" if list_inputs(path) else None)
        # What is said of its axes and spacing would be beside the point.
        with gathered_notices():
            mask = _open_described(
                replace(request_for(path, options, memory), as_mask=True, as_stored=as_stored), options
            )
    except InputError as error:
        raise InputError(f"image.mask: {error}") from None
    if len(mask.series.numbers("all")) > 1 and not gdal_names.is_gdal_name(path):
        notice(
            "mask-series",
            f"image.mask: {mask.info.name} holds several images, and {mask.series.label(mask.info.series)} is used.",
        )
    assert mask.meta
    return laid_over(mask, mask.meta, info, geo)


def open_calibration(options: ImageOptions, info: ImageInfo, as_stored: bool = False) -> Calibration | None:
    """The frames that the options name, for the image that `info` describes."""

    def frame(key: str, path: str | None) -> CalibrationFrame | None:
        if path is None:
            return None
        try:
            with gathered_notices():
                image = _open_described(
                    replace(request_for(path, _AS_IN_THE_FILE, None), as_stored=as_stored), _AS_IN_THE_FILE
                )
            check_frame(key, image.info, info)
            # The files of a folder, and the fields of a plate, have the same frames.
            if (known := (key, path, image.fingerprint())) not in _frame_means:
                _frame_means[known] = frame_means(key, image)
        except InputError as error:
            raise InputError(f"image.{key}: {error}") from None
        return CalibrationFrame(image, _frame_means[known], positive=key == "flat")

    return (
        Calibration(frame("dark", options.dark), frame("flat", options.flat)) if options.dark or options.flat else None
    )


def _open_described(request: Request, options: ImageOptions) -> FileImage:
    source = _open_source(request, options)
    reader = source.reader
    with reading(reader.name):
        reader.verify()
        source.opened = reader.opened_states
    info = _with_axes(without_false_alpha(reader.info, options.alpha), options.axes)
    check_counts(info)
    meta = replace(reader.meta, nodata=_nodata_text(reader.meta, options, info), file_stem=stem(info.name))
    if options.stack and "dataset" in meta.native:
        # A stack is not the variable that its first plane is, and its bands are other variables.
        stale = ("dataset", "zarr") if options.stack == "C" else ("dataset",)
        meta.native = {kind: value for kind, value in meta.native.items() if kind not in stale}
    if len(meta.channels) != info.channels:
        meta.channels = ()
    if info.channels != reader.info.channels:
        meta.flags = frozenset(range(info.channels) if len(meta.flags) == reader.info.channels else ())
    if meta.rgb is None:
        meta.rgb = info.length("S") == 3 and info.dtype.name in ("uint8", "uint16")
    spacing, remarks = _spacing(meta, info)
    info = replace(
        info,
        series=reader.series_number,
        spacing=spacing,
        unit=meta.unit if spacing else None,
        nodata=_nodata_value(meta.nodata, info, meta.loose_nodata),
        loose_nodata=meta.loose_nodata and options.nodata is None and info.dtype.kind == "f",
        other_nodata=meta.other_nodata if options.nodata is None else (),
        valid_range=meta.valid_range if options.nodata is None else None,
        has_mask=info.has_mask or info.alpha is not None,
        record=_record(reader),
        spectral=meta.has_bands or (meta.rgb and info.may_be_picture),
    )
    for one in reader.notices + ([] if options.spacing else remarks):
        one.give()
    if not options.axes and info.length("Q") > 1:
        last = max(axis for axis, letter in enumerate(info.axes) if letter == "Q" and info.shape[axis] > 1)
        volume = f"{info.axes[:last]}Z{info.axes[last + 1 :]}"
        advice = "" if "Z" in info.axes else f" If they are the slices of a Z stack, use --set image.axes={volume}."
        notice(
            "unknown-stack-axis",
            f"{info.name} does not say what its stack axis is (depth, time or channels), so its {info.length('Q')} "
            f"planes are denoised separately.{advice}",
        )
    return FileImage(source, info, meta)


def read_record(path: str) -> dict[str, Any] | None:
    """The run record of an output, which for a container is that of the whole; None for any other image."""
    reader = _open_source(request_for(path, _AS_IN_THE_FILE, 2**62), _AS_IN_THE_FILE).reader
    return reader.container_record or _record(reader)


def _record(reader: Reader) -> dict[str, Any] | None:
    return reader.info.record if reader.holds_record else sidecar_record(reader.file)


def _open_source(request: Request, options: ImageOptions) -> ReaderSource:
    source = ReaderSource(request, partial(_open_reader_or_stack, options.stack, options.nodata), uuid.uuid4().hex)
    try:
        source.reader  # noqa: B018
    except InternalError:
        raise
    except RunError as error:
        raise InputError(str(error)) from error
    return source


def _open_reader_or_stack(stack: str | None, nodata: float | str | None, request: Request) -> Reader:
    if stack == "C":
        return BandStackReader(request)
    return StackReader(request, stack, nodata) if stack else open_reader(request)


def _with_axes(info: ImageInfo, axes: str | None) -> ImageInfo:
    if axes is not None:
        given, axes = axes, checked_axes(axes)
        if len(axes) != len(info.shape):
            raise ConfigError(
                f"image.axes is {given}, but {info.name} has {len(info.shape)} axes, of shape {info.shape}, "
                f"read as {info.axes}. Give one letter for each."
            )
        before, info = info, replace(info, axes=axes)
        if before.channel_axes != info.channel_axes:
            info = replace(info, alpha=None)
    if info.alpha is not None and sum(info.shape[axis] > 1 for axis in info.channel_axes) != 1:
        notice(
            "alpha-of-each-channel",
            f"Each channel of {info.name} has its own alpha (transparency), which is denoised as if it were data.",
        )
        info = replace(info, alpha=None)
    return info


def _nodata_text(meta: Metadata, options: ImageOptions, info: ImageInfo) -> str | None:
    given = options.nodata
    if given is None:
        return meta.nodata
    if given == "none":
        return None
    if held_value(given, info.dtype) is None and not (info.dtype.kind == "f" and not math.isfinite(given)):
        raise ConfigError(
            f"image.nodata is {given}, which no pixel of {info.name} can equal: its type is {info.dtype}. "
            "Give a value of that type, or none."
        )
    return repr(given if info.dtype.kind == "f" else int(given))


def _nodata_value(text: str | None, info: ImageInfo, as_gdal: bool) -> float | None:
    if text is None:
        return None
    try:
        # An int keeps all the digits of a 64-bit value.
        number = int(text) if text.lstrip("-").isdecimal() and len(text) < 22 else float(text.replace(",", "."))
    except ValueError:
        notice(
            "bad-nodata",
            f"The nodata value of {info.name}, {text!r}, is not a number and is ignored. "
            "Give the right one with --set image.nodata=VALUE.",
        )
        return None
    if info.dtype == np.float32 and math.isclose(abs(number), np.finfo(np.float32).max.item(), rel_tol=2e-6):
        # Programs print the largest float32 with too few digits, and GDAL reads it back as meant.
        return math.copysign(np.finfo(np.float32).max.item(), number)
    if as_gdal and info.dtype.kind in "iu" and np.iinfo(info.dtype).min <= number <= np.iinfo(info.dtype).max:
        return math.trunc(number)
    return held_value(number, info.dtype)


def _spacing(meta: Metadata, info: ImageInfo) -> tuple[tuple[float, ...] | None, list[Notice]]:
    """The spacing, and notices about what had to be assumed."""
    letters = [info.axes[axis] for axis in info.spatial_axes]
    aspect = meta.geo and meta.geo.ground_aspect(info.length("Y"), info.length("X"))
    if aspect and not 0.8 <= aspect <= 1.25:
        text = (
            f"The pixels of {info.name} are in degrees and are treated as square, but on the ground they are "
            f"{aspect:.3g} times as tall as wide. To smooth evenly on the ground, use --set "
            f'"image.spacing=[{max(aspect, 1):.3g}, {max(1 / aspect, 1):.3g}]".'
        )
        return None, [Notice("pixels-in-degrees", text)]
    known = [meta.scale[letter] for letter in letters if letter in meta.scale]
    if not {"Y", "X"} & set(meta.scale):
        return None, []
    missing = " and ".join(letter for letter in letters if letter not in meta.scale)
    listed = ", ".join(f"{meta.scale[letter]:g}" if letter in meta.scale else letter for letter in letters)
    remark = (
        f"{info.name} gives no pixel size along {missing}, so it is taken to equal the finest one given. "
        f'If it differs, put the size in place of {missing} in --set "image.spacing=[{listed}]".'
    )
    spacing = tuple(meta.scale.get(letter, min(known)) for letter in letters)
    return spacing, [Notice("missing-pixel-size", remark)] if missing else []
