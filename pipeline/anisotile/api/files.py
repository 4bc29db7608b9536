"""Plans and describes files."""

import math
from typing import Any

from anisotile import formats, storage
from anisotile.config.schema import Config, ImageOptions
from anisotile.errors import InputError, RunError, notice
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Image, ImageInfo
from anisotile.images.bbox import bounds
from anisotile.images.series import SeriesList, is_several
from anisotile.resolve import resolve
from anisotile.resolve.copying import refuse_flags
from anisotile.runs.areas import Area, pixel_roi
from anisotile.runs.listing import chosen_images, listed_files, lone_item, series_items
from anisotile.runs.notices import first_of_each_code
from anisotile.runs.planning import describe_plan, describe_series_plan


def raise_failures(summary: dict[str, Any]) -> None:
    if failed := summary.get("failed"):
        lines = "".join(f"\n  {_failure_name(failure)}: {failure['error']}" for failure in failed)
        kind = InputError if all(failure["refused"] for failure in failed) else RunError
        raise kind(f"{len(failed)} of {len(failed) + len(summary['files'])} images failed:{lines}")


def _failure_name(failure: dict[str, Any]) -> str:
    return f"{failure['input']}, series {failure['series']}" if "series" in failure else str(failure["input"])


def plan_file(source: str, config: Config, area: Area | None) -> dict[str, Any]:
    chosen = chosen_images(first_path(source, config), config) if config.image.series else None
    if chosen and len(chosen[1]) > 1:
        with first_of_each_code():
            job, plan = describe_series_plan(series_items(*chosen, config), area)
    else:
        image = open_first(source, config)
        roi = pixel_roi(image, area)
        job = resolve(image, config)
        plan = describe_plan(job, roi=roi)
    return {**_facts(job.image.info), **plan, "findings": list(job.findings), "config": job.config.plain()}


def describe_file(path: str, options: ImageOptions | None = None) -> dict[str, Any]:
    """With no image chosen, the record of a container is that of the whole."""
    options = options or ImageOptions()
    image = formats.open_image(path, options)
    whole = options.series is None or is_several(options.series)
    record = (image.container_record if whole else None) or image.info.record
    series = {"series": image.info.series, "images": _listed_images(image.series)}
    return {**_facts(image.info), **_bands_and_bounds(image), **series, "record": record}


def _bands_and_bounds(image: FileImage) -> dict[str, Any]:
    """What `image.bands` and `--bbox` take."""
    info, meta = image.info, image.meta
    assert meta
    transform = meta.geo and meta.geo.invertible_transform
    return {
        "bands": [channel.name for channel in meta.channels],
        "bounds": transform and list(bounds(transform, info.length("Y"), info.length("X"))),
    }


def open_first(source: str, config: Config) -> Image:
    """The image, or the first of a folder's or glob's."""
    image = lone_item(path := first_path(source, config), config).open()
    if path == source:
        refuse_flags(image.info, config)
    return image


def first_path(source: str, config: Config) -> str:
    if paths := listed_files(source, config):
        notice(
            "first-of-several",
            f"{storage.public_name(source)} holds {len(paths)} images. Only the first is shown here.",
        )
    return paths[0] if paths else source


def _listed_images(series: SeriesList) -> list[dict[str, Any]]:
    """What `info` says of a file's images. A file of one has none to choose from."""
    rows = zip(series.names, series.details, strict=True) if len(series) > 1 else ()
    return [{"number": number, "name": name, "details": details} for number, (name, details) in enumerate(rows)]


def _facts(info: ImageInfo) -> dict[str, Any]:
    nodata = info.nodata
    return {
        "input": info.name,
        "shape": list(info.shape),
        "axes": info.axes,
        "dtype": info.dtype.name,
        "spacing": info.spacing and list(info.spacing),
        "unit": info.unit,
        # JSON has no NaN.
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "masked": info.has_mask,
        "copied_bands": sorted(info.copied),
    }
