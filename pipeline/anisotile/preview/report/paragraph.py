"""A paragraph for the methods section of a paper."""

from collections.abc import Iterator

from anisotile.methods.base import Stage
from anisotile.resolve.advice import LISTED
from anisotile.resolve.findings import stage_in_words
from anisotile.resolve.job import Job
from anisotile.resolve.noise import noise_in_words


def methods_paragraph(job: Job, version: str, measured: bool, count: int = 1) -> str:
    """`measured` says whether the noise was. With several images, `job` is a typical one's."""
    subject = "The image was" if count == 1 else f"The {count:,} images were"
    opening = f"{subject} denoised with anisotile {version}."
    if count > 1:
        opening += " The figures that follow are those of a typical image, and each output records its own."
    return " ".join([opening, *_noise(job, measured), *_stages(job), *_rest(job)])


def _noise(job: Job, measured: bool) -> Iterator[str]:
    known = {n: noise for n, noise in job.noise.items() if (noise.sigma, noise.gain, noise.looks) != (None,) * 3}
    source = "measured on a sample of the image" if measured else "given"
    if len(known) > LISTED:
        yield f"The noise of each of the {len(known)} channels was {source}."
    elif len(job.noise) > 1 and known:
        yield f"The noise of each channel was {source}."
        yield from (f"Channel {number}: {noise_in_words(noise)}." for number, noise in known.items())
    else:
        yield from (f"The noise was {source}: {noise_in_words(noise)}." for noise in known.values())
    if job.program.scale != "intensity":
        stored = "decibels" if job.program.scale == "db" else "amplitudes"
        yield f"The values were converted from {stored} to intensities and back."


def _stages(job: Job) -> Iterator[str]:
    for number, stage in enumerate(job.program.stages):
        lead = "The method was" if number == 0 else "It was followed by"
        words = stage_in_words(stage, tuple(job.noise) or (0,), stage.method.title)
        yield f"{lead} {words}{_aside(stage)}."


def _aside(stage: Stage) -> str:
    own = stage.method.model_dump(mode="json", exclude_none=True, warnings=False)
    options = ", ".join(f"{key} {value}" for key, value in own.items() if not isinstance(value, list | dict))
    cited = stage.method.citation and f"after {stage.method.citation}"
    return f" ({'; '.join(filter(None, (options, cited)))})" if options or cited else ""


def _rest(job: Job) -> Iterator[str]:
    image, info = job.config.image, job.image.info
    if frames := [name for name, path in (("dark", image.dark), ("flat", image.flat)) if path]:
        yield f"The data were first corrected by a {' and a '.join(frames)} frame."
    if image.channels in ("joint", "coupled"):
        yield "The channels were " + ("decorrelated and denoised jointly." if image.channels == "joint" else "coupled.")
    if info.joint_time:
        yield "Neighbouring frames were used."
    if isinstance(image.spacing, tuple) and len(set(image.spacing)) > 1:
        yield f"The relative pixel spacing was {' : '.join(f'{size:g}' for size in image.spacing)}."
    if info.copied:
        yield f"Of the {info.channels} bands, {len(info.diffused_channels)} were denoised and the rest left unchanged."
    if image.mask or any(job.maps):
        yield (
            "A mask kept some pixels unchanged."
            if image.mask
            else "A map of weights limited where pixels could change."
        )
    yield f"The result was {'stored as' if job.output_dtype.kind == 'f' else 'rounded to'} {job.output_dtype}."
