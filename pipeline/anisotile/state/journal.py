"""What an unfinished run is, and how its work is laid out. Which tiles are stored is in its log."""

import dataclasses
import json
import secrets
import zlib
from typing import Any

from anisotile.plan.files import Layout
from anisotile.storage.location import Location

FORMAT = 3


@dataclasses.dataclass
class Journal:
    #: A random name, which all the attempts at the run share.
    run: str
    record: dict[str, Any]
    layout: Layout
    #: The folder that holds the passes, if they are not beside the output.
    work_dir: str | None
    #: The `InputWatch.revision` with which the run began.
    revision: str | None = None
    #: How far release 0.1.0 had come, until `compat` has put that into the log.
    inherited: dict[str, Any] | None = None
    #: Whether the result was complete and on the disk, and only had to be put in its place.
    assembled: bool = False
    #: Whether the run that assembled it ran with --overwrite.
    replaces: bool = False

    @classmethod
    def begin(
        cls, record: dict[str, Any], layout: Layout, work_dir: Location | None, revision: str | None
    ) -> "Journal":
        return cls(secrets.token_hex(8), record, layout, str(work_dir) if work_dir else None, revision)

    def encode(self) -> bytes:
        # `asdict` would copy the record, value by value.
        stored = {"format": FORMAT, **dataclasses.asdict(dataclasses.replace(self, record={})), "record": self.record}
        return json.dumps(stored | {"checksum": _checksum(stored)}).encode()

    @classmethod
    def decode(cls, content: bytes) -> "Journal | None":
        """None if it is damaged, or of a later format."""
        try:
            fields = json.loads(content)
            if fields.pop("checksum") != _checksum(fields) or fields.pop("format") > FORMAT:
                return None
            return cls.of(fields)
        except (ValueError, KeyError, TypeError, AttributeError):
            return None

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Journal":
        """From JSON values."""
        if not fields["run"].isalnum():
            raise ValueError("the run's name is part of a path")
        layout: dict[str, Any] = {key: value and tuple(value) for key, value in fields["layout"].items()}
        parsed: dict[str, Any] = {"layout": Layout(**layout), "record": dict(fields["record"])}
        return cls(**fields | parsed)


def is_later_format(content: bytes) -> bool:
    try:
        return bool(json.loads(content)["format"] > FORMAT)
    except (ValueError, KeyError, TypeError):
        return False


def _checksum(fields: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields).encode())
