"""Compiled kernels on disk, a file for each variant.

numba's own cache will not do. It misses edits to inlined functions, it fails where no folder is writable,
and two processes that save at once can file one's code under the other's signature.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from anisotile.errors import log

_PACKAGE = Path(__file__).parent
_SEAL_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """The cache of one numba dispatcher, whose code comes from these files and their imports."""

    def __init__(self, name: str, files: Iterable[Path]) -> None:
        self._name = name
        self._files = sorted(_with_imports(files))
        self._sources = b"".join(_read(file)[0] for file in self._files)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            stored = self._path(sig, target_context.codegen()).read_bytes()
            seal, code = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
            if seal == self._seal(code):
                # numba's own cache loads the whole compiler here, which takes most of a second.
                rtsys.initialize(target_context)
                return CompileResult._rebuild(target_context, *pickle.loads(code))
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # Their addresses hold only in this process.
            return
        code = dumps(cres._reduce())
        # A full disk costs the next run some seconds, and is no reason to stop this one.
        with contextlib.suppress(OSError):
            path = self._path(sig, cres.codegen)
            draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
            try:
                draft.write_bytes(self._seal(code) + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _seal(self, code: bytes) -> bytes:
        """Differs if the file is damaged, or was compiled from other sources."""
        return hashlib.sha256(self._sources + code).digest()

    def _path(self, signature: Any, codegen: Any) -> Path:
        folder = _folder()
        if folder is None:
            raise FileNotFoundError("no folder is writable")
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        options = (int(numba.config.OPT), numba.config.BOUNDSCHECK)
        variant = repr((self._name, self._files, str(signature), codegen.magic_tuple(), versions, options))
        return folder / f"kernel-{hashlib.sha256(variant.encode()).hexdigest()[:32]}.nbc"


@functools.cache
def _announce() -> None:
    later = "Later runs will reuse them." if _folder() else "To keep them, set NUMBA_CACHE_DIR to a folder."
    log.info("Compiling kernels for this machine, which takes some seconds. %s", later)


@functools.cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """A file's hash, and the files of this package that it imports."""
    try:
        source = file.read_bytes()
    except OSError:  # With no source to compare, no stored code can be trusted.
        return uuid.uuid4().bytes, []
    # Not `ast.parse`, which in Python 3.11 can fail when two threads call it at once.
    modules = re.findall(rf"^from {__package__}\.(\w+) import", source.decode(), re.MULTILINE)
    return hashlib.sha256(source).digest(), [_PACKAGE / f"{module}.py" for module in modules]


def _with_imports(files: Iterable[Path]) -> set[Path]:
    found: set[Path] = set()
    waiting = set(files)
    while waiting:
        found |= waiting
        waiting = {imported for file in waiting for imported in _read(file)[1]} - found
    return found


@functools.cache
def _folder() -> Path | None:
    for folder in _candidates():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _candidates() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "anisotile")
    yield _PACKAGE / "__pycache__"
    if (home := Path(AppDirs("anisotile", appauthor=False).user_cache_dir)).is_absolute():
        yield home
    if hasattr(os, "getuid"):
        with contextlib.suppress(OSError):
            private = Path(tempfile.gettempdir(), f"anisotile-kernels-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
            # What is stored here gets run, so nobody else may be able to put it there.
            if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private
