"""The trial on the sample notices lost spots, and is silent where only noise went."""

import numpy as np
import pytest

import anisotile
from anisotile.config import load
from anisotile.errors import gathered_notices
from anisotile.methods.noise import StageNoise
from anisotile.resolve import resolve, trial
from anisotile.resolve.losses import compare
from benchmarks import noises
from benchmarks.spot_scenes import spots
from tests.resolve.jobs import image_of
from tests.series.plates import plate

FAINT = spots(np.random.default_rng(0), (384, 384), 2, (1.5, 1.5), 32, "white")


def tried(array, preset="denoise", axes=None, overrides=()):
    """The job, and the text of its notices of losses by their code."""
    with gathered_notices() as notices:
        job = resolve(image_of(array, axes), load(preset, overrides), tried=True)
    return job, {one.code: one.text for one in notices if one.code in ("spots-lost", "too-much-removed")}


def distances(places, case):
    return np.linalg.norm(places.T[:, None] - case.places, axis=2).min(1)


@pytest.mark.parametrize(
    ("shape", "widths", "pitch", "noise"),
    [
        ((384, 384), (1.5, 1.5), 32, "white"),
        ((384, 384), (1.5, 1.5), 32, "shot"),
        ((384, 384), (1, 1), 16, "white"),
        ((512, 512), (2.5, 2.5), 32, "correlated"),
        ((24, 128, 128), (0.7, 1, 1), 12, "white"),
    ],
    ids=str,
)
def test_spots_twice_as_high_as_the_noise_are_noticed_where_they_are(shape, widths, pitch, noise):
    case = spots(np.random.default_rng(1), shape, 2, widths, pitch, noise)
    job, said = tried(case.noisy)
    assert list(said) == ["spots-lost"]
    assert "-c spots" in said["spots-lost"]
    assert np.mean(distances(job.losses[0].places, case) < 2 * widths[-1]) > 0.75


@pytest.mark.parametrize(("factor", "offset"), [(1e-20, 0), (1e20, 0), (30, 1e5)])
def test_the_unit_does_not_matter(factor, offset):
    count = tried(FAINT.noisy)[0].losses[0].spots
    assert tried(FAINT.noisy * factor + offset)[0].losses[0].spots == pytest.approx(count, abs=3) != 0


def test_dark_spots_are_noticed_without_advice_that_would_not_help():
    said = tried(-FAINT.noisy)[1]["spots-lost"]
    assert "dark spots" in said
    assert "-c spots" not in said


def test_the_notice_names_the_channel_and_the_places_have_the_images_axes():
    stack = np.random.default_rng(2).normal(size=(2, 3, 384, 384)).astype(np.float32)
    stack[1, 2] = FAINT.noisy
    stack[..., :40, :100] = np.nan
    job, said = tried(stack, axes="TCYX")
    assert "in channel 2 of test" in said["spots-lost"]
    places = job.losses[2].places
    assert np.median(places[0]) == 1
    assert np.median(distances(places[2:], FAINT)) < 1.5


def test_what_an_earlier_stage_removes_is_no_loss_and_the_advice_keeps_that_stage():
    random = np.random.default_rng(3)
    hot = 30 * (random.random(FAINT.noisy.shape) < 0.002)
    assert not tried(random.normal(hot).astype(np.float32), "hot-pixels")[1]
    advice = tried(FAINT.noisy + hot, "hot-pixels")[1]["spots-lost"].partition("--set ")[2].partition(",")[0]
    assert load("hot-pixels", [advice]).stages[1].method.keeps_faint_spots()


SHADING = 0.5 + 0.5 * np.tanh(noises.field(np.random.default_rng(4), (320, 320), 30))
NOISES = {
    "white": lambda random: noises.white(SHADING, random).noisy,
    "few photons": lambda random: noises.detector(SHADING, random, 1).noisy,
    "multiplied photons": lambda random: noises.detector(SHADING, random, 10, excess=1, clipped=True).noisy,
    "correlated": lambda random: 5 * SHADING + noises.field(random, SHADING.shape, 1),
    "uneven": lambda random: noises.mosaic(SHADING, random, 3).noisy,
    "speckle": lambda random: noises.speckled(SHADING + 0.2, random, 1, 0.6),
    "volume": lambda random: noises.detector(np.stack([SHADING[:128, :128]] * 12), random, 5).noisy,
}


