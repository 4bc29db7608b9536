"""How far an unfinished run has come. The journal is small, and is always replaced whole."""

import base64
import json
import math
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.plan.files import Layout
from anisotile.plan.regions import Shape

FORMAT = 1


@dataclass
class Journal:
    #: A random name for this attempt and those that resume it.
    run: str
    record: dict[str, Any]
    layout: Layout
    #: The folder that holds the passes, if they are not beside the output.
    work_dir: str | None
    #: How many sweeps are complete: the source's copy, the passes and the pyramid's levels, in that order.
    sweep: int = 0
    #: The chunks that the next sweep has finished, a bit for each.
    chunks: str = ""
    #: Whether the result is complete, and only has to be put in its place.
    assembled: bool = False
    #: Whether the run that assembled it had leave to replace an existing output.
    replaces: bool = False

    def finished(self, grid: Shape) -> NDArray[np.bool_]:
        if not self.chunks:
            return np.zeros(grid, bool)
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.chunks)), np.uint8)
        return np.unpackbits(packed, count=math.prod(grid)).astype(bool).reshape(grid)

    def mark(self, finished: NDArray[np.bool_]) -> None:
        self.chunks = base64.b64encode(zlib.compress(np.packbits(finished).tobytes(), 1)).decode()

    def encode(self) -> bytes:
        return json.dumps({"format": FORMAT, **vars(self), "layout": asdict(self.layout)}).encode()

    @classmethod
    def decode(cls, content: bytes) -> "Journal | None":
        """None if it is damaged, or of another format."""
        try:
            fields = json.loads(content)
            if fields.pop("format") != FORMAT or not fields["run"].isalnum():
                return None
            layout: dict[str, Any] = {key: value and tuple(value) for key, value in fields["layout"].items()}
            journal = cls(**fields | {"layout": Layout(**layout), "record": dict(fields["record"])})
            if journal.chunks:
                zlib.decompress(base64.b64decode(journal.chunks))
        except (ValueError, KeyError, TypeError, AttributeError, zlib.error):
            return None
        return journal
