"""Marks for tests that need what only some systems have."""

import os
import sys
import tempfile

import pytest

WINDOWS = os.name == "nt"


def _makes_links():
    with tempfile.TemporaryDirectory() as folder:
        try:
            os.symlink(folder, os.path.join(folder, "link"))
        except OSError:
            return False
        return os.path.islink(os.path.join(folder, "link"))


def posix_only(what):
    return pytest.mark.skipif(WINDOWS, reason=f"Windows has no {what}")


def linux_only(what):
    return pytest.mark.skipif(sys.platform != "linux", reason=f"only Linux has {what}")


windows_only = pytest.mark.skipif(not WINDOWS, reason="it is about Windows")
needs_symlinks = pytest.mark.skipif(not _makes_links(), reason="this user may not make symbolic links")
