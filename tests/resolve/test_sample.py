"""The sample finds the data, wherever it lies and however it is stored."""

import numpy as np
import pytest
import zarr

from anisotile.config import load
from anisotile.formats import open_image
from anisotile.resolve import resolve
from anisotile.resolve.sampling import search
from anisotile.resolve.sampling.sample import take_sample
from tests.resolve.jobs import image_of, resolved
from tests.s3_server import s3  # noqa: F401
from tests.specimens import scene, with_noise

ISLAND = with_noise(scene(300), 10) + 500


def stored(path, shape, corner, island=ISLAND, **options):
    array = zarr.create_array(path, shape=shape, dtype="float32", **{"chunks": (256, 256), **options})
    array[tuple(slice(start, start + n) for start, n in zip(corner, island.shape, strict=True))] = island
    return str(path)


@pytest.mark.parametrize(
    "options",
    [{}, {"zarr_format": 2}, {"shards": (1024, 1024)}, {"fill_value": np.nan}, {"fill_value": 100}],
    ids=str,
)
def test_one_island_in_a_terapixel_zarr(tmp_path, options):
    path = stored(tmp_path / "sea.zarr", (10**6, 10**6), (712_345, 98_765), **options)
    assert resolve(open_image(path), load("denoise")).config.noise.sigma == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("version", [2, 3])
def test_one_island_in_a_bucket(s3, version):  # noqa: F811
    stored(s3.folder / "sea.zarr", (10**6, 10**6), (712_345, 98_765), zarr_format=version)
    noise = resolve(open_image(f"{s3.url}/sea.zarr"), load("denoise")).config.noise
    assert noise.sigma == pytest.approx(10, rel=0.05)


def test_an_island_in_one_frame_of_a_series_of_volumes(tmp_path):
    island = with_noise(np.full((1, 20, 100, 100), 50), 4)
    options = {"chunks": (1, 16, 128, 128), "dimension_names": list("tzyx")}
    path = stored(tmp_path / "sea.zarr", (50, 900, 9000, 9000), (31, 402, 77, 8100), island, **options)
    values = take_sample(open_image(path)).of(0)
    assert values[values > 0].std() == pytest.approx(4, rel=0.05)


def test_the_windows_do_not_depend_on_the_storage(tmp_path):
    sea = np.zeros((9000, 7000), np.float32)
    sea[8700:, 1234:1334] = ISLAND[:, :100]
    images = [image_of(sea)] + [
        open_image(stored(tmp_path / f"{i}.zarr", sea.shape, (8700, 1234), ISLAND[:, :100], chunks=chunks))
        for i, chunks in enumerate([(256, 256), (37, 7000), (4000, 4000)])
    ]
    first, *others = (search.windows_with_data(image, (96, 96), 3) for image in images)
    assert len(first) == 3
    assert others == [first] * 3
    assert resolved(sea)["noise"]["sigma"] == pytest.approx(10, rel=0.05)


def test_the_search_of_an_empty_image_ends(monkeypatch):
    monkeypatch.setattr(search, "LIMIT", 10**7)
    assert resolved(np.broadcast_to(np.uint8(3), (10**6, 10**6)))["noise"]["sigma"] == 0
