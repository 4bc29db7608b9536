"""Trained diffusion with its gradient, written out by hand. docs/explanations/trained.md has the equations."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.random import Generator

from anisotile.kernels.trained.noise import Description, traits, window_covariance
from anisotile.kernels.trained.weights import KNEE, Level
from training import loops
from training.designs import Design
from training.examples import Example
from training.loops import inner_products, product
from training.scenes import Floats

#: For each level, from the finest, the stacks of matrices by name. A stack has a matrix for each step.
#: While they are trained, each has a first axis too: the stack itself, and what each of the noise's traits adds to it.
Parameters = list[dict[str, Floats]]

#: These factors give every parameter a size near 1, so that one learning rate suits all.
_SIZE_GAIN, _GATE_GAIN, _FLUX_GAIN = 4, 0.3, 0.08


def initial(rng: Generator, levels: list[Design]) -> Parameters:
    """Filters start as the slowest patterns of their window, each with a conductance that falls as it responds."""
    parameters = []
    for level in levels:
        places = np.array(level.window)
        links = np.exp(-np.square(places[:, None] - places).sum(-1))
        patterns = np.linalg.eigh(np.diag(links.sum(1)) - links)[1].T[1:]
        count, hidden = level.filters, len(level.pools)
        filters = np.resize(patterns, (count, len(places))) + rng.normal(0, 0.03, (level.steps, count, len(places)))
        # The inputs: sizes, state, skew, gap, 1, the noise's spectrum, and whether the level is uneven.
        mixing = np.zeros((level.steps, hidden, 2 * count + hidden + 4))
        mixing[..., :count] = 0.5 * np.eye(hidden, count) + rng.normal(0, 0.12, (level.steps, hidden, count))
        mixing[..., count : count + hidden] = rng.normal(0, 0.05, (level.steps, hidden, hidden))
        gating = rng.normal(0, 0.1, (level.steps, count, hidden + 1)) - 0.5 * np.eye(count, hidden + 1)
        gating[..., -1] = 0.5
        named = {"gradient": filters, "divergence": filters, "mixing": mixing, "gating": gating}
        named |= {"reaction": np.full((level.steps, 1, 1), 0.05), "carry": np.full((1, 1, 1), 0.7)}
        parameters.append({name: stack.astype(np.float32) for name, stack in named.items()})
    return parameters


def _centred(filters: Floats) -> Floats:
    return filters - filters.sum(-1, keepdims=True) / filters.shape[-1]


def _gains(level: Design) -> tuple[Floats, Floats]:
    """Of the columns of the mixing and of the gating matrices."""
    mixing = [_SIZE_GAIN] * level.filters + [1 / len(taps) for taps in level.pools] + [1, 2, 1]
    return np.array(mixing, np.float32), np.array([_GATE_GAIN] * len(level.pools) + [1], np.float32)


def with_traits(parameters: Parameters) -> Parameters:
    """To begin with, the traits add nothing."""
    return [
        {name: np.stack([stack, *[0 * stack] * len(traits(Description()))]) for name, stack in named.items()}
        for named in parameters
    ]


def trait_amounts(noise: Description) -> Floats:
    """What multiplies each entry along the parameters' first axis."""
    return np.array([1, *traits(noise)], np.float32)


class Matrices:
    """A level's parameters as its steps use them, for one kind of noise."""

    def __init__(self, level: Design, named: dict[str, Floats], covariance: Floats, uneven: bool) -> None:
        self.named, self.covariance = named, covariance.astype(np.float32)
        centred = _centred(named["gradient"])
        self.length = np.linalg.norm(centred, axis=-1, keepdims=True)
        self.unit = centred / self.length
        self.spectrum = np.sqrt((self.unit @ self.covariance * self.unit).sum(-1, keepdims=True))
        self.told = np.concatenate([2 * (self.spectrum - 1) / (self.spectrum + 1), 0 * self.length[:, :1] + uneven], 1)
        self.gains, self.gate_gains = _gains(level)
        self.gradient = self.unit / self.spectrum
        self.divergence = _FLUX_GAIN * _centred(named["divergence"]) * self.spectrum
        self.mixing = named["mixing"][..., : len(self.gains)] * self.gains
        self.mixing[..., -1:] += named["mixing"][..., len(self.gains) :] @ self.told
        self.gating, self.reaction = named["gating"] * self.gate_gains, named["reaction"]

    def back(self, by: dict[str, Floats]) -> dict[str, Floats]:
        """The gradient by the parameters, from that by these matrices."""
        by_bias, spectrum = by["mixing"][..., -1:], self.spectrum
        by_told = self.named["mixing"][..., len(self.gains) : -1].mT @ by_bias
        products = by["divergence"] * self.divergence - by["gradient"] * self.gradient
        by_spectrum = products.sum(-1, keepdims=True) / spectrum + 4 * by_told / (spectrum + 1) ** 2
        by_unit = (by["gradient"] + by_spectrum * (self.unit @ self.covariance)) / spectrum
        return by | {
            "gradient": _centred(by_unit - self.unit * (by_unit * self.unit).sum(-1, keepdims=True)) / self.length,
            "divergence": _FLUX_GAIN * _centred(by["divergence"]) * spectrum,
            "mixing": np.concatenate([by["mixing"] * self.gains, by_bias @ self.told.mT], -1),
            "gating": by["gating"] * self.gate_gains,
        }


