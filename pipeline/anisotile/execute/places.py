"""A path on disk or in an object store, with the few operations that mean the same in both."""

import glob
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from anisotile.images.remote import aws_settings, filesystem, is_remote, public_name, with_retries
from anisotile.images.storage import local_path

T = TypeVar("T")


@dataclass(frozen=True)
class Place:
    #: An absolute path, or a URL.
    url: str
    #: They travel with it, so that a worker asks the same server.
    settings: dict[str, Any] = field(default_factory=aws_settings, compare=False)

    @classmethod
    def of(cls, path: str) -> "Place":
        if is_remote(path):
            return cls(path.rstrip("/"))
        # The last part may be a link, which is then what gets replaced.
        folder, name = os.path.split(local_path(path).rstrip(os.sep) or os.sep)
        return cls(os.path.normpath(os.path.join(os.path.realpath(folder), name)))

    def __str__(self) -> str:
        return public_name(self.url)

    def __truediv__(self, name: str) -> "Place":
        return replace(self, url=f"{self.url}/{name}" if self.remote else os.path.join(self.url, name))

    def __add__(self, suffix: str) -> "Place":
        return replace(self, url=self.url + suffix)

    @property
    def remote(self) -> bool:
        return is_remote(self.url)

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    def request(self, call: Callable[[Any, str], T]) -> T:
        """Call with the remote file system and the path within it, again if the network fails."""
        fs, path = filesystem(self.url, self.settings)
        fs.invalidate_cache()
        return with_retries(lambda: call(fs, path), self.url)

    def exists(self) -> bool:
        if not self.remote:
            return os.path.lexists(self.url)
        with suppress(FileNotFoundError):
            return self.request(_holds_an_object)
        return False

    def names(self) -> list[str]:
        """What the folder holds; nothing, if there is no such folder."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if not self.remote:
                return os.listdir(self.url)
            entries = self.request(lambda fs, path: fs.ls(path, detail=False))
            return [entry.rstrip("/").rpartition("/")[2] for entry in entries]
        return []

    def read(self) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.remote:
                return self.request(lambda fs, path: fs.cat_file(path))
            with open(self.url, "rb") as file:
                return file.read()
        return None

    def write(self, content: bytes) -> None:
        """Replace the file in one step."""
        if self.remote:
            self.request(lambda fs, path: fs.pipe_file(path, content))
            return
        try:
            with open(f"{self.url}.tmp", "wb") as file:
                file.write(content)
            os.replace(f"{self.url}.tmp", self.url)
        except BaseException:
            (self + ".tmp").remove()
            raise

    def make(self) -> list[str]:
        """Create the folder, and return those that had to be created for that, innermost first."""
        missing, folder = [], self.url
        while not self.remote and not os.path.lexists(folder):
            missing.append(folder)
            folder = os.path.dirname(folder)
        if missing:
            os.makedirs(self.url, exist_ok=True)
        return missing

    def remove(self) -> None:
        """Delete the file or the whole folder, if it exists. No link is followed."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.remote:
                self.request(_remove_objects)
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                shutil.rmtree(self.url)
            else:
                os.unlink(self.url)


def _holds_an_object(fs: Any, path: str) -> bool:
    # Some object stores go on listing a folder after its last object has gone.
    return fs.info(path)["type"] != "directory" or any(files for _, _, files in fs.walk(path))


def _remove_objects(fs: Any, path: str) -> None:
    files = fs.find(path)
    if glob.has_magic(path):
        # `rm` would read the name as a pattern.
        for file in files:
            fs.rm_file(file)
    elif files:
        fs.rm(files)
