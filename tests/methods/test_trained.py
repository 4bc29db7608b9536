"""Trained diffusion obeys the rules of the other methods, and equals its plain NumPy version."""

import hashlib
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import anisotile
from anisotile.kernels.trained import blocks
from anisotile.kernels.trained.weights import load_levels, multiply_adds, total_reach, weights_file
from anisotile.methods import Trained
from anisotile.methods.base import Grid, Stabiliser, Stage, grown, within
from anisotile.methods.noise import StageNoise
from anisotile.methods.profile import NoiseProfile
from anisotile.methods.program import Program
from scripts.benchmarks.noises import speckled
from tests.memory import peak_bytes
from tests.methods.cases import Case, advance, some_weights, whole, with_holes
from tests.methods.trained_reference import trained_reference

_FALLING = np.array([3, 2.6, 2.2, 1.5, 0.8, 0.4, 0.2])
#: A camera's: shot noise with a grain and row offsets, a pattern that stays, and highlights that are clipped.
CAMERA = NoiseProfile(
    values=(60, 70, 85, 100, 110, 120, 135, 150, 160, 165),
    sigmas=(7, 7.5, 8.5, 9, 10, 10.5, 11.5, 12, 12, 11),
    spectrum=(np.outer(_FALLING, _FALLING**0.5) + 4 * np.eye(7)[0]).tolist(),
    skew=0.3,
    fixed=0.2,
    along_z=0.3,
    doubt=0.1,
    detail=(8, 1, 0.1),
)
RADAR = NoiseProfile(
    values=np.linspace(4, 5, 10).tolist(), sigmas=np.linspace(0.2, 0.15, 10).tolist(), skew=-0.2, looks=30
)
NOISES = {
    "white": StageNoise(sigma=10),
    "correlated": StageNoise(sigma=10, correlation=(0.2, 0.7)),
    "shot": StageNoise("poisson", gain=1.5, offset=-40),
    "uneven": StageNoise("poisson", gain=1.5, offset=-40, correlation=(0.3, 0.1), uneven=True),
    "speckle": StageNoise("speckle", looks=30, correlation=(0.25, 0.2)),
    "speckle of few looks": StageNoise("speckle", looks=2),
    "uneven speckle": StageNoise("speckle", looks=30, uneven=True),
    "profile": StageNoise(profile=CAMERA),
    "uneven profile": StageNoise(profile=CAMERA, uneven=True),
    "profile of speckle": StageNoise("speckle", looks=30, profile=RADAR),
}
every_noise = pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
both = pytest.mark.parametrize("ndim", [2, 3])


def stage_of(ndim, *noises, strength=1.0, name="general-2"):
    noises, grid = noises or (NOISES["white"],), Grid((1.0,) * ndim)
    return Stage(Trained(weights=name), grid, 1, (1.0,), (Stabiliser(),), noise=noises, strength=strength)


def specimen(ndim, channels=1, dtype=np.float32, shape=None, seed=0):
    return Case(Trained(), spacing=(1.0,) * ndim).specimen(channels, dtype, shape and shape[-ndim:], seed)


def advance_tile(values, stage, tile, weights=None):
    program = Program((stage,))
    read = grown(tile, program.halo(range(1)), whole(values.shape[1:]))
    part, stored = values[:, *read], [{} if weights is None else {"weights": weights[read]}]
    origin = [side.start for side in read]
    return program.advance(part, [0], range(1), within(tile, read), bool(np.isnan(part).any()), stored, origin)


@both
@every_noise
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-9)])
@pytest.mark.parametrize("extras", ["", "holes map"])
def test_it_equals_the_reference(ndim, noise, dtype, tolerance, extras):
    values = specimen(ndim, dtype=dtype)
    values, weights = (with_holes(values), some_weights(values)) if extras else (values, None)
    values.flags.writeable = False
    result = advance(values, stage_of(ndim, noise), weights=weights)
    assert result.dtype == dtype
    assert np.nanmax(abs(result - values)) > 10
    # The polygamma functions are good to 10⁻⁸.
    tolerance = max(tolerance, 1e-5 * (noise.model == "speckle"))
    assert_allclose(result[0], trained_reference(values[0], noise, weights=weights), rtol=0, atol=tolerance)