def exported(level: Design, named: dict[str, Floats]) -> dict[str, Floats]:
    """A level's arrays, as a weights file holds them."""
    gains, gate_gains = _gains(level)
    stacks = {
        "gradient": _centred(named["gradient"]),
        "divergence": _FLUX_GAIN * _centred(named["divergence"]),
        "mixing": named["mixing"][..., : len(gains)] * gains,
        "told": named["mixing"][..., len(gains) :],
        "gating": named["gating"] * gate_gains,
        "reaction": named["reaction"][..., 0, 0],
        "carry": named["carry"][..., 0, 0],
    }
    return {
        "window_{}": np.array(level.window, np.int8),
        "taps_{}": np.array(sum(level.pools, ()), np.int8),
        "pool_ends_{}": np.cumsum([len(taps) for taps in level.pools]).astype(np.int16),
        **{f"{name}_{{}}": stack[0] for name, stack in stacks.items()},
        **{f"{name}_{{}}_by_trait": stack[1:].astype(np.float16) for name, stack in stacks.items()},
    }


def imported(level: Design, own: Level) -> dict[str, Floats]:
    """The parameters of shipped weights. A design may leave out steps from their middle, and pixels of their window."""
    places = [own.window.tolist().index(list(place)) for place in level.window]
    steps = np.linspace(0, len(own.reaction) - 1, level.steps).round().astype(int)
    gains, gate_gains = _gains(level)

    def stack(name: str) -> Floats:
        base = getattr(own, name)
        return np.stack([base, *own.by_trait.get(name, [0 * base] * len(traits(Description())))])

    named = {
        "gradient": stack("gradient")[..., places],
        "divergence": stack("divergence")[..., places] / _FLUX_GAIN,
        "mixing": np.concatenate([stack("mixing") / gains, stack("told")], -1),
        "gating": stack("gating") / gate_gains,
        "reaction": stack("reaction")[..., None, None],
    }
    named = {name: array[:, steps] for name, array in named.items()} | {"carry": stack("carry")[..., None, None]}
    return {name: np.ascontiguousarray(array, np.float32) for name, array in named.items()}


