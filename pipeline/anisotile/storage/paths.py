"""Local paths, as users type them and as each system takes them."""

import ntpath
import os
import re
from urllib.parse import urlsplit
from urllib.request import url2pathname

WINDOWS = os.name == "nt"
#: What a folder's name may end with. PowerShell completes one with a backslash.
SEPARATORS = "/\\" if WINDOWS else "/"
#: Windows takes a path of 248 characters or more only in the long form. The rest is room for a suffix such as `.tmp`.
_SHORT = 240
_LONG = "\\\\?\\"


def local_path(path: str) -> str:
    """The path that the system takes for a user's path or file URL."""
    if path.lower().startswith("file://"):
        url = urlsplit(path)
        # In file://out/a.tif the "host" is a folder. Without it, the path would name another file.
        path = url2pathname(url.path if url.netloc == "localhost" else url.netloc + url.path)
    else:
        path = os.path.expanduser(path)
    if not WINDOWS:
        return path
    # The length alone decides on the form, so that a file has one absolute path.
    path = short_form(path)
    return long_form(path) if len(ntpath.abspath(path)) > _SHORT else path


def long_form(path: str) -> str:
    r"""A path that Windows takes at any length, such as `\\?\C:\data`. A walk through a tree must start from one."""
    if not WINDOWS:
        return path
    path = ntpath.abspath(short_form(path))
    if path.startswith((_LONG, "\\\\.\\")):
        return path
    return f"{_LONG}UNC{path[1:]}" if path.startswith("\\\\") else _LONG + path


def short_form(path: str) -> str:
    found = re.match(r"(?i)[\\/]{2}\?[\\/](?:(UNC[\\/])|(?=[a-z]:))", path)
    return ("\\\\" if found[1] else "") + path[found.end() :] if found else path


def last_name(path: str) -> str:
    """The last part of a path, which may end with a separator."""
    return os.path.basename(path.rstrip(SEPARATORS))


def nearest_existing(path: str) -> str:
    """The path if it exists, or else the innermost folder round it that does. On a missing drive, the drive."""
    while not os.path.lexists(path) and (folder := os.path.dirname(path)) != path:
        path = folder
    return path