@both
@every_noise
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 40), (2, 35, 1), (3, 2, 32), (2, 3, 33)], ids=str)
def test_thin_images_equal_the_reference(ndim, noise, shape):
    values = specimen(ndim, shape=shape)
    assert_allclose(advance(values, stage_of(ndim, noise))[0], trained_reference(values[0], noise), rtol=0, atol=2e-3)


@both
@pytest.mark.parametrize("kind", ["uneven", "profile"])
@pytest.mark.parametrize("name", ["general-1", "fast-2"])
def test_the_other_weights_equal_the_reference(ndim, kind, name):
    values, noise = with_holes(specimen(ndim)), NOISES[kind]
    result = advance(values, stage_of(ndim, noise, name=name))
    assert_allclose(result[0], trained_reference(values[0], noise, name=name), rtol=0, atol=2e-3)


@pytest.mark.parametrize("strength", [0.3, 2.5])
@pytest.mark.parametrize("noise", [NOISES["shot"], NOISES["speckle"]], ids=["shot", "speckle"])
def test_other_strengths_equal_the_reference(noise, strength):
    values = specimen(2)
    result = advance(values, stage_of(2, noise, strength=strength))
    assert_allclose(result[0], trained_reference(values[0], noise, strength), rtol=0, atol=2e-3)


