"""What is imported on first use may be first used by several threads at once. Each trial is a fresh process."""

import re
import subprocess
import sys
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import tifffile
import zarr

import anisotile
from tests.images.copying import noise, pixels

START = """
import sys, threading
import numpy as np
import anisotile
sys.setswitchinterval(1e-5)
image = np.random.default_rng(0).random((24, 24), np.float32)
methods = ["median", "heat", "tensor", "curvature", "srad"]
"""
IN_THREADS = """
from concurrent.futures import ThreadPoolExecutor
together = threading.Barrier(len(methods))
def use(method):
    together.wait()
    return anisotile.diffuse(image, method, iterations=1)
results = list(ThreadPoolExecutor(len(methods)).map(use, methods))
"""
UNDER_DASK = """
import dask, dask.array
lazy = [anisotile.diffuse(dask.array.from_array(image), method, iterations=1) for method in methods]
results = dask.compute(*lazy, num_workers=len(methods))
"""
CHECK = """
for method, result in zip(methods, results):
    np.testing.assert_array_equal(result, anisotile.diffuse(image, method, iterations=1))
"""


@pytest.mark.parametrize("use", [IN_THREADS, UNDER_DASK], ids=["threads", "dask"])
def test_methods_may_be_first_used_in_threads(use):
    subprocess.run([sys.executable, "-c", START + use + CHECK], check=True)


FORMATS = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
import anisotile
sys.setswitchinterval(1e-5)
names = [("a.tif", "a.mrc"), ("shards.zarr", "b.tif"), ("bz2.zarr", "c.npy"), ("a.tif", "d.zarr")]
together = threading.Barrier(len(names))
def use(pair):
    together.wait()
    anisotile.run(*pair, {"method": "heat", "schedule": {"iterations": 0}, "tiling": {"tile": 12}})
list(ThreadPoolExecutor(len(names)).map(use, names))
"""


def test_formats_may_be_first_used_in_threads(tmp_path):
    array = noise((24, 24))
    tifffile.imwrite(tmp_path / "a.tif", array, compression="zlib")
    zarr.create_array(tmp_path / "shards.zarr", data=array, chunks=(12, 12), shards=(24, 24))
    zarr.create_array(tmp_path / "bz2.zarr", data=array, zarr_format=2, compressors=numcodecs.BZ2())
    subprocess.run([sys.executable, "-c", FORMATS], cwd=tmp_path, check=True)
    for name in ("a.mrc", "b.tif", "c.npy", "d.zarr"):
        np.testing.assert_array_equal(pixels(tmp_path / name).squeeze(), array)


def test_numba_is_entered_only_through_its_root_and_in_one_place():
    package = Path(anisotile.__file__).parent
    imports = {
        file.relative_to(package).as_posix(): found
        for file in package.rglob("*.py")
        if (found := re.findall(r"^ *((?:from|import) numba\S*)", file.read_text(encoding="utf-8"), re.MULTILINE))
    }
    assert imports == {
        "kernels/simd/cache.py": ["import numba"],
        "kernels/simd/jit.py": ["import numba", "from numba"],
    }
