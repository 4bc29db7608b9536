"""Seeded random jobs, and their results worked out without tiles."""

import hashlib
from dataclasses import replace

import numpy as np

from anisotile.config.schema import Config, Execution, StageConfig, Tiling
from anisotile.formats import choose_writer
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.methods.base import WEIGHTS, DerivedField, Grid, Method, Stabiliser, Stage
from anisotile.methods.program import Program
from anisotile.plan.regions import Roi, roi_region
from anisotile.resolve.job import Job
from anisotile.resolve.sampling.planes import WeightMap
from anisotile.runs.image import ImageRun
from anisotile.runtime.pool import WorkerPool
from anisotile.storage.location import Location


def corners(values, distance):
    """The sum of two opposite corners of the square or cube round each pixel."""
    padded = np.pad(values, distance, "edge")
    return sum(padded[tuple(slice(start, start + n) for n in values.shape)] for start in (0, 2 * distance))


class Shuffle(Method):
    """Nothing fades with distance here, so a halo one pixel short is far off. It needs no compiler.

    The result depends on each pixel's place in the image and, with `radius`, on a derived field.
    """

    name = "shuffle"
    distance: int = 1
    radius: int = 0

    def fields(self, stage):
        derived = DerivedField("corners", (self.radius,) * stage.grid.ndim, self._corners, scratch=5)
        return (WEIGHTS, derived) if self.radius else (WEIGHTS,)

    def _corners(self, tile, stage):
        return np.stack([corners(one, self.radius) for one in np.nan_to_num(tile.values)])[:, *tile.keep]

    def reach(self, grid):
        return (self.distance,) * grid.ndim

    def step_nanoseconds(self, grid):
        return 30.0

    def scratch_bytes(self, stage, shape, itemsize):
        return 10 * int(np.prod(shape)) * itemsize

    def advance(self, tile, stage, steps):
        assert tile.values.flags.c_contiguous
        assert tile.holes or np.isfinite(tile.values).all()
        u, d = tile.values, self.distance
        indices = np.indices(u.shape[1:], sparse=True)
        place = sum((index + start) * n for index, start, n in zip(indices, tile.origin, (1, 3, 7), strict=False))
        u = u + tile.fields.get("corners", 0)
        for step in steps:
            total = (place % 11).astype(u.dtype)
            for channel, number in zip(np.nan_to_num(u), tile.channels, strict=True):
                total += corners(channel, d) + number
            u = (u + (total + step + 0.25) * (1 if tile.weights is None else tile.weights)) % 199
        return u[:, *tile.keep]


class Held(ArrayImage):
    def fingerprint(self):
        return hashlib.sha256(self.array.tobytes()).hexdigest()


class Masked(Held):
    def __init__(self, array, info, mask):
        super().__init__(array, replace(info, has_mask=True))
        self.mask = mask

    def read_mask(self, region):
        return self.mask[region]


def noise(shape, dtype="uint8", seed=0):
    return np.random.default_rng(seed).integers(0, 200, shape).astype(dtype)


