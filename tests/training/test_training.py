"""Training computes what the product does, and the simulator's truth is the mean of its images."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from anisotile.kernels.trained.diffusion import trained_change
from anisotile.kernels.trained.weights import levels_in, load_levels
from tests.methods.test_trained import CAMERA
from tests.specimens import scene
from training import network
from training.designs import DESIGNS
from training.diffusion import batch_gradient, save_weights, taught_by
from training.examples import Example
from training.instruments import cameras, detectors, processing


def example_of(ndim):
    clean = np.resize(scene(24) / 10, (1 + 3 * (ndim == 3), 24, 24))
    noisy, ones = clean + np.random.default_rng(0).standard_normal(clean.shape, np.float32), np.ones_like(clean)
    return Example(clean, noisy, ones, ones, CAMERA.described(1.0, uneven=False))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("family", DESIGNS)
def test_the_shipped_weights_train_as_they_run_and_are_written_back_unchanged(family, ndim, tmp_path):
    example, shipped, design = example_of(ndim), load_levels(f"{family}-2", ndim), DESIGNS[family][ndim]
    parameters = list(map(network.imported, design, shipped))
    amounts = network.trait_amounts(example.noise)
    tuned = [{name: np.tensordot(amounts, stacks, 1) for name, stacks in named.items()} for named in parameters]
    save_weights(tmp_path / "weights.npz", design, parameters)
    values, level = (one.reshape(one.shape[-ndim:]) for one in (example.noisy, example.level))
    for levels in (shipped, levels_in(dict(np.load(tmp_path / "weights.npz")))):
        change = trained_change(
            values, level, (0,) * ndim, tuple(slice(0, n) for n in values.shape), levels, example.noise
        )
        assert_allclose(network.denoise(design, tuned, example)[0], example.noisy + change, atol=0.02)


@pytest.mark.parametrize("taught", [False, True])
def test_the_gradient_is_the_slope_of_the_loss(taught, monkeypatch):
    monkeypatch.setattr("training.diffusion.LONGEST_GRADIENT", 1e9)
    design = DESIGNS["fast"][2]
    parameters = list(map(network.imported, design, load_levels("fast-2", 2)))
    batch = [taught_by(load_levels("general-2", 2), 2, example_of(2)) if taught else example_of(2)]
    _, gradient = batch_gradient(design, parameters, batch)
    squared = sum(np.vdot(stack, stack) for named in gradient for stack in named.values())
    step, losses = 0.002 / squared, []
    for sign in (1, -1):
        moved = [
            {key: named[key] + sign * step * by[key] for key in named}
            for named, by in zip(parameters, gradient, strict=True)
        ]
        losses.append(batch_gradient(design, moved, batch)[0])
    assert (losses[0] - losses[1]) / (2 * step) == pytest.approx(squared, rel=0.05)


STEPS = {
    "photons": detectors.photons,
    "magnitude": detectors.magnitude,
    "speckle": detectors.speckle,
    "interference": detectors.interference,
    "thermal floor": lambda rng, light: detectors.without_thermal_floor(rng, detectors.speckle(rng, light)),
    "curve": lambda rng, light: processing.with_curve(rng, detectors.photons(rng, light)),
    "clipping": lambda rng, light: processing.clipped(rng, detectors.even(rng, light)),
    "camera": lambda rng, light: replace(cameras.photograph(rng, light.repeat(3, 0)), planes="one"),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("step", STEPS)
def test_simulated_noise_has_no_mean_at_any_brightness(step, seed):
    taken = STEPS[step](np.random.default_rng(seed), scene(192)[None] / 230)
    for part in np.array_split(taken.noise.ravel()[np.argsort(taken.clean, None)], 4):
        assert abs(part.mean()) < 0.12 * part.std()
