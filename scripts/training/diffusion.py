"""Trains the weights of `method: trained`."""

import math
import pickle
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from anisotile.kernels.trained.diffusion import trained_change
from anisotile.kernels.trained.weights import Level, levels_in
from training.checkpoints import store
from training.designs import Design
from training.examples import Example, Mixture, draw_example
from training.library import Library
from training.measured import Measured
from training.network import Parameters, denoise, exported, imported, initial, trait_amounts, with_traits
from training.optimiser import Soap
from training.scenes import Floats, Shape

#: For 2-D and 3-D: the shapes of the patches in each update.
BATCHES = {
    2: [[(1, side, side) for side in (48, 48, 48, 64, 64, 80)]],
    3: [[(8, 32, 32), (12, 24, 24), (8, 32, 32), (depth, 32, 32)] for depth in (2, 3, 4)],
}
#: The learning rate from scratch, and from shipped weights. What the traits add learns at a share of it.
LEARNING_RATES, TRAIT_RATE, WARM_UP = (0.008, 0.0025), 0.35, 200
#: Up to each share of the updates, what is drawn. Many spots teach the method to keep faint ones, and fewer at the
#: end stop it from taking clumps of noise for them.
MIXTURES = (
    (0.75, Mixture(spots=0.15, starved=0.12, blank=0.04)),
    (1.0, Mixture(spots=0.08, starved=0.12, blank=0.12)),
)
#: For weights that are to find faint spots: the share of examples from the files of spots, and the rest.
SPOTTED, SPOT_MIXTURES = 0.6, ((1.0, Mixture(spots=0.8, starved=0.12, measured=0.65)),)
#: Added to the squared error, in units of the noise's variance, so that flat patches do not outweigh the rest.
ERROR_FLOOR = 0.025
#: An example's gradient is cut to this length.
LONGEST_GRADIENT = 2.0
CHECKPOINT_EVERY = 1000


def loss(example: Example, result: Floats) -> tuple[float, Floats]:
    """The logarithm of the mean squared error, which weighs a decibel alike at every noise level; and its gradient."""
    target, count = example.clean if example.taught is None else example.taught, float(example.valid.sum())
    error, unavoidable = ((one - target) * example.valid for one in (result, example.clean))
    mean = float(np.vdot(error, error) + np.vdot(unavoidable, unavoidable)) / count + ERROR_FLOOR
    return math.log(mean), error * (2 / mean / count)


def taught_by(teacher: tuple[Level, ...], ndim: int, example: Example) -> Example:
    """No weights could know most of the truth that they miss. A teacher's result lacks that, and is learned sooner."""
    shape = example.noisy.shape[-ndim:]
    values, level = (one.reshape(shape) for one in (np.where(example.valid, example.noisy, np.nan), example.level))
    whole = tuple(slice(0, length) for length in shape)
    change = trained_change(values, np.ascontiguousarray(level), (0,) * ndim, whole, teacher, example.noise)
    return replace(example, taught=example.noisy + change)


def batch_gradient(levels: list[Design], parameters: Parameters, batch: list[Example]) -> tuple[float, Parameters]:
    # The brightest spots of a sparse scene can overflow as speckle.
    batch = [example for example in batch if np.isfinite(example.noisy).all() and example.valid.any()]
    amounts = np.array([trait_amounts(example.noise) for example in batch])
    tuned = [{name: np.tensordot(amounts, stacks, 1) for name, stacks in named.items()} for named in parameters]
    losses, gradients = [], []
    for number, example in enumerate(batch):
        result, back = denoise(
            levels, [{name: each[number] for name, each in named.items()} for named in tuned], example
        )
        value, by_result = loss(example, result)
        gradients.append(gradient := back(by_result))
        length = math.sqrt(sum(np.vdot(stack, stack) for named in gradient for stack in named.values()))
        amounts[number] *= LONGEST_GRADIENT / max(length, LONGEST_GRADIENT)
        losses.append(value)
    total = [
        {name: np.tensordot(amounts.T, [own[number][name] for own in gradients], 1) for name in named}
        for number, named in enumerate(parameters)
    ]
    return float(np.mean(losses)), total


def save_weights(path: Path, levels: list[Design], parameters: Parameters) -> None:
    pairs = enumerate(zip(levels, parameters, strict=True))
    np.savez_compressed(path, **{key.format(i): array for i, pair in pairs for key, array in exported(*pair).items()})


def train(
    library: Library,
    files: Sequence[Path],
    estimator: Path,
    levels: list[Design],
    updates: int,
    target: Path,
    start: Path | None,
    teacher: Path | None = None,
    spot_files: Sequence[Path] = (),
) -> None:
    """`files` and `spot_files` hold simulated samples, `start` weights to begin with, and `teacher` ones to imitate."""
    ndim, checkpoint = 2 + any(z for z, _, _ in levels[0].window), target.with_suffix(".checkpoint")
    if not checkpoint.exists():
        if start:
            parameters = list(map(imported, levels, levels_in(dict(np.load(start)))))
        else:
            parameters = with_traits(initial(np.random.default_rng(0), levels))
        store(
            checkpoint, (0, parameters, [{key: Soap(own.shape) for key, own in named.items()} for named in parameters])
        )
    done, parameters, optimisers = pickle.loads(checkpoint.read_bytes())
    measured = Measured(files, estimator, ndim, np.random.default_rng([ndim, done]))
    spotted = Measured(spot_files, estimator, ndim, np.random.default_rng([ndim, done]), exact=True)
    mixtures = SPOT_MIXTURES if spot_files else MIXTURES

    def draw(rng: Generator, shape: Shape, mixture: Mixture) -> Example:
        if spot_files and rng.random() < SPOTTED:
            return spotted.example(rng, shape)
        if rng.random() < mixture.measured:
            return measured.example(rng, shape)
        return draw_example(rng, library, shape, mixture)

    shares = np.float32([1, *[TRAIT_RATE] * (len(parameters[0]["carry"]) - 1)])[:, None, None, None]
    larger = teacher and levels_in(dict(np.load(teacher)))
    losses, began = [], time.monotonic()
    for update in range(done + 1, updates + 1):
        rng = np.random.default_rng([ndim, update, updates])
        mixture = next(mixture for until, mixture in mixtures if update <= until * updates)
        batch = [draw(rng, shape, mixture) for shape in BATCHES[ndim][update % len(BATCHES[ndim])]]
        if larger:
            batch = [taught_by(larger, ndim, example) for example in batch]
        value, gradient = batch_gradient(levels, parameters, batch)
        rate = LEARNING_RATES[start is not None] * min(update / WARM_UP, 1 - (update - 1) / updates)
        for named, own, by in zip(parameters, optimisers, gradient, strict=True):
            for key, stack in named.items():
                stack -= rate * shares * own[key].direction(by[key])
        losses.append(value)
        if update % CHECKPOINT_EVERY == 0 or update == updates:
            store(checkpoint, (update, parameters, optimisers))
            save_weights(target, levels, parameters)
            gain, minutes = -10 / math.log(10) * np.mean(losses), (time.monotonic() - began) / 60
            print(f"{ndim}-D, update {update}: {gain:.2f} dB gained, after {minutes:.1f} min", flush=True)
            losses.clear()
