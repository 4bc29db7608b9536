"""The disk cache, tried in fresh processes on a copy of the package with a tiny kernel added."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import anisotile
from tests.methods.cases import EVERY_METHOD, advance, some_weights, with_holes
from tests.systems import posix_only

PART = """
from anisotile.kernels.simd.jit import inline

@inline
def offset():
    return 1
"""
WHOLE = """
from anisotile.kernels.simd.jit import kernel
from anisotile.kernels.part import offset

def times(factor):
    @kernel
    def apply(x):
        return factor * x + offset()
    return apply
"""
USE = """
import logging, sys
from concurrent.futures import ThreadPoolExecutor
from anisotile.kernels.whole import times
logging.basicConfig(level="INFO", stream=sys.stdout, format="%(message)s")
print(*ThreadPoolExecutor().map(lambda factor: times(int(factor))(10), sys.argv[1:]))
"""


class Install:
    def __init__(self, root, bytecode):
        self.bytecode = bytecode
        self.root, self.kernels = root, root / "site/anisotile/kernels"
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(anisotile.__file__).parent, self.kernels.parent, ignore=ignore)
        (self.kernels / "part.py").write_text(PART)
        (self.kernels / "whole.py").write_text(WHOLE)
        (root / "tmp").mkdir()

    def start(self, *factors, before=""):
        unwanted = ("CACHE_DIR", "CACHE_HOME", "DONTWRITEBYTECODE")
        places = {"PYTHONPATH": "site", "HOME": "home", "TMPDIR": "tmp"}
        environment = {name: value for name, value in os.environ.items() if not name.endswith(unwanted)}
        environment |= {name: str(self.root / place) for name, place in places.items()}
        command = [sys.executable, "-X", f"pycache_prefix={self.bytecode}", "-c", before + USE, *map(str, factors)]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    def run(self, *factors):
        """How often it said that it was compiling, and the results."""
        *remarks, results = self.start(*factors).communicate()[0].splitlines()
        return sum("Compiling" in remark for remark in remarks), results


@pytest.fixture
def install(tmp_path, tmp_path_factory):
    return Install(tmp_path, tmp_path_factory.getbasetemp() / "bytecode")


def test_variants_compiled_at_once_by_several_processes_stay_apart(install):
    racers = [install.start(2, 2), install.start(3)]
    assert [racer.communicate()[0].count("Compiling") for racer in racers] == [1, 1]
    assert install.run(3, 2) == (0, "31 21")


def test_only_an_edit_to_code_that_it_uses_or_damage_recompiles_a_kernel(install):
    assert install.run(2) == (1, "21")
    (install.kernels / "scalar/srad.py").write_text("")
    assert install.run(2) == (0, "21")
    (install.kernels / "part.py").write_text(PART.replace("1", "70"))
    assert install.run(2) == (1, "90")
    (stored,) = (install.kernels / "__pycache__").glob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert install.run(2) == (1, "90")


@posix_only("shared temporary folder")
def test_with_no_writable_install_or_home_it_uses_a_temporary_folder_only_if_private(install):
    # A file in a folder's place stops even root, whom permissions would not.
    (install.kernels / "__pycache__").touch()
    (install.root / "home").touch()
    assert install.run(2) == (1, "21")
    assert install.run(2) == (0, "21")
    (folder,) = (install.root / "tmp").iterdir()
    folder.chmod(0o777)
    assert install.run(2) == (1, "21")


#: What a new numba might do to each private part that we use.
NUMBA_CHANGES = {
    "a method goes": "del numba.core.compiler.CompileResult._rebuild",
    "a method changes": "numba.core.compiler.CompileResult._reduce = lambda self, version: None",
    "the modules move": "import importlib as i; i.import_module = lambda name, *rest, real=i.import_module: "
    "real(name.replace('numba.', 'numba.gone.'), *rest)",
}


@pytest.mark.parametrize("change", NUMBA_CHANGES.values(), ids=NUMBA_CHANGES)
def test_a_change_in_numba_costs_only_the_cache(install, change):
    assert install.run(2) == (1, "21")
    before = f"import numba, sys; {change}"
    *remarks, results = install.start(2, 3, before=before).communicate()[0].splitlines()
    assert results == "21 31"
    assert sum("cannot be cached with numba" in remark for remark in remarks) == 1


def test_vector_kernels_give_the_same_bits_without_numbas_undocumented_options(tmp_path):
    script = """
import numba.core.cpu, numpy as np, sys
del numba.core.cpu.CPUTargetOptions
from anisotile.kernels.filters.median import _filter, median_filter
assert "_nrt" not in _filter.targetoptions
np.save(sys.argv[1], median_filter(np.load(sys.argv[1]), 3, None, (np.inf, -np.inf), False))
"""
    values = np.random.default_rng(0).random((9, 20), np.float32)
    np.save(tmp_path / "a.npy", values)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.npy"], env=environment, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), ndimage.median_filter(values, 3))


def digest():
    """Of results that go through each kind of arithmetic: fused, exp, log and roots."""
    hashed = hashlib.sha256()
    for case in EVERY_METHOD:
        if getattr(case.method, "stencil", None) == "links" or case.noise == "speckle":
            values = case.specimen()
            masked = advance(with_holes(values), case.stage(), weights=some_weights(values))
            hashed.update(advance(values, case.stage()).tobytes() + masked[masked > 0].tobytes())
    return hashed.hexdigest()


def test_kernels_compiled_for_another_cpu_give_the_same_bits():
    script = "from tests.kernels.test_cache import digest; print(digest())"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    other = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True)
    assert other.stdout.decode().strip() == digest()
