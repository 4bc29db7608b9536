"""Trains the estimator's network on simulated samples."""

import math
import pickle
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from anisotile.resolve.estimator.network import EstimatorNetwork, Prediction
from anisotile.resolve.estimator.statistics import BANDS, BINS, Statistics
from training.checkpoints import store
from training.optimiser import Soap
from training.samples import read_samples

BATCH, LEARNING_RATE, DECAY, WARM_UP = 192, 0.002, 0.15, 200
CHECKPOINT_EVERY = 500
#: The widths of a patch's layers, of the state, and of the layers for a bin and for a band; and the ways of attending.
_PATCH, _STATE, _LEVEL, _BAND, _HEADS = 48, 160, 64, 32, 4
#: How much each bin counts. The two at the ends hold few pixels, but the brightest are the user's subject.
_BIN_WEIGHTS = torch.tensor([0.6, 0.9, 1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 0.9]) / BINS
#: Bands with less than this share of the mean power hardly matter.
_EMPTY = 0.02


def initial(rng: np.random.Generator, seen: Statistics) -> dict[str, np.ndarray]:
    each = np.concatenate([one.reshape(*one.shape[:2], -1) for one in (seen.spectra, seen.wide, seen.patches)], -1)
    weights = {}
    for name, values in (("patches", each), ("bins", seen.bins), ("whole", seen.whole)):
        rows = values.reshape(-1, values.shape[-1]).astype(np.float32)
        weights |= {f"{name}_mean": rows.mean(0), f"{name}_spread": rows.std(0) + 0.1}
    known, wide = seen.bins[0].size + seen.whole.shape[1], seen.wide[0, 0].size
    sizes = {
        "patch_1": (each.shape[-1], _PATCH),
        "context_1": (_PATCH + known, _PATCH),
        "context_2": (_PATCH, _PATCH),
        "patch_2": (_PATCH, _PATCH),
        "attention": (_PATCH, _HEADS + 1),
        "state": (_HEADS * (BANDS**2 + _PATCH + wide + 1) + known + _PATCH, _STATE),
        **{f"{block}_{number}": (_STATE, _STATE) for block in "ab" for number in (1, 2)},
        "levels": (_STATE, BINS),
        "bands": (_STATE, BANDS**2),
        "trust": (_STATE, 1),
        "detail": (_STATE, 3),
        "rest": (_STATE, len(Prediction._fields) - 3),
    }
    heads = (("level", 3 * seen.bins.shape[2] + 9 + _PATCH, _LEVEL, BINS), ("band", _HEADS, _BAND, BANDS**2))
    for name, inputs, width, places in heads:
        sizes |= {f"{name}_1": (inputs, width), f"{name}_state": (_STATE, width), f"{name}_2": (width, width)}
        sizes[f"{name}_3"] = (width, 1 + (name == "level"))
        weights[f"{name}_place"] = rng.normal(0, 0.3, (places, width))
    for name, (inputs, outputs) in sizes.items():
        last = name in ("levels", "bands", "trust", "detail", "rest") or name.endswith("_3")
        weights[name] = rng.normal(0, (0.05 if last else 0.8) / math.sqrt(inputs), (inputs, outputs))
        weights[f"{name}_bias"] = np.zeros(outputs)
    return {name: array.astype(np.float32) for name, array in weights.items()}


def _amplitudes(answer: Prediction) -> torch.Tensor:
    """(sample, bin, band): the logarithm of the noise's amplitude, which is what the diffusion depends on."""
    return answer.levels[:, :, None] + answer.spectrum.flatten(1)[:, None] / 2


