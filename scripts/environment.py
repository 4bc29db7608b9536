"""Sets up .venv for the scripts, on Linux, macOS and Windows.

It needs only the standard library, and runs on Pythons too old for anisotile, so that it can look for a newer one.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
#: Every locked library has wheels for these. A later Python is used only if none of them is found.
_VERSIONS = ("3.13", "3.12", "3.11")
#: What each level installs. It has all that those before it have.
LEVELS = {
    "core": "--constraint requirements.lock --editable .",
    "test": "--constraint requirements.lock --editable .[geo] "
    "pytest pytest-xdist hypothesis jsonschema ome-types rioxarray scikit-image",
    "dev": "--requirement requirements.lock --editable .",
}


def set_up(level: str = "core") -> None:
    """Install the locked versions, unless they are there."""
    content = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "requirements.lock"))
    stamp = hashlib.sha256(content + os.fsencode(f"{ROOT} {LEVELS}")).hexdigest()
    enough = [VENV / f"{name}.stamp" for name in LEVELS][list(LEVELS).index(level) :]
    if any(file.exists() and file.read_text() == stamp for file in enough):
        return
    if not PYTHON.exists():
        _run(*_best_python(), "-m", "venv", VENV)
    print("Installing into .venv. This takes a minute or two, once.", file=sys.stderr, flush=True)
    install = [PYTHON, "-m", "pip", "install", "--disable-pip-version-check"]
    if shutil.which("uv"):
        install = ["uv", "pip", "install", "--compile-bytecode", "--python", PYTHON]
    _run(*install, "--quiet", *LEVELS[level].split())
    _run(PYTHON, "-m", "compileall", "-q", "pipeline")
    (VENV / f"{level}.stamp").write_text(stamp)


def quick_tests() -> list[str]:
    return [line for line in (ROOT / "tests" / "quick.txt").read_text().splitlines() if not line.startswith("#")]


def succeeds(*command: str | Path) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def hand_over(*command: str | Path) -> None:
    """End as this command ends."""
    if os.name != "nt":
        os.execvp(command[0], command)
    # Windows' exec would return to the prompt at once. Ctrl-C reaches the command too, which decides when to stop.
    signal.signal(signal.SIGINT, lambda *_: None)
    sys.exit(subprocess.call(command))


def _best_python() -> list[str]:
    pythons = [[sys.executable], *([f"python{v}"] for v in _VERSIONS), *(["py", f"-{v}"] for v in _VERSIONS)]
    pythons = [[os.environ["PYTHON"]]] if os.environ.get("PYTHON") else [*pythons, ["python3"], ["python"]]
    for wanted in (f"'%d.%d' % sys.version_info[:2] in {_VERSIONS}", "sys.version_info >= (3, 11)"):
        for python in pythons:
            if succeeds(*python, "-c", f"import sys; sys.exit(not ({wanted}))"):
                return python
    sys.exit("anisotile needs Python 3.11 or later. Install one, or set PYTHON to its path.")


def _run(*command: str | Path) -> None:
    # The standard output is left to the command that follows, which may print JSON.
    if subprocess.call(command, cwd=ROOT, stdout=sys.stderr):
        sys.exit(
            f"Setting up .venv failed at: {' '.join(map(str, command))}\n"
            f"If a library has no wheel for your Python, install Python {_VERSIONS[0]}, delete .venv and try again."
        )
