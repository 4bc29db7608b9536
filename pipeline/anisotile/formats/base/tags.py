"""TIFF tags and XML as bytes, for every format that holds them."""

import re
from typing import Any
from xml.etree import ElementTree

#: As tifffile takes it: code, type, count, value, and whether only the first page gets it.
Tag = tuple[int, str | int, int, Any, bool]


def raw_text(tag: Any) -> bytes:
    """The bytes of a text tag, which tifffile would strip and decode by guess."""
    handle = tag.parent.filehandle
    handle.seek(tag.valueoffset)
    return bytes(handle.read(tag.count)).rstrip(b"\0")


def xml_bytes(root: ElementTree.Element) -> bytes:
    """UTF-8, without the characters that XML forbids."""
    text = ElementTree.tostring(root, encoding="unicode")
    return re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text).encode()
