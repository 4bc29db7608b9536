"""Runs, plans and describes files."""

import math
import time
from functools import partial
from typing import Any

from anisotile import compat, execute, formats, storage
from anisotile.api.areas import Area, pixel_roi
from anisotile.api.batch import named, one_notice_of_each_kind, paired, run_batch
from anisotile.api.netcdf import open_input, with_dataset_decided
from anisotile.api.series import FIELD, chosen_images, file_names, listed_images, run_series
from anisotile.config.schema import Config, ImageOptions
from anisotile.errors import InputError, RunError, notice
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Image, ImageInfo
from anisotile.images.bbox import bounds
from anisotile.images.series import is_several
from anisotile.resolve import resolve
from anisotile.resolve.copying import refuse_flags
from anisotile.resolve.job import Job
from anisotile.resolve.rounding import notice_rounding
from anisotile.series.planning import describe_series_plan


def run_files(
    source: str, output: str, config: Config, area: Area | None, overwrite: bool, progress: Progress | None
) -> dict[str, Any]:
    """Run one image, or each of a folder's or glob's. Failures among several are listed, not raised."""
    paths = _listed(source, config)
    if paths is None:
        return _run_one(source, named(output, source), config, area, overwrite, progress, alone=True)
    pairs = paired(source, paths, output)
    with execute.keep_cluster(config.execution):
        return run_batch(
            pairs, lambda path, target: _run_one(path, target, config, area, overwrite, progress, alone=False)
        )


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
        with one_notice_of_each_kind(source, ""):
            job, plan = describe_series_plan(*chosen, config, partial(pixel_roi, area=area))
        return {**_facts(job.image.info), **plan, **_decisions(job)}
    image = open_first(source, config)
    roi = pixel_roi(image, area)
    job = resolve(image, config)
    return {**_facts(job.image.info), **execute.describe_plan(job, roi=roi), **_decisions(job)}


def describe_file(path: str, options: ImageOptions | None = None) -> dict[str, Any]:
    """With no image chosen, the record of a container is that of the whole."""
    options = options or ImageOptions()
    image = formats.open_image(path, options)
    whole = options.series is None or is_several(options.series)
    record = (image.container_record if whole else None) or image.info.record
    series = {"series": image.info.series, "images": listed_images(image.series)}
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
    image, _ = open_input(path := first_path(source, config), config)
    if path == source:
        refuse_flags(image.info, config)
    return image


def first_path(source: str, config: Config) -> str:
    if paths := _listed(source, config):
        notice("first-of-several", f"{storage.public_name(source)} holds {len(paths)} images. This is about the first.")
    return paths[0] if paths else source


def _listed(source: str, config: Config) -> list[str] | None:
    return None if config.image.stack else formats.list_inputs(source)


def _run_one(
    path: str, output: str, config: Config, area: Area | None, overwrite: bool, progress: Progress | None, alone: bool
) -> dict[str, Any]:
    start = time.perf_counter()
    config = with_dataset_decided(config, output)
    chosen = chosen_images(path, config)
    with one_notice_of_each_kind(path, output):
        if chosen and (summary := run_series(*chosen, output, config, area, overwrite, progress)):
            return summary | {"seconds": time.perf_counter() - start}
    image, config = (chosen[0].open(), config) if chosen else open_input(path, config, output, overwrite)
    output = output.replace(FIELD, file_names(image.series)[image.info.series]) if FIELD in output else output
    if alone:
        refuse_flags(image.info, config)
    roi = pixel_roi(image, area)
    job = compat.job_for(image, config, output, roi, overwrite, partial(resolve, image, config))
    notice_rounding(job)
    summary = execute.run_job(job, output, roi=roi, overwrite=overwrite, progress=progress)
    names = {"input": job.image.info.name, "output": storage.public_name(output)}
    return {**names, **summary, "seconds": time.perf_counter() - start, **_decisions(job)}


def _decisions(job: Job) -> dict[str, Any]:
    return {"findings": list(job.findings), "config": job.config.plain()}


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
