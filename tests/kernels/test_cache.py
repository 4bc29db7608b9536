"""The disk cache, tried in fresh processes on a copy of the package with a tiny kernel added."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import anisotile
from tests.methods.cases import EVERY_METHOD, advance, some_weights, with_holes

PART = """
from anisotile.kernels.jit import inline

@inline
def offset():
    return 1
"""
WHOLE = """
from anisotile.kernels.jit import kernel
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

    def start(self, *factors):
        unwanted = ("CACHE_DIR", "CACHE_HOME", "DONTWRITEBYTECODE")
        places = {"PYTHONPATH": "site", "HOME": "home", "TMPDIR": "tmp"}
        environment = {name: value for name, value in os.environ.items() if not name.endswith(unwanted)}
        environment |= {name: str(self.root / place) for name, place in places.items()}
        command = [sys.executable, "-X", f"pycache_prefix={self.bytecode}", "-c", USE, *map(str, factors)]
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
    (install.kernels / "srad.py").write_text("")
    assert install.run(2) == (0, "21")
    (install.kernels / "part.py").write_text(PART.replace("1", "70"))
    assert install.run(2) == (1, "90")
    (stored,) = (install.kernels / "__pycache__").glob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert install.run(2) == (1, "90")


def test_with_no_writable_install_or_home_it_uses_a_temporary_folder_only_if_private(install):
    # A file in a folder's place stops even root, whom permissions would not.
    (install.kernels / "__pycache__").touch()
    (install.root / "home").touch()
    assert install.run(2) == (1, "21")
    assert install.run(2) == (0, "21")
    (folder,) = (install.root / "tmp").iterdir()
    folder.chmod(0o777)
    assert install.run(2) == (1, "21")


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
