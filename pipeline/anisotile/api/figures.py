"""The preview of a file, and the demo."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

from anisotile.api.files import first_path, open_first
from anisotile.api.settings import read_config
from anisotile.config.schema import Config
from anisotile.errors import ConfigError
from anisotile.formats.assembly.writer import Progress
from anisotile.preview import specimen
from anisotile.preview.choice import choose_view
from anisotile.preview.figure import Variant, draw
from anisotile.preview.target import FIGURE
from anisotile.preview.view import Viewport
from anisotile.resolve import resolve
from anisotile.resolve.job import Job
from anisotile.resolve.joint import with_joint_time
from anisotile.resolve.plates import PlateNoise
from anisotile.resolve.sampling.memo import Memo
from anisotile.resolve.sampling.sample import take_in_groups
from anisotile.resolve.trial import with_losses
from anisotile.runs.areas import Area, pixel_roi
from anisotile.runs.driver import run_files
from anisotile.runs.listing import chosen_images


def preview_file(
    source: str, target: str, variants: Sequence[tuple[str, Config]], area: Area | None, plane: dict[str, int]
) -> dict[str, Any]:
    """Draw one region under each of the named configs."""
    FIGURE.check(target, source)
    readings = {config.image.model_dump_json(exclude={"spacing", "channels", "time"}) for _, config in variants}
    if len(readings) > 1:
        raise ConfigError("--compare cannot vary how the image is read. Make a preview for each setting.")
    image = open_first(source, variants[0][1])
    joint = next((with_joint_time(image, config) for _, config in variants if config.image.time == "joint"), image)
    view = choose_view(joint, pixel_roi(image, area), plane)
    memo = Memo()
    jobs = [
        (title, _plate_job(source, config) or resolve(image, config, memo, tried=True)) for title, config in variants
    ]
    draw(view, [Variant(title, job, partial(Viewport.result, job=job)) for title, job in jobs], target)
    findings = [f"{title}: {line}" if len(jobs) > 1 else line for title, job in jobs for line in job.findings]
    return {"output": target, "roi": list(view.roi), "plane": view.plane, "findings": findings}


def _plate_job(source: str, config: Config) -> Job | None:
    """The first field's job, if several fields are asked for, since those share a measurement."""
    chosen = chosen_images(first_path(source, config), config) if config.image.series else None
    if not chosen or not (plate := PlateNoise.measure(chosen[0], config)).pools:
        return None
    field = chosen[0].open(chosen[1][0])
    job = plate.measurement(field, config).job(field, field.info.series)
    return with_losses(job, lambda: take_in_groups(field, len(job.noise), thorough=True))


def run_demo(folder: str, size: int, progress: Progress | None) -> dict[str, Any]:
    noisy, denoised, figure = (os.path.join(folder, name) for name in ("noisy.tif", "denoised.tif", "demo.png"))
    FIGURE.check(figure, noisy)
    ours = specimen.write(noisy, size)
    config = read_config("denoise")
    summary = run_files(noisy, denoised, config, None, ours, progress)
    view = choose_view(open_first(noisy, config), None, {})
    written = partial(Viewport.shown, image=open_first(denoised, config))
    draw(view, [Variant("denoised", resolve(view.image, read_config(summary["config"])), written)], figure)
    before, after = (specimen.psnr(pixels[..., 0], view.roi) for pixels in (view.shown(view.image), written(view)))
    return {**summary, "figure": figure, "psnr_before": before, "psnr_after": after}
