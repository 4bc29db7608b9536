"""The heights that the report gives are those at which spots survive a run on the whole image."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from anisotile.preview.report.survival import survivals
from anisotile.resolve.sampling.sample import take_sample
from anisotile.tiles.arrays import compute_region
from tests.resolve.jobs import image_of, job_for

RANDOM = np.random.default_rng(0)
CASES = {
    "plane": (RANDOM.normal(500, 40, (320, 320)), "denoise", []),
    "volume": (RANDOM.normal(500, 40, (17, 160, 160)), "denoise", []),
    "decibels": (10 * np.log10(RANDOM.gamma(4, 25, (320, 320))), "speckle", ["noise.scale=db"]),
}


@pytest.mark.parametrize(("ground", "preset", "overrides"), CASES.values(), ids=CASES)
def test_spots_of_the_stated_heights_keep_what_is_stated(ground, preset, overrides):
    ground = ground.astype(np.float32)
    job = job_for(ground, preset, overrides=overrides)
    found = survivals(job, take_sample(job.image))[0]
    centres = np.zeros(ground.shape)
    centres[(8, slice(12, None, 27), slice(12, None, 27))[-ground.ndim :]] = 1
    bells = ndimage.gaussian_filter(centres, found.width / 2.355, mode="constant")
    plain = compute_region(job, job.image.info.whole)

    def kept(height):
        spotted = image_of((ground + height * bells / bells.max()).astype(np.float32))
        return (
            np.median((compute_region(replace(job, image=spotted), spotted.info.whole) - plain)[centres > 0]) / height
        )

    assert kept(found.half / 1.25) < 0.5 < kept(found.half * 1.25)
    assert kept(found.most) == pytest.approx(0.9, abs=0.05)


def test_a_blur_lets_no_spot_survive_and_little_strength_lets_all():
    ground = CASES["plane"][0][:96, :96]
    blur, gentle = (
        job_for(ground, {"method": "heat", "schedule": {"time": 4}}),
        job_for(ground, overrides=["schedule.strength=0.05"]),
    )
    assert survivals(blur, take_sample(blur.image))[0].half is None
    assert survivals(gentle, take_sample(gentle.image))[0].keeps_all


def test_each_channel_has_its_own_unit():
    stack = np.random.default_rng(1).normal(0, [[[1]], [[100]]], (2, 192, 192))
    for channels in ("independent", "joint"):
        job = job_for(stack, axes="CYX", overrides=[f"image.channels={channels}"])
        found = survivals(job, take_sample(job.image))
        assert found[1].half / found[0].half == pytest.approx(100, rel=0.25)
