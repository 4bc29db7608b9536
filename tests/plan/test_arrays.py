import pytest

from anisotile.config.schema import Tiling
from anisotile.plan.arrays import plan_in_memory
from tests.plan.test_files import work_of


@pytest.mark.parametrize(
    ("shape", "axes", "workers", "tile"),
    [
        ((2048, 2048), "YX", 1, (2048, 2048)),
        ((2048, 2048), "YX", 2, (1024, 2048)),
        ((64, 64), "YX", 8, (64, 64)),
        ((4, 1024, 1024), "CYX", 2, (2, 1024, 1024)),
    ],
)
def test_an_array_is_cut_no_more_than_its_workers_need(shape, axes, workers, tile):
    work = work_of(shape, axes)
    passes, chosen = plan_in_memory(work.program, work.source, work.region, Tiling(), workers)
    assert (len(passes), chosen) == (1, tile)
