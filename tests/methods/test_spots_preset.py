"""The preset `spots` finds faint spots as a matched blur does, and does not widen bright ones."""

import itertools

import numpy as np
import pytest

import anisotile
from benchmarks.spot_scenes import best_f1, matched_blur, spots, width_ratio

SCENES = {
    "planes": [((512, 512), (1.5, 1.5), 40, "white"), ((512, 512), (1, 1), 24, "shot")],
    "stacks": [((24, 128, 128), (0.7, 1, 1), 16, "white"), ((24, 128, 128), (1.5, 1.5, 1.5), 12, "correlated")],
}


@pytest.mark.parametrize("scenes", SCENES.values(), ids=SCENES)
def test_a_peak_finder_does_nearly_as_well_as_on_a_matched_blur_and_better_than_on_denoise(scenes):
    """On average, since the scores of a single image differ by chance."""
    random, scores = np.random.default_rng(0), []
    for (shape, *scene), height in itertools.product(scenes, (1.5, 2, 3)):
        case = spots(random, shape, height, *scene)
        results = [anisotile.diffuse(case.noisy, config=name) for name in ("spots", "denoise")]
        scores.append([best_f1(result, case)[0] for result in (*results, matched_blur(case))])
    ours, default, blur = np.mean(scores, 0)
    assert ours > max(blur - (0.03 if len(shape) == 2 else 0.04), default + 0.1)


@pytest.mark.parametrize("shape", [(192, 192), (24, 96, 96)], ids=str)
def test_bright_spots_keep_their_width(shape):
    case = spots(np.random.default_rng(1), shape, 10, (1.5,) * len(shape), 24, "shot")
    assert width_ratio(anisotile.diffuse(case.noisy, config="spots"), case) == pytest.approx(1, abs=0.05)
    assert width_ratio(matched_blur(case), case) == pytest.approx(1.41, abs=0.05)


@pytest.mark.parametrize("shape", [(384, 384), (16, 96, 96)], ids=str)
def test_pure_noise_gives_next_to_no_spot_as_high_as_the_noise(shape):
    result = anisotile.diffuse(np.random.default_rng(2).normal(size=shape), config="spots")
    assert np.mean(result > 1) < 1e-4
    assert result.std() < 0.2