@both
@every_noise
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000))
def test_a_tile_with_the_declared_halo_has_the_bits_of_the_whole(ndim, noise, seed):
    rng, stage = np.random.default_rng(seed), stage_of(ndim, noise)
    shape = [2 * depth + 11 for depth in Program((stage,)).halo(range(1))]
    if ndim == 3:  # One short axis keeps it quick.
        shape[seed % 3] = 6
    values = specimen(ndim, shape=tuple(shape), seed=seed)
    weights = some_weights(values) if seed % 2 else None
    values[0, ..., :3, :2] = np.nan
    expected = advance(values, stage, weights=weights)
    middle = [tuple(slice(n // 2 + shift, n // 2 + shift + 1) for n in shape) for shift in range(-2, 2)]
    for tile in [*middle, tuple(slice(*sorted(rng.choice(n + 1, 2, False))) for n in shape)]:
        assert_array_equal(advance_tile(values, stage, tile, weights), expected[:, *tile])


def test_speckle_keeps_point_targets_and_dark_lines_and_leaves_no_pits():
    ground = np.ones((256, 256))
    ground[200:202] = 0.03
    values = speckled(ground, np.random.default_rng(0), 1, 0.75)
    values[20:120:25, 20::25] = np.geomspace(60, 1e5, 10)
    values[:3, :3] = np.nan
    noise = StageNoise("speckle", looks=1, correlation=(0.4, 0.4))
    result = advance(values[None], stage_of(2, noise))[0]
    assert_allclose(result, trained_reference(values, noise), rtol=2e-3)
    assert_allclose(result[20:120:25, 20::25], values[20:120:25, 20::25], rtol=0.1)
    assert result[125:190].min() > 0.5
    assert result[200:202].mean() < 0.2
    for tile in (np.s_[15:24, 40:50], np.s_[118:131, 120:122]):
        assert_array_equal(advance_tile(values[None], stage_of(2, noise), tile)[0], result[tile])


@both
@pytest.mark.parametrize("name", ["general-2", "fast-2"])
def test_nothing_beyond_the_reach_has_any_effect(ndim, name):
    from anisotile.kernels.trained.diffusion import trained_change

    reach, levels = Trained(weights=name).reach(Grid((1.0,) * ndim)), load_levels(name, ndim)
    for axis, depth in enumerate(reach):
        shape = tuple(2 * depth + 24 if i == axis else 8 for i in range(ndim))
        values = specimen(ndim, dtype=np.float64, shape=shape)[0]
        level, arguments = np.full_like(values, 10), ((0,) * ndim, whole(shape), levels, NOISES["white"].description)
        plain = trained_change(values, level, *arguments)
        for place in range(depth + 8, depth + 12):
            other = values.copy()
            other.swapaxes(0, axis)[place] += 1e3
            changed = np.flatnonzero(
                (trained_change(other, level, *arguments) != plain).swapaxes(0, axis).reshape(shape[axis], -1).any(1)
            )
            assert depth / 2 < np.abs(changed - place).max() <= depth


@both
def test_the_kernels_own_blocks_change_no_bit(ndim, monkeypatch):
    values, stage = with_holes(specimen(ndim, shape=(13, 61, 90))), stage_of(ndim, NOISES["shot"])
    expected = advance(values, stage)
    monkeypatch.setitem(blocks.WAVEFRONT, ndim, (5, 1 << 30, 17))
    monkeypatch.setitem(blocks.PIECE, ndim, (7, 33, 47))
    monkeypatch.setattr(blocks, "STRIP_PIXELS", 1)
    monkeypatch.setattr(blocks, "_LEAST_ROWS", 5)
    monkeypatch.setattr("anisotile.kernels.trained.diffusion.STRIP_PIXELS", 1)
    monkeypatch.setattr("anisotile.methods.noise_level._PART_VALUES", 1)
    assert_array_equal(advance(values, stage), expected)


_DIGEST = """
import hashlib, sys
from anisotile.kernels.simd import jit
other = 96 - jit.register_bytes()
jit.register_bytes = lambda: other
from tests.methods.test_trained import digest
print(digest())
"""


def digest():
    stages = [stage_of(ndim, NOISES[kind]) for ndim, kind in ((2, "profile"), (3, "white"))]
    results = [advance(with_holes(specimen(stage.grid.ndim, shape=(5, 30, 130))), stage) for stage in stages]
    return hashlib.sha256(b"".join(map(np.ndarray.tobytes, results))).hexdigest()


def test_the_bits_are_the_same_with_other_registers_and_no_fused_instruction(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    other = subprocess.run([sys.executable, "-c", _DIGEST], env=environment, capture_output=True, text=True, check=True)
    assert other.stdout.strip() == digest()


@both
@pytest.mark.parametrize("noise", [NOISES["white"], NOISES["shot"], NOISES["uneven"]], ids=["white", "shot", "uneven"])
@pytest.mark.parametrize("level", [0, 0.1, 3e38])
def test_a_constant_image_with_holes_stays_constant(ndim, noise, level):
    values = with_holes(np.full_like(specimen(ndim), level))
    assert_array_equal(advance(values, stage_of(ndim, noise)), values)


@both
@pytest.mark.parametrize("noise", [NOISES["correlated"], NOISES["profile"]], ids=["correlated", "profile"])
def test_the_mean_is_kept_with_holes_and_a_mask(ndim, noise):
    values = with_holes(specimen(ndim, dtype=np.float64))
    result = advance(values, stage_of(ndim, noise), weights=np.round(some_weights(values)))
    assert_allclose(np.nansum(result), np.nansum(values), rtol=1e-12)


@both
@every_noise
def test_a_map_of_ones_changes_nothing_and_a_zero_protects_its_pixel(ndim, noise):
    values, stage = with_holes(specimen(ndim)), stage_of(ndim, noise)
    assert_array_equal(advance(values, stage, weights=np.ones_like(values[0])), advance(values, stage))
    weights = some_weights(values)
    assert_array_equal(advance(values, stage, weights=weights)[:, weights == 0], values[:, weights == 0])


def test_channels_have_their_own_noise_and_never_mix():
    noises = (*NOISES.values(), StageNoise(sigma=0), StageNoise("speckle"))
    values = specimen(2, len(noises))
    result = advance(values, stage_of(2, *noises))
    for channel, noise in enumerate(noises):
        assert_array_equal(result[channel], advance(values[channel, None], stage_of(2, noise))[0])
    assert_array_equal(result[-2:], values[-2:])


@every_noise
@pytest.mark.parametrize("unit", [1e-24, 1e-6, 1e6, 1e30])
def test_the_result_scales_with_the_input(noise, unit):
    values = specimen(2)
    other = replace(noise, sigma=noise.sigma * unit, gain=noise.gain * unit, offset=noise.offset * unit * unit)
    if own := noise.profile:
        values_of = (
            {"values": np.add(own.values, np.log(unit))}
            if own.looks
            else {key: np.multiply(getattr(own, key), unit) for key in ("values", "sigmas")}
        )
        other = replace(
            noise, profile=own.model_copy(update={key: tuple(one.tolist()) for key, one in values_of.items()})
        )
    scaled = advance(values * np.float32(unit), stage_of(2, other)) / np.float32(unit)
    assert_allclose(scaled, advance(values, stage_of(2, noise)), rtol=0, atol=5e-3)


@both
@every_noise
@pytest.mark.parametrize("fill", [np.finfo(np.float32).min, np.finfo(np.float32).max, 0])
def test_an_undeclared_fill_makes_no_nan(ndim, noise, fill):
    values = specimen(ndim)
    values[..., :5, :4] = values[..., -2, 6] = fill
    assert np.isfinite(advance(values, stage_of(ndim, noise, strength=2))).all()


def test_no_pixel_moves_by_more_than_a_few_times_the_noise():
    values = specimen(2, shape=(64, 64))
    values[0, 20:40, 20:40] += 1e6
    values[0, 50, 50] += 1e6
    assert np.abs(advance(values, stage_of(2)) - values).max() < 6 * 10


@pytest.mark.parametrize("noise", [NOISES["white"], NOISES["uneven speckle"]], ids=["white", "uneven speckle"])
@pytest.mark.parametrize("shape", [(6, 900), (2100, 2), (900, 1200), (2, 3, 900), (3, 700, 2), (12, 150, 250)], ids=str)
def test_scratch_bytes_is_an_upper_bound(shape, noise):
    values, stage = specimen(len(shape), shape=shape), stage_of(len(shape), noise, strength=2)
    weights = some_weights(values)
    advance(values[..., :2, :2].copy(), stage)  # Compiling takes memory too.
    peak = peak_bytes(advance, values, stage, weights=weights, holes=True)
    # The map takes a copy of the values, with its mask.
    assert peak <= Program((stage,)).scratch_bytes(range(1), values.shape, 4) + 5 * values.size


@pytest.mark.parametrize("noise", ["shot", "uneven speckle"])
def test_a_tile_that_is_mostly_halo_stays_within_its_own_bound(noise):
    values, stage = specimen(3, shape=(40, 150, 170)), stage_of(3, NOISES[noise])
    program, keep = Program((stage,)), (slice(16, 24), slice(60, 90), slice(65, 105))
    advance(values[..., :2, :2].copy(), stage)
    bound = program.scratch_bytes(range(1), values.shape, 4, (8, 30, 40))
    assert peak_bytes(advance, values, stage, keep=keep) <= bound <= program.scratch_bytes(range(1), values.shape, 4)


@pytest.mark.parametrize("looks", [0.1, 1, 4.4, 1e6])
def test_speckles_statistics_are_scipys(looks):
    noise = StageNoise("speckle", looks=looks)
    assert noise.level**2 == pytest.approx(special.polygamma(1, looks), rel=1e-7)
    assert noise.log_bias == pytest.approx(special.digamma(looks) - np.log(looks), abs=1e-8)


def test_the_weights_are_small():
    assert sum(file.stat().st_size for file in Path(anisotile.__file__).parent.rglob("*.npz")) < 4e6


@both
def test_newer_weights_take_no_more_arithmetic_and_reach_no_further(ndim):
    first, second = (load_levels(name, ndim) for name in ("general-1", "general-2"))
    assert multiply_adds(second) <= multiply_adds(first)
    assert np.less_equal(total_reach(second), total_reach(first)).all()


def test_named_weights_never_change():
    """Better weights get a new name."""
    files = [hashlib.sha256(weights_file("general-1", ndim).read_bytes()).hexdigest()[:16] for ndim in (2, 3)]
    assert files == ["6034e7f96b8ec1de", "91f1e5948259937f"]