class Lines:
    """How a level's (Z, Y, X) arrays are padded and laid out as flat lines."""

    def __init__(self, level: Design, shape: tuple[int, ...]) -> None:
        depth, _, width = np.abs([*level.window, *sum(level.pools, ())]).max(0)
        self.shape, self.order = shape, (shape[1], shape[0] + int(depth), shape[2] + int(width))
        self.size = math.prod(self.order)
        self.length = -(self.size // -loops.RUN) * loops.RUN
        strides = (self.order[2], self.order[1] * self.order[2], 1)
        self.offsets = np.array(level.window) @ strides
        self.counts = np.array([len(taps) for taps in level.pools])
        self.taps = np.array([np.resize(np.array(taps) @ strides, self.counts.max()) for taps in level.pools])

    def image(self, lines: Floats) -> Floats:
        """A view of the pixels in lines."""
        blocks = lines[..., : self.size].reshape(*lines.shape[:-1], *self.order).swapaxes(-3, -2)
        return blocks[..., : self.shape[0], :, : self.shape[2]]

    def flat(self, image: Floats) -> Floats:
        lines = np.zeros((*image.shape[:-3], self.length), np.float32)
        self.image(lines)[...] = image
        return lines


_lines = cache(Lines)


@cache
def _bilinear(length: int) -> Floats:
    distances = np.abs((np.arange(length)[:, None] - 0.5) / 2 - np.arange(length // 2))
    return np.maximum(1 - distances, 0).astype(np.float32)


def _enlarged(image: Floats) -> Floats:
    return _bilinear(2 * image.shape[1]) @ image @ _bilinear(2 * image.shape[2]).T


def _enlarged_back(image: Floats) -> Floats:
    return _bilinear(image.shape[1]).T @ image @ _bilinear(image.shape[2])


def _sum_of_four(planes: Floats) -> Floats:
    rows = planes[..., ::2, :] + planes[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


Back = Callable[[Floats, Floats], tuple[Floats, Floats, dict[str, Floats]]]


def _steps(matrices: Matrices, lines: Lines, fields: Floats, u: Floats, state: Floats) -> tuple[Floats, Floats, Back]:
    """A level's steps. Also returns the function that takes gradients back through them."""
    weights, f, level, skew = fields
    valid, knee = (weights > 0).astype(np.float32), KNEE * level + np.float32(1e-12)
    support = loops.window_sum(weights, lines.offsets)
    window = weights, valid / np.maximum(support, np.float32(1e-6)), lines.offsets
    count, size, saved = matrices.gradient.shape[1], len(state), []
    for step in range(len(matrices.gradient)):
        windows = loops.unfold(u, *window)
        saturated, inputs = product(matrices.gradient[step], windows), np.empty((count + size + 3, len(u)), np.float32)
        loops.saturate(saturated, inputs, knee, valid)
        loops.pool(inputs[count:-3], state, lines.taps, lines.counts)
        inputs[-3], inputs[-2], inputs[-1] = skew, 1 - support / len(lines.offsets), 1
        hidden = np.empty((size + 1, len(u)), np.float32)
        state, hidden[-1] = loops.times(matrices.mixing[step], inputs, hidden), 1
        loops.rectify(state, valid)
        conductances = product(matrices.gating[step], hidden)
        fluxes = loops.conduct(conductances, saturated, knee)
        saved.append((f - u, windows, saturated, inputs, hidden, conductances, fluxes))
        exchange = loops.fold(product(matrices.divergence[step].T, fluxes), *window)
        u = u - valid * exchange + matrices.reaction[step, 0] * (f - u)

    def back(by_u: Floats, by_state: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
        by = {name: np.empty_like(getattr(matrices, name)) for name in matrices.named if name != "carry"}
        inverse_weights, scale = valid / np.maximum(weights, np.float32(1e-6)), valid / knee
        for step in reversed(range(len(saved))):
            residual, windows, saturated, inputs, hidden, conductances, fluxes = saved.pop()
            by_exchange = loops.unfold(-by_u * inverse_weights, *window)
            by["divergence"][step], by["reaction"][step] = inner_products(fluxes, by_exchange), by_u @ residual
            by_flux = product(matrices.divergence[step], by_exchange)
            by_drive = loops.conduct_back(by_flux, conductances, saturated, knee)
            by["gating"][step] = inner_products(by_drive, hidden)
            by_hidden = product(matrices.gating[step, :, :-1].T, by_drive)
            loops.rectify_back(by_hidden, by_state, hidden[:-1])
            by["mixing"][step] = inner_products(by_hidden, inputs)
            by_inputs = product(matrices.mixing[step, :, :-3].T, by_hidden)
            loops.pool(by_state, by_inputs[count:], lines.taps, lines.counts)
            loops.saturate_back(by_flux, by_inputs, conductances, saturated, scale)
            by["gradient"][step] = inner_products(by_flux, windows)
            by_windows = product(matrices.gradient[step].T, by_flux)
            by_u = (1 - matrices.reaction[step, 0]) * by_u + weights * loops.fold(by_windows, *window)
        return by_u, by_state, by

    return u, state, back


def denoise(
    levels: list[Design], parameters: Parameters, example: Example
) -> tuple[Floats, Callable[[Floats], Parameters]]:
    """The result, and the function from the gradient by it to that by the parameters. Y and X must halve evenly."""
    pyramid = [np.stack([example.valid, example.noisy, example.level])]
    for _ in levels[1:]:
        weights = _sum_of_four(pyramid[-1][:1])
        means = _sum_of_four(pyramid[-1][1:] * pyramid[-1][0]) / np.maximum(weights, 1e-6)
        pyramid.append(np.concatenate([weights / 4, means[:1], means[1:] / 2]))
    tape, change, state, noise = [], None, None, example.noise
    for number, level in reversed(list(enumerate(levels))):
        fields, named = pyramid[number], parameters[number]
        lines = _lines(level, fields.shape[1:])
        matrices = Matrices(level, named, window_covariance(np.array(level.window), noise, number), noise.uneven)
        start, share = np.zeros((len(level.pools), lines.length), np.float32), None
        if change is None:
            change = np.zeros_like(fields[0])
        else:
            share = 4 * pyramid[number + 1][0] / np.maximum(_enlarged_back(fields[0]), 1e-6)
            change = _enlarged(share * change)
            lines.image(start)[...] = state[: len(start)].repeat(2, -1).repeat(2, -2) * (fields[0] > 0)
        u = lines.flat(fields[1] + named["carry"][0] * change)
        skew = noise.skew + 2 * noise.gain / (noise.gain + 2**number * fields[2:] + 1e-12)
        u, state, back = _steps(matrices, lines, lines.flat(np.concatenate([fields, skew])), u, start)
        tape.append((lines, matrices, back, share, change, fields[0] > 0, state.shape))
        change, state = lines.image(u) - fields[1], lines.image(state)

    def gradient(by_result: Floats) -> Parameters:
        gradients, by_state = [], None
        for lines, matrices, back, share, change, valid, shape in reversed(tape):
            by_last = np.zeros(shape, np.float32)
            if by_state is not None:
                lines.image(by_last)[: len(by_state)] = _sum_of_four(by_state)
            by_u, by_state, by = back(lines.flat(by_result * valid), by_last)
            by_u, by_state = lines.image(by_u), lines.image(by_state) * valid
            gradients.append(matrices.back(by) | {"carry": np.sum(by_u * change, keepdims=True)})
            if share is not None:
                by_result = matrices.named["carry"][0] * share * _enlarged_back(by_u)
        return gradients

    return example.noisy + change, gradient
