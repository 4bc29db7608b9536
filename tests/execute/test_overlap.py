"""dask supplies the ghost zones, for files and for dask arrays."""

import importlib
import json
import zlib

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from dask.callbacks import Callback

import anisotile
from anisotile.cli import main
from anisotile.storage.checksums import joined
from anisotile.tiles.chunklog import ChunkLog
from anisotile.tiles.rechunk import rechunked
from tests.execute.cases import image_of, job_of, noise, run_job


def test_dask_supplies_the_ghost_zones_of_a_default_run(tmp_path, monkeypatch, capsys):
    pixels = np.random.default_rng(0).poisson(200, (40, 4200)).astype("uint16")
    tifffile.imwrite(source := tmp_path / "in.tif", pixels)
    expected = np.rint(anisotile.denoise(pixels))
    module = importlib.import_module("dask.array.overlap")
    overlap, depths, spoil = module.overlap, [], False

    def watched(array, depth, **options):
        depths.append(depth[1])
        shared = overlap(array, depth, **options)

        def spoilt(block, block_id=None):
            ghost = np.arange(block.shape[1]) < depth[1] * (block_id[1] > 0)
            return np.where(ghost, block + 99, block)

        return shared.map_blocks(spoilt, meta=pixels[:0]) if spoil else shared

    monkeypatch.setattr(module, "overlap", watched)
    # Only the number of workers is given, since an image is never cut into fewer batches than that.
    assert main(["plan", str(source), "--workers", "2", "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["tiles_per_batch"] > 1
    assert main(["run", str(source), str(tmp_path / "out.zarr"), "--workers", "2"]) == 0
    assert set(depths) == {plan["halo"][1]} != {0}
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr")[:], expected)
    # And it is dask's ghost zones that the tiles use.
    spoil = True
    assert main(["run", str(source), str(tmp_path / "spoilt.zarr"), "--workers", "2"]) == 0
    assert (zarr.open_array(tmp_path / "spoilt.zarr")[:] != expected).any()


def test_a_task_returns_the_checksum_of_each_chunk_that_it_wrote(tmp_path, monkeypatch):
    returned = []
    monkeypatch.setattr(ChunkLog, "append", lambda log, phase, tiles: returned.extend(tiles))
    run_job(job_of(image_of(noise((30, 4500), "uint16"), "YX"), tile=(16, 2048)), str(tmp_path / "out.zarr"))
    stored = zarr.open_array(tmp_path / "out.zarr")
    assert (stored.chunks, len(returned)) == ((16, 1024), 6)
    for tile in returned:
        rows, columns = tile.region
        numbers = range(columns.start // 1024, -(-columns.stop // 1024))
        files = [(tmp_path / f"out.zarr/c/{rows.start // 16}/{number}").read_bytes() for number in numbers]
        assert tile.checksums == tuple(joined([len(file) << 32 | zlib.crc32(file)]) for file in files)


def test_a_programs_dask_callbacks_do_not_see_the_batches(tmp_path):
    with Callback(start=lambda _: pytest.fail("it was called")):
        assert run_job(job_of(image_of(noise((40, 40)), "YX"), tile=8), str(tmp_path / "out.zarr"))["tiles_computed"]


def test_a_slice_of_a_lazy_result_reads_only_the_chunks_near_it():
    chunk, read = np.random.default_rng(0).poisson(200, (512, 512)).astype("uint16"), []
    array = da.map_blocks(lambda block_id=None: read.append(block_id) or chunk, chunks=((512,) * 100,) * 2, meta=chunk)
    result = anisotile.denoise(array)
    read.clear()
    corner = result[:10, :10].compute(scheduler="sync")
    assert corner.std() < chunk.std() / 2
    assert 0 < len(read) <= 16
    assert sum(name.startswith("overlap") for name in result.dask.layers) == 1


@pytest.mark.parametrize("seed", range(20))
def test_rechunking_keeps_every_value(seed):
    rng = np.random.default_rng(seed)
    pixels = rng.random(rng.integers(1, 9, rng.integers(1, 4)))

    def chunks():
        """Some are empty."""
        cuts = (np.sort(rng.integers(0, n + 1, rng.integers(4))) for n in pixels.shape)
        return tuple(tuple(np.diff([0, *own, n]).tolist()) for own, n in zip(cuts, pixels.shape, strict=True))

    result = rechunked(da.from_array(pixels, chunks()), wanted := chunks())
    assert result.chunks == wanted
    for index in np.ndindex(result.numblocks):
        assert result.blocks[index].compute(scheduler="sync").shape == result.blocks[index].shape
    np.testing.assert_array_equal(result.compute(scheduler="sync"), pixels)


def test_a_lazy_volume_adds_few_tasks_for_each_chunk():
    array = da.ones((400, 2000, 2000), dtype="uint16", chunks=(64, 256, 256))
    result = anisotile.diffuse(
        array, config={"method": "trained", "noise": {"model": "gaussian", "sigma": 5}}, workers=2
    )
    assert result.chunks == array.chunks
    assert len(result.dask) - len(array.dask) < 8 * array.npartitions
