"""Opening and writing images by their format. `registry` lists the formats."""

from anisotile.formats.chunks.levels import scratch_level
from anisotile.formats.inputs.detect import looks_like_image
from anisotile.formats.inputs.listing import list_inputs
from anisotile.formats.inputs.opening import open_image, read_record
from anisotile.formats.outputs import choose_writer
from anisotile.formats.registry import stem

__all__ = [
    "choose_writer",
    "list_inputs",
    "looks_like_image",
    "open_image",
    "read_record",
    "scratch_level",
    "stem",
]