@pytest.mark.parametrize("kind", NOISES)
def test_it_is_silent_where_only_noise_goes(kind):
    job, said = tried(NOISES[kind](np.random.default_rng(5)), "speckle" if kind == "speckle" else "denoise")
    assert not said
    assert job.losses[0].amount == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(12))
def test_a_busy_scene_from_which_just_the_noise_was_taken_passes(seed):
    random = np.random.default_rng(seed)
    clean = (random.uniform(2, 60) * noises.filaments(random, (192, 192)) + random.uniform(0.3, 9))[None, None]
    loss = compare(StageNoise("poisson", gain=1.0), random.poisson(clean).astype(float), clean)
    assert not loss.flaw
    assert loss.amount == pytest.approx(1, abs=0.05)


STEPS = np.kron(np.geomspace(20, 2000, 16).reshape(4, 4), np.ones((96, 96)))


@pytest.mark.parametrize("shot", [False, True])
def test_removing_just_the_noise_passes_and_losing_spots_does_not(shot):
    random = np.random.default_rng(0)
    noise = StageNoise("poisson", gain=4.0) if shot else StageNoise("gaussian", sigma=5.0)
    noisy, level = (4.0 * random.poisson(STEPS / 4), np.sqrt(4 * STEPS)) if shot else (random.normal(STEPS, 5), 5)
    added = np.zeros(STEPS.shape)
    added[4::32, 4::32] = added[5::32, 4::32] = 11
    found, lost = (compare(noise, one[None, None], STEPS[None, None]) for one in (noisy, noisy + added * level))
    assert found.amount == pytest.approx(1, abs=0.02)
    assert not found.flaw
    assert lost.amount < 1.15
    assert lost.flaw


def test_whole_levels_on_a_dark_ground_are_noise_where_a_photon_is_a_fraction_of_one():
    clean = np.where(STEPS < 200, 0.35, STEPS / 10)
    noisy = np.rint(0.14 * np.random.default_rng(0).poisson(clean / 0.14)).astype(np.uint8)
    job, said = tried(noisy, overrides=["noise.gain=0.14", "noise.offset=0"])
    assert job.losses
    assert not said


def test_far_too_much_strength_is_noticed():
    noisy = noises.white(noises.filaments(np.random.default_rng(6)), np.random.default_rng(7), 5).noisy
    assert list(tried(noisy, overrides=["schedule.strength=40"])[1]) == ["too-much-removed"]


def test_a_config_that_does_not_go_by_the_noise_is_not_tried():
    job, said = tried(FAINT.noisy, "gaussian-blur")
    assert (job.losses, said) == ({}, {})


def test_a_plate_is_tried_once(tmp_path, monkeypatch):
    fields = {f"A/1/{n}": spots(np.random.default_rng(n), (96, 96), 2, (1.5, 1.5), 32, "white") for n in range(16)}
    plate(tmp_path / "in.zarr", {name: (1000 + 50 * one.noisy[None]).astype("uint16") for name, one in fields.items()})
    calls, original = [], trial.sample_losses
    monkeypatch.setattr(trial, "sample_losses", lambda *arguments: calls.append(1) or original(*arguments))
    config = anisotile.load_config("denoise", {"image.series": "all", "execution.workers": 1})
    with gathered_notices() as notices:
        anisotile.run(tmp_path / "in.zarr", tmp_path / "out.ome.zarr", config)
    assert "spots-lost" in {one.code for one in notices}
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("shape", "axes", "preset", "overrides"),
    [
        ((1, 1), "YX", "denoise", []),
        ((5, 700), "YX", "denoise", []),
        ((2, 40, 40), "ZYX", "denoise", []),
        ((5, 40, 40), "TYX", "denoise", ["image.time=joint"]),
        ((3, 4, 30, 30), "TZYX", "denoise", ["image.time=joint"]),
        ((40, 40, 3), "YXS", "denoise", ["image.channels=joint"]),
        ((2, 40, 40), "CYX", "denoise-tensor", ["image.channels=coupled"]),
        ((40, 40), "YX", "denoise", ["noise.sigma=1", "schedule.strength=0"]),
        ((40, 40), "YX", "speckle", ["noise.scale=db"]),
    ],
    ids=str,
)
@pytest.mark.parametrize("missing", [0, 0.5, 1])
def test_noise_of_any_shape_and_with_any_holes_passes(shape, axes, preset, overrides, missing):
    random = np.random.default_rng(8)
    pixels = np.where(random.random(shape) < missing, np.nan, random.normal(20, 1, shape)).astype(np.float32)
    assert not tried(pixels, preset, axes, overrides)[1]
