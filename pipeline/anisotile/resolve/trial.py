"""Tries a job on the sample, and gives notice if it removes more than noise."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from anisotile.errors import notice
from anisotile.methods.program import Program
from anisotile.resolve.advice import channels_of
from anisotile.resolve.job import Job
from anisotile.resolve.losses import Loss, Places, compare
from anisotile.resolve.sampling.sample import GroupedSample, Sample, sampled_info

#: About how long one core may take to denoise the windows that are tried. Two are tried however long it takes.
_NANOSECONDS, _FEWEST_WINDOWS = 1.8e8, 2
#: One window in so many is tried first.
_FIRST_LOOK = 3
_CODES = {"more than noise removed": "too-much-removed", "faint spots lost": "spots-lost"}


def sample_losses(job: Job, sample: Sample) -> dict[int, Loss]:
    """By channel number, with places along the image's own axes. `sample` has the stored values."""
    sample = affordable(job, sample)
    if len(sample.windows) > _FIRST_LOOK:
        # Most images lose no spots, and a part of the sample is enough to see that.
        losses = _compared(job, replace(sample, windows=sample.windows[1::_FIRST_LOOK]))
        if losses and not any(loss.suspect or loss.flaw for loss in losses.values()):
            return losses
    return _compared(job, sample)


def _compared(job: Job, sample: Sample) -> dict[int, Loss]:
    program = job.program
    # Stripes and hot pixels are not noise, but the stages before a denoiser are there to remove them.
    methods = [stage.method for stage in program.stages]
    judged = [n for n, one in enumerate(methods) if one.told_noise]
    judged += [n for n, one in enumerate(methods) if not one.removes_stripes]
    if not judged:
        return {}
    first = judged[0]
    before = sample.intensities(program).through(Program(program.stages[:first], program.coupled), job.maps[:first])
    after = before.through(Program(program.stages[first:], program.coupled), job.maps[first:])
    losses = {}
    for index, channel in enumerate(sample.channels):
        pair = (np.stack([window.values[index] for window in one.windows]) for one in (before, after))
        stacks = (one.reshape(len(one), -1, *one.shape[-2:]) for one in pair)
        if loss := compare(job.noise[channel].for_stage, *stacks):
            losses[channel] = replace(loss, places=_in_image(job, sample, loss.places))
    return losses


def affordable(job: Job, sample: Sample) -> Sample:
    """As many of the windows as the job denoises in a moment, evenly spread."""
    pixels = sample.windows[0].values[0].size * len(job.noise)
    each = pixels * job.program.nanoseconds(range(job.program.steps))
    most = max(_NANOSECONDS // (each or 1), _FEWEST_WINDOWS)
    return replace(sample, windows=sample.windows[:: math.ceil(len(sample.windows) / most)])


def _in_image(job: Job, sample: Sample, places: Places) -> Places:
    axes = list(sampled_info(job.image.info).spatial_axes)
    found = np.array([[part.start for part in window.region] for window in sample.windows]).T[:, places[0]]
    found[axes] += places[-len(axes) :]
    return found


def with_losses(job: Job, take_sample: Callable[[], GroupedSample]) -> Job:
    """Only a job that goes by the noise is tried. Any other smooths as much as its config says."""
    if not job.program.steps or not all(noise.is_known for noise in job.noise.values()):
        return job
    if all(noise.is_absent for noise in job.noise.values()):
        return job
    losses: dict[int, Loss] = {}
    for group in take_sample().groups():
        losses |= sample_losses(job, group)
    job = replace(job, losses=losses)
    for flaw, code in _CODES.items():
        if channels := [channel for channel, loss in losses.items() if loss.flaw == flaw]:
            worst = max(channels, key=lambda channel: losses[channel].spots)
            words = loss_in_words(job, worst, channels_of(job.image.info, channels))
            notice(code, f"{words} A preview or a report (--report) shows what is lost.")
    return job


def loss_in_words(job: Job, channel: int, place: str) -> str:
    """For a channel whose loss has a flaw. `place` names the image or the channel."""
    loss = job.losses[channel]
    if loss.too_much:
        return f"More than noise is removed from {place}, so real detail is lost. Lower the strength, or smooth less."
    stages = job.program.stages
    if loss.dark or job.noise[channel].model == "speckle" or any(one.method.keeps_faint_spots() for one in stages):
        remedy = "lower the strength, or look for them in the raw image"
    elif len(stages) > 1 and stages[-1].method.told_noise:
        remedy = f"add --set stages.{len(stages) - 1}.method.weights=spots-2, the weights of -c spots"
    else:
        remedy = "try -c spots, which keeps more of them"
    return (
        f"Faint {'dark ' * loss.dark}spots in {place} are removed with the noise. In a sample of the image, "
        f"{loss.spots:,} were much weakened or erased, of which about {math.ceil(loss.by_chance):,} may be noise. "
        f"If they matter, {remedy}."
    )
