import dask.array as da
import numpy as np
import pytest

from anisotile.plan.regions import roi_region
from anisotile.tiles.arrays import compute_region, lazy_result
from tests.execute.cases import Shuffle, image_of, job_of, random_job, random_roi, untiled


@pytest.mark.parametrize("seed", range(100))
def test_tiles_in_memory_change_no_bit(seed):
    job = random_job(seed)
    info = job.image.info
    before = job.image.array.copy()
    region = roi_region(info, random_roi(seed, info))
    result = compute_region(job, region)
    assert result.dtype == info.working_dtype
    assert not np.shares_memory(result, job.image.array)
    np.testing.assert_array_equal(result, untiled(job, info.working_dtype)[region])
    np.testing.assert_array_equal(job.image.array, before)


@pytest.mark.parametrize("seed", range(30))
def test_lazy_chunks_change_no_bit(seed):
    job = random_job(seed, smallest_tile=3)
    job = job_of(
        image_of(job.image.array, job.image.info.axes, nodata=job.image.info.nodata),
        [stage.steps for stage in job.program.stages],
        radius=job.program.stages[0].method.radius,
        coupled=job.program.coupled,
        maps=job.maps,
        **job.config.tiling.model_dump(),
    )
    rng = np.random.default_rng(seed)
    cuts = [np.sort([0, *rng.integers(0, n + 1, rng.integers(3)), n]) for n in job.image.info.shape]
    array = da.from_array(job.image.array, chunks=tuple(tuple(np.diff(c).tolist()) for c in cuts))
    result = lazy_result(job, array)
    assert result.chunks == array.chunks
    np.testing.assert_array_equal(result.compute(scheduler="sync"), untiled(job, result.dtype))


def test_a_lazy_result_reads_nothing_until_asked():
    def fail(block):
        raise AssertionError

    array = da.zeros((40, 40), chunks=10).map_blocks(fail, meta=np.empty((0, 0)))
    assert lazy_result(job_of(image_of(array, "YX")), array).shape == (40, 40)


def test_one_coupled_channel_of_one_plane_is_that_of_the_whole():
    job = job_of(image_of(np.arange(2 * 3 * 81.0).reshape(2, 3, 9, 9), "TCYX"), coupled=True)
    region = (slice(1, 2), slice(2, 3), slice(0, 4), slice(5, 9))
    np.testing.assert_array_equal(compute_region(job, region), untiled(job, "float64")[region])


def test_a_region_reads_only_itself_and_its_halo():
    image, asked = image_of(np.zeros((100, 100), "uint8"), "YX"), []
    read = image.read
    image.read = lambda region: asked.append(region) or read(region)
    compute_region(job_of(image, (6,), steps_per_pass=2, tile=8), (slice(40, 60), slice(3, 20)))
    assert asked == [(slice(34, 66), slice(0, 26))]


def test_nodata_costs_no_diffusion(monkeypatch):
    monkeypatch.setattr(Shuffle, "advance", None)
    job = job_of(image_of(np.full((20, 20), 9, "uint8"), "YX", nodata=9), tile=8)
    assert (compute_region(job, job.image.info.whole) == 9).all()