def snapshot(folder):
    """Every path under a folder, with the content of each file."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def image_of(array, axes, **facts):
    return Held(array, ImageInfo("array", array.shape, axes, array.dtype, (1,) * array.ndim, **facts))


def job_of(image, steps=(3,), *, distance=1, radius=0, coupled=False, maps=None, execution=None, **tiling):
    info, method = image.info, Shuffle(distance=distance, radius=radius)
    grid = Grid((1.0,) * len(info.spatial_axes))
    stages = tuple(Stage(method, grid, n, (0.1,) * info.channels, (Stabiliser(),) * info.channels) for n in steps)
    config = Config(
        stages=(StageConfig(method=method),) * len(steps),
        tiling=Tiling(**tiling),
        execution=Execution(**(execution or {})),
    )
    return Job(image, Program(stages, coupled), maps or (None,) * len(steps), config)


def run_job(job, output, roi=None, overwrite=False, progress=lambda done, total: None):
    """The run of one output, for a job that no file and config could describe."""
    execution = job.config.execution
    writer = choose_writer(output, job.image, roi_region(job.image.info, roi), job.config.write)
    with WorkerPool(execution) as pool:
        return ImageRun(job, roi, writer, Location.resolved(output), pool, overwrite, progress).perform()


def random_job(seed, smallest_tile=1):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    axes = pick("YX", "YX", "ZYX", "CYX", "YXS", "TYX", "ZCYX", "TCYXS", "XY")
    longest = 12 if "Z" in axes or len(axes) > 3 else 30
    shape = [pick(1, *rng.integers(2, longest, 7).tolist()) if a in "ZYX" else pick(1, 2, 3) for a in axes]
    array = rng.integers(0, 200, shape).astype(pick("uint8", "int16", "int64", "float32", "float64"))
    if array.dtype.kind == "f" and pick(True, False):
        array[rng.random(shape) < 0.1] = pick(np.nan, np.inf)
    image = image_of(array, axes, nodata=pick(None, 0, 7))
    if image.info.channels > 1 and pick(True, False):
        image.info = replace(image.info, alpha=int(rng.integers(image.info.channels)))
    if pick(True, False, False):
        mask = rng.random(shape) < 0.2
        mask[tuple(slice(0, n // 2 + 1) for n in shape)] = True
        image = Masked(array, image.info, mask)
    steps = pick((0,), (1,), (4,), (7,), (2, 3), (3, 0, 1))
    spatial = image.info.spatial_shape
    weights = WeightMap(image_of(rng.integers(0, 5, spatial[-2:]).astype("uint8"), "YX"), 4.0)
    return job_of(
        image,
        steps,
        distance=pick(1, 1, 2),
        radius=(0, 0, 3)[seed % 3],
        coupled=pick(True, False),
        maps=tuple(pick(None, None, weights) for _ in steps),
        execution={"workers": pick(1, 2, 3)},
        tile=pick("auto", *[tuple(max(pick(n - 1, 1, 3, 5, 9, 99), smallest_tile) for n in spatial)] * 4),
        steps_per_pass=pick("auto", 1, 2, 3),
    )


def random_roi(seed, info):
    rng = np.random.default_rng(seed)
    (y, bottom), (x, right) = (sorted(rng.choice(n + 1, 2, replace=False)) for n in info.spatial_shape[-2:])
    ends = {a.lower(): np.sort(rng.choice(info.length(a) + 1, 2, replace=False)) for a in "TZ" if a in info.axes}
    ranges = tuple((letter, *own.tolist()) for letter, own in ends.items() if seed % 3)
    return Roi((int(y), int(x), int(bottom - y), int(right - x)) if seed % 2 else None, ranges)


def untiled(job, dtype):
    """One call of the program for each plane, and the rules for nodata spelt out."""
    info, program = job.image.info, job.program
    order = info.plane_axes + info.channel_axes + info.spatial_axes

    def flat(array):
        return array.transpose(order).reshape(-1, info.channels, *info.spatial_shape)

    pixels = flat(job.image.read(info.whole))
    missing = ~np.isfinite(pixels) | (pixels == info.nodata)
    if info.has_mask:
        missing |= flat(job.image.read_mask(info.whole))
    values = np.where(missing, np.nan, pixels).astype(info.working_dtype)
    live = [channel for channel in range(info.channels) if channel != info.alpha]
    keep = tuple(slice(0, length) for length in info.spatial_shape)
    maps = [
        {"weights": np.broadcast_to(one.image.array / one.scale, info.spatial_shape).astype(values.dtype)}
        if one
        else {}
        for one in job.maps
    ]
    for plane in values:
        plane[live] = program.advance(plane[live], live, range(program.steps), keep, True, maps)
    result = np.nan_to_num(np.rint(values) if np.dtype(dtype).kind != "f" else values).astype(dtype)
    if info.nodata is not None:
        clash, low = result == info.nodata, values < info.nodata
        if result.dtype.kind == "f":
            result[clash] = np.nextafter(result[clash], np.inf)
        else:
            result[clash] = np.where(low[clash], info.nodata - 1, info.nodata + 1)
    if info.alpha is not None:
        missing[:, info.alpha] = True
    result[missing] = pixels[missing]
    return result.reshape([info.shape[axis] for axis in order]).transpose(np.argsort(order))
