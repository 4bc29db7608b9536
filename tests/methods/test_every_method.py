"""What holds for every row of the table of methods."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from anisotile.methods import METHODS
from anisotile.methods.base import grown, within
from anisotile.methods.program import Program
from tests.memory import peak_bytes
from tests.methods.cases import EVERY_METHOD, advance, some_weights, whole, with_holes
from tests.methods.reference import reference


def every(condition=lambda method: True):
    return pytest.mark.parametrize("case", [case for case in EVERY_METHOD if condition(case.method)], ids=str)


def test_the_table_holds_every_method():
    # They have no K or dt, and depend on a tile's origin, so their own test files state these rules for them.
    assert {case.method.name for case in EVERY_METHOD} | {"trained", "destripe"} == set(METHODS)


@every()
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-9)])
@pytest.mark.parametrize("extras", ["", "holes", "map", "coupled", "coupled holes map"])
def test_it_equals_the_reference(case, dtype, tolerance, extras):
    channels = 2 if "coupled" in extras else 1
    values, stage = case.specimen(channels, dtype), case.stage(channels=channels)
    values = with_holes(values) if "holes" in extras else values
    weights = some_weights(values) if "map" in extras else None
    values.flags.writeable = False
    result = advance(values, stage, weights=weights)
    assert result.dtype == dtype
    assert np.nanmax(abs(result - values)) > 0.5
    assert_allclose(result, reference(values, stage, weights), rtol=0, atol=tolerance)


@every()
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 40), (2, 35, 1), (3, 2, 32), (2, 3, 33)], ids=str)
def test_thin_images_equal_the_reference(case, shape):
    values, stage = case.specimen(shape=shape[-case.grid.ndim :]), case.stage()
    assert_allclose(advance(values, stage), reference(values, stage), rtol=0, atol=2e-3)


@every(lambda method: method.timed)
def test_spacing_along_each_axis_equals_the_reference(case):
    case = replace(case, spacing=(0.7, 1.6, 1.0)[: case.grid.ndim])
    values, stage = case.specimen(), case.stage()
    assert_allclose(advance(values, stage), reference(values, stage), rtol=0, atol=2e-3)


@every()
@pytest.mark.parametrize("masked", [False, True])
def test_a_tile_with_the_declared_halo_has_the_bits_of_the_whole(case, masked):
    rng = np.random.default_rng(3)
    stage = case.stage(steps=11 if max(case.method.reach(case.grid)) == 1 else 2, channels=1 + masked)
    halo = Program((stage,)).halo(range(stage.steps))
    values = case.specimen(1 + masked, shape=tuple(2 * depth + 9 for depth in halo))
    weights = some_weights(values) if masked else None
    if masked:  # Only in one corner, so that some tiles take the fast path.
        values[0, ..., :3, :2] = np.nan
    expected = advance(values, stage, weights=weights)
    middle = tuple(slice(depth + 4, depth + 6) for depth in halo)
    others = [tuple(slice(*sorted(rng.choice(n + 1, 2, False))) for n in values.shape[1:]) for _ in range(3)]
    for tile in [middle, *others]:
        read = grown(tile, halo, whole(values.shape[1:]))
        own_weights = weights[read] if masked else None
        result = advance(values[:, *read], stage, weights=own_weights, keep=within(tile, read))
        assert_array_equal(result, expected[:, *tile])


@every()
def test_pauses_between_passes_change_no_bit(case):
    values, stage = with_holes(case.specimen()), case.stage(steps=12)
    result = values
    for steps in (range(1), range(1, 10), range(10, 12)):
        result = advance(result, stage, steps=steps)
    assert_array_equal(result, advance(values, stage))


@every()
def test_the_masked_path_and_a_map_of_ones_have_the_bits_of_the_fast_path(case):
    values, stage = case.specimen(), case.stage()
    expected = advance(values, stage)
    assert_array_equal(advance(values, stage, holes=True), expected)
    assert_array_equal(advance(values, stage, weights=np.ones_like(values[0])), expected)


@every()
@pytest.mark.parametrize("level", [0, 0.1, 3e38])
def test_a_constant_image_with_holes_stays_constant(case, level):
    values = with_holes(np.full_like(case.specimen(), level))
    assert_array_equal(advance(values, case.stage()), values)


@every()
def test_where_the_map_is_zero_nothing_changes(case):
    values = with_holes(case.specimen())
    weights = some_weights(values)
    assert_array_equal(advance(values, case.stage(), weights=weights)[:, weights == 0], values[:, weights == 0])


@every()
def test_the_map_under_nodata_changes_nothing(case):
    values = with_holes(case.specimen())
    weights = some_weights(values)
    other = np.where(np.isnan(values[0]), 1 - weights, weights)
    assert_array_equal(advance(values, case.stage(), weights=other), advance(values, case.stage(), weights=weights))


@every(lambda method: method.threshold)
def test_a_threshold_of_zero_leaves_its_channel_alone(case):
    values, stage = case.specimen(2), case.stage(channels=2)
    result = advance(values, replace(stage, k=(stage.k[0], 0)))
    assert_array_equal(result[1], values[1])
    assert_array_equal(result[:1], advance(values[:1], case.stage()))


@every()
def test_independent_channels_never_mix(case):
    values, stage = case.specimen(2), case.stage(channels=2)
    result = advance(values, stage, coupled=False)
    assert_array_equal(result[:1], advance(values[:1], case.stage()))
    assert_array_equal(result[1:], advance(values[1:], replace(stage, k=stage.k[1:])))


@every(lambda method: method.timed)
@pytest.mark.parametrize("contrast", [1e-3, 1])
def test_it_is_stable_at_the_limit(case, contrast):
    # Low contrast makes every conductance 1, which is the hardest case.
    values = case.specimen()
    values += 20 * (np.indices(values.shape).sum(0) % 2)
    values = 100 + (values - 100) * np.float32(contrast)
    result = advance(values, case.stage(steps=150, k_decay=1, at_limit=True))
    assert result.std() <= values.std()


@every(lambda method: method.keeps_mean)
def test_the_mean_is_kept(case):
    values = with_holes(case.specimen(2, np.float64))
    result = advance(values, case.stage(steps=10, channels=2), weights=some_weights(values))
    assert_allclose(np.nansum(result.reshape(2, -1), 1), np.nansum(values.reshape(2, -1), 1), rtol=1e-12)


@every(lambda method: method.keeps_range)
@pytest.mark.parametrize("contrast", [0.01, 100])
def test_no_new_extremum_appears(case, contrast):
    values = with_holes(np.where(case.specimen() % 2 > 1, 1 + contrast, 1).astype(np.float32))
    for steps in (1, 8):
        result = advance(values, case.stage(steps, k_decay=1, at_limit=True), weights=some_weights(values))
        assert np.nanmin(result) >= 1 - 1e-6 * (1 + contrast)
        assert np.nanmax(result) <= (1 + contrast) * (1 + 1e-6)


@every()
@pytest.mark.parametrize("unit", [1e-24, 1e-6, 1e6, 1e30])
def test_the_result_scales_with_the_input(case, unit):
    values = case.specimen()
    scaled = advance(values * np.float32(unit), case.stage(unit=unit)) / np.float32(unit)
    assert_allclose(scaled, advance(values, case.stage()), rtol=0, atol=5e-3)


@every()
def test_an_undeclared_huge_fill_makes_no_nan_and_tiles_still_agree(case):
    stage = case.stage(steps=2)
    halo = Program((stage,)).halo(range(2))
    values = case.specimen(shape=(*case.specimen().shape[1:-1], 2 * halo[-1] + 20))
    clean = advance(values, stage)
    values[..., :5, :4] = values[..., -2, 6] = np.finfo(np.float32).min
    result = advance(values, stage)
    assert np.isfinite(result).all()
    assert_array_equal(result[..., 7 + halo[-1] :], clean[..., 7 + halo[-1] :])


@every(lambda method: method.threshold)
@pytest.mark.parametrize("k_decay", [1e-30, 1e30])
def test_a_threshold_that_runs_out_of_range_makes_no_nan(case, k_decay):
    stage = replace(case.stage(steps=13 if k_decay > 1 else 3, k_decay=k_decay), steps=13)
    if case.method.threshold != "k":  # Its dt follows the smallest threshold.
        stage = replace(stage, steps=3)
    assert np.isfinite(advance(np.round(case.specimen() / 20), stage)).all()


@every()
def test_a_zero_background_fills_with_no_subnormal_numbers(case):
    values = np.zeros_like(case.specimen(shape=(3, 4, 200)[-case.grid.ndim :]))
    values[..., :3] = 50
    result = abs(advance(values, case.stage(steps=100, k_decay=1)))
    assert not ((result > 0) & (result < np.finfo(np.float32).smallest_normal)).any()


@every()
@pytest.mark.parametrize("shape", [(2, 3, 900), (3, 700, 2), (12, 150, 250)], ids=str)
@pytest.mark.parametrize("channels", [1, 2])
def test_scratch_bytes_is_an_upper_bound(case, shape, channels):
    shape = shape if case.grid.ndim == 3 else (shape[0] * shape[1], shape[2])
    if getattr(case.method, "size", 0) == 5:
        shape = tuple(min(length, 60) for length in shape)
    values, stage = case.specimen(channels, shape=shape), case.stage(steps=2, channels=channels)
    weights = some_weights(values)
    advance(values[..., :2, :2].copy(), stage)  # Compiling takes memory too.
    peak = peak_bytes(advance, values, stage, weights=weights, holes=True)
    assert peak <= Program((stage,), coupled=True).scratch_bytes(range(2), values.shape, 4)
