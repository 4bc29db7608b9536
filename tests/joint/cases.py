import numpy as np

from anisotile.config import load
from anisotile.resolve import resolve
from anisotile.tiles.arrays import compute_region
from benchmarks import noises
from tests.memory import peak_bytes
from tests.resolve.jobs import image_of


def scenes(count, shape=(96, 104), seed=0):
    random = np.random.default_rng(seed)
    return np.array([200 * noises.cells(random, shape) + 20 * noises.field(random, shape, 1.5) for _ in range(count)])


def bands(count=3, shape=(96, 104), materials=2):
    """(band, Y, X): one scene in every band, with a little of the others in it."""
    weights = np.random.default_rng(1).normal(0, 0.15, (count, materials))
    weights[:, 0] += 1
    return 100 + np.tensordot(weights, scenes(materials, shape), 1)


def noisy(truth, sigma=20, seed=2):
    return (truth + np.random.default_rng(seed).normal(0, 1, truth.shape) * sigma).astype(np.float32)


def joint_job(array, axes="CYX", preset="denoise", settings=(), **facts):
    key = "image.time" if "T" in axes else "image.channels"
    return resolve(image_of(array, axes, **facts), load(preset, [{key: "joint", **dict(settings)}]))


def result_of(job):
    return compute_region(job, job.image.info.whole)


def rerun(job, array=None, **changes):
    """The job's resolved config with changes, whose keys have __ for the dot."""
    config = load(job.config.plain(), [{key.replace("__", "."): value for key, value in changes.items()}])
    info = job.image.info
    array = job.image.array if array is None else array
    return result_of(resolve(image_of(array, info.axes, nodata=info.nodata, alpha=info.alpha), config))


def gain_db(better, worse, truth):
    return 10 * np.log10(np.nanmean((worse - truth) ** 2) / np.nanmean((better - truth) ** 2))


def assert_within_scratch(job, values):
    """`values` is (channel, *spatial)."""
    program, keep = job.program, tuple(slice(0, length) for length in values.shape[1:])
    arguments = values, range(len(values)), range(program.steps), keep, True
    program.advance(*arguments)
    peak = peak_bytes(program.advance, *arguments)
    planned = program.scratch_bytes(range(program.steps), values.shape, values.itemsize)
    assert peak <= planned < 3 * peak + 8e6, (peak, planned)