def losses(said: Prediction, truth: Prediction, seen: Statistics) -> dict[str, torch.Tensor]:
    """For each sample."""

    def size(error: torch.Tensor) -> torch.Tensor:
        return (error * error + 1e-4).sqrt()

    def odds(name: str) -> torch.Tensor:
        return torch.nn.functional.binary_cross_entropy_with_logits(
            getattr(said, name), getattr(truth, name), reduction="none"
        )

    power = truth.spectrum.flatten(1).exp()
    counts = power / (power + _EMPTY) + 0.1
    counts = counts / counts.sum(1, keepdim=True)
    errors = _amplitudes(said) - _amplitudes(truth)
    by_bin, by_band = (errors * counts[:, None]).sum(2), (errors * _BIN_WEIGHTS[:, None]).sum(1)
    # The fast bands are narrow in the logarithm of the frequency, but hold most of the variance.
    fast = counts.view(-1, BANDS, BANDS)[:, 3:, 3:].flatten(1)
    fast = (by_band.view(-1, BANDS, BANDS)[:, 3:, 3:].flatten(1) * fast).sum(1) / fast.sum(1)
    error = size(by_bin) @ _BIN_WEIGHTS + (size(by_band) * counts).sum(1) + 0.5 * size(fast)
    missed = (by_bin @ _BIN_WEIGHTS).detach().abs()
    return {
        # The root keeps the samples that cannot be read from outweighing those that can.
        "profile": (error + 0.15).sqrt() * 1.5,
        "detail": 0.15 * size(said.detail - truth.detail).mean(1)
        + 0.1 * size((said.detail - truth.detail).diff()).mean(1),
        "skew": 0.2 * size(said.skew - truth.skew),
        "depth": seen.whole[:, 2]
        * sum(size(one) + 3 * one * one for one in (said.along_z - truth.along_z, said.fixed - truth.fixed)),
        "looks": 0.8 * size(said.looks - truth.looks.nan_to_num()) * truth.looks.isfinite(),
        "doubt": 0.05 * (missed * (-said.doubt).exp() + said.doubt),
        "odds": 0.2 * odds("uneven") + 0.08 * (odds("speckle") + odds("hot") + odds("noiseless")),
    }


def _batch(seen: Statistics, truth: Prediction, chosen: np.ndarray, turn: bool) -> tuple[Statistics, Prediction]:
    some = Statistics(*(torch.from_numpy(one[chosen]).float() for one in seen))
    true = Prediction(*(torch.from_numpy(one[chosen]) for one in truth))
    if turn:
        return some._replace(spectra=some.spectra.mT, wide=some.wide.mT), true._replace(spectrum=true.spectrum.mT)
    return some, true


def _joined(parts: Sequence[tuple]) -> tuple:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def train(files: Sequence[Path], updates: int, target: Path, start: Path | None = None) -> None:
    """The first file is held out. `start` has weights to begin with."""
    torch.set_num_threads(1)
    held, *parts = map(read_samples, files)
    seen, truth = map(_joined, zip(*parts, strict=True))
    del parts
    checkpoint = target.with_suffix(".checkpoint")
    if not checkpoint.exists():
        weights = initial(np.random.default_rng(0), held[0])
        if start:
            weights = {name: array.astype(np.float32) for name, array in np.load(start).items()}
        learned = (name for name in weights if not name.endswith(("_mean", "_spread")))
        store(checkpoint, (0, weights, {name: Soap((1, 1, *np.atleast_2d(weights[name]).shape)) for name in learned}))
    done, weights, optimisers = pickle.loads(checkpoint.read_bytes())
    tensors = {name: torch.from_numpy(array).requires_grad_(name in optimisers) for name, array in weights.items()}
    network, began, history = EstimatorNetwork(tensors, torch, torch.relu), time.monotonic(), []
    for update in range(done + 1, updates + 1):
        chosen = np.random.default_rng(update).integers(len(truth.skew), size=BATCH)
        some, true = _batch(seen, truth, chosen, update % 2 == 1)
        parts = torch.stack([one.mean() for one in losses(network(some), true, some).values()])
        gradients = torch.autograd.grad(parts.sum(), [tensors[name] for name in optimisers])
        history.append(parts.detach().numpy())
        rate = LEARNING_RATE * min(update / WARM_UP, 1.02 - update / updates)
        for (name, optimiser), gradient in zip(optimisers.items(), gradients, strict=True):
            direction = optimiser.direction(np.atleast_2d(gradient.numpy())[None, None]).reshape(gradient.shape)
            weights[name] -= rate * (direction + DECAY * (gradient.ndim > 1) * weights[name])
        if update % CHECKPOINT_EVERY == 0 or update == updates:
            store(checkpoint, (update, weights, optimisers))
            np.savez_compressed(target, **{name: array.astype(np.float16) for name, array in weights.items()})
            with torch.no_grad():
                some, true = _batch(*held, np.arange(len(held[1].skew)), False)
                tried = losses(network(some), true, some)
            figures = zip(tried.items(), np.mean(history, 0), strict=True)
            report = ", ".join(f"{name} {own:.3f} ({other.mean():.3f})" for (name, other), own in figures)
            print(f"Estimator, update {update}, {(time.monotonic() - began) / 60:.1f} min: {report}", flush=True)
            history.clear()
