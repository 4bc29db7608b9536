"""Stages in sequence, cut into passes and tiles."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from anisotile.errors import ConfigError
from anisotile.methods import Curvature, Heat, Median, PeronaMalik, Srad
from anisotile.methods.base import Grid, grown, within
from anisotile.methods.program import Program
from anisotile.resolve.sampling.sample import take_sample
from tests.execute.cases import image_of, job_of, noise, untiled
from tests.memory import peak_bytes
from tests.methods.cases import EVERY_METHOD, Case, advance, some_weights, whole, with_holes
from tests.methods.reference import reference

CASES = [Case(Median()), Case(PeronaMalik(stencil="central"), "tukey"), Case(Curvature())]


def test_stages_run_one_after_the_other():
    values = expected = with_holes(CASES[0].specimen(dtype=np.float64))
    for case in CASES:
        expected = reference(expected, case.stage())
    assert_allclose(advance(values, *(case.stage() for case in CASES)), expected, rtol=1e-9)


@given(
    rows=st.lists(
        st.tuples(st.sampled_from([case for case in EVERY_METHOD if case.grid.ndim == 2]), st.integers(0, 10)),
        min_size=1,
        max_size=3,
    ),
    shape=st.tuples(st.integers(1, 60), st.integers(1, 90)),
    tile=st.tuples(st.integers(9, 40), st.integers(14, 40)),
    per_pass=st.integers(1, 12),
    channels=st.integers(1, 2),
    coupled=st.booleans(),
    masked=st.booleans(),
)
def test_tiles_and_passes_change_no_bit(rows, shape, tile, per_pass, channels, coupled, masked):
    stages = [case.stage(steps, channels) for case, steps in rows]
    program, values = Program(tuple(stages), coupled), CASES[0].specimen(channels, shape=shape)
    values, weights = (with_holes(values), some_weights(values)) if masked else (values, None)
    expected = advance(values, *stages, weights=weights, coupled=coupled)
    for first in range(0, program.steps, per_pass):
        steps, before = range(first, min(first + per_pass, program.steps)), values.copy()
        for y in range(0, shape[0], tile[0]):
            for x in range(0, shape[1], tile[1]):
                core = slice(y, min(y + tile[0], shape[0])), slice(x, min(x + tile[1], shape[1]))
                read = grown(core, program.halo(steps), whole(shape))
                options = {"steps": steps, "keep": within(core, read), "coupled": coupled}
                own_weights = weights[read] if masked else None
                values[:, *core] = advance(before[:, *read], *stages, weights=own_weights, **options)
    assert_array_equal(values, expected)


def test_the_halo_is_the_sum_of_the_steps_reaches():
    program = Program(tuple(case.stage(steps=3) for case in CASES))
    assert program.halo(range(9)) == (12, 12)
    assert program.halo(range(2, 5)) == (5, 5)


def test_a_derived_field_widens_the_halo_and_keeps_its_stage_in_one_pass():
    program = job_of(image_of(noise((9, 9)), "YX"), (2, 3), distance=2, radius=5).program
    assert program.halo(range(5)) == (20, 20)
    assert [step for step in range(1, 5) if program.may_pause(step)] == [2]


def test_scratch_bytes_covers_a_derived_field():
    values = noise((1, 400, 500), "float32")
    program = job_of(image_of(values[0], "YX"), radius=5).program
    peak = peak_bytes(program.advance, values, [0], range(3), (slice(20, 380), slice(20, 480)), False)
    assert peak <= program.scratch_bytes(range(3), values.shape, 4)


def test_a_sample_window_knows_its_place():
    job = job_of(image_of(noise((200, 300)), "YX"))
    result = untiled(job, "float32")
    for window in take_sample(job.image).through(Program(job.program.stages[:1]), [None]).windows:
        assert_array_equal(window.values[0, 3:-3, 3:-3], result[window.spatial][3:-3, 3:-3])


@pytest.mark.parametrize("scale", ["intensity", "amplitude", "db"])
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("cases", [CASES[1:2], CASES], ids=["one stage", "three stages"])
def test_scratch_bytes_covers_stages_channels_and_scales(scale, coupled, cases):
    program = Program(tuple(case.stage(1, channels=3) for case in cases), coupled, scale)
    values = CASES[0].specimen(3, shape=(700, 500)) / 10
    maps, steps = [{"weights": some_weights(values)}] * len(cases), range(program.steps)
    keep = (slice(1, 699), slice(0, 500))
    program.advance(values[:, :9, :9], range(3), steps, whole((9, 9)), False)
    peak = peak_bytes(program.advance, values, range(3), steps, keep, False, maps)
    assert peak <= program.scratch_bytes(steps, values.shape, 4)


def test_amplitudes_are_diffused_as_intensities():
    case = Case(Heat())
    values = case.specimen()
    program = Program((case.stage(),), scale="amplitude")
    result = program.advance(values, [0], range(3), whole(values.shape[1:]), False)
    assert_allclose(result, np.sqrt(reference(values**2, case.stage())), rtol=1e-5)


def test_srad_refuses_a_volume_with_a_remedy():
    with pytest.raises(ConfigError, match=r"only in 2-D.*image\.axes"):
        Srad().check(Grid((1, 1, 1)))


def test_extremes_without_only_are_refused():
    with pytest.raises(ConfigError, match="only: extremes"):
        Median(extremes=(0, 255)).check(Grid((1, 1)))


def test_planning_with_any_method_loads_no_numba():
    script = """
import sys
from tests.methods.cases import EVERY_METHOD, Program
for case in EVERY_METHOD:
    Program((case.stage(),)).scratch_bytes(range(3), (1,) + (50,) * case.grid.ndim, 4)
sys.exit("numba" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
