"""MRC: tomograms, maps and stacks of micrographs."""

import math
from typing import Any, BinaryIO

import numpy as np

from anisotile.config.schema import Write
from anisotile.errors import InputError, notice
from anisotile.formats.assembly.writer import Assembly, SingleFileWriter
from anisotile.formats.base.raw import RawReader
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format
from anisotile.formats.mrc import headers
from anisotile.formats.mrc.headers import HEADER_DTYPE
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.metadata import LENGTHS, convert
from anisotile.storage.location import Damage, Location, suffix_among

MODES = {0: "int8", 1: "int16", 2: "float32", 6: "uint16", 12: "float16"}
OTHER_MODES = {3: "complex64", 4: "complex64"}
#: Space groups that say what the sections are.
IMAGES, VOLUME, VOLUMES = 0, 1, 401
MAX_EXTENSION_BYTES = 2**26


def _guess_can_open(file: Location) -> bool:
    """Old programs left out MRC's mark. Such a file must have exactly the size that its header gives."""
    if file.head[208:212] in (b"MAP ", b"MAP\0"):
        return True
    header, _ = headers.parse(file.head) or (None, None)
    if header is None or int(header["mode"]) not in MODES:
        return False
    pixels = math.prod(int(header[name]) for name in ("nx", "ny", "nz"))
    start = HEADER_DTYPE.itemsize + int(header["nsymbt"])
    return bool(file.size == start + pixels * np.dtype(MODES[int(header["mode"])]).itemsize)


class MrcReader(RawReader):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if (parsed := headers.parse(self.file.head)) is None:
            raise Damage("its header gives no valid size and type")
        header, order = parsed
        mode = int(header["mode"])
        if headers.has_packed_nibbles(header):
            raise InputError(f"{self.name} packs two 4-bit pixels in each byte. Unpack it with newstack -mode 2.")
        if mode not in MODES | OTHER_MODES:
            raise InputError(
                f"{self.name} has MRC mode {mode}, which cannot be read. Convert it with newstack -mode 2."
            )
        unsigned = mode == 0 and headers.has_unsigned_bytes(header)
        dtype = np.dtype("uint8" if unsigned else (MODES | OTHER_MODES)[mode]).newbyteorder(order)
        sections, depth, group = int(header["nz"]), int(header["mz"]), int(header["ispg"])
        shape, axes = [sections, int(header["ny"]), int(header["nx"])], "QYX" if group == IMAGES else "ZYX"
        if suffix_among(self.file.without(".gz").path, [".mrcs"]) and group < VOLUMES:
            # The suffix is what makes it a stack of images for RELION, and many programs leave the header at a volume.
            group, axes = IMAGES, "QYX"
        if group >= VOLUMES and depth > 0 and sections % depth == 0:
            shape, axes = [sections // depth, depth, *shape[1:]], "QZYX"
        elif sections == 1 and group == IMAGES:
            shape, axes = shape[1:], "YX"
        elif shape[2] == 1 < min(shape[:2]) and not header["cella"]["x"]:
            # An array with a last axis of 1, saved as it was.
            axes = "YXS"
        start = HEADER_DTYPE.itemsize + int(header["nsymbt"])
        self.locate(start, shape, axes, dtype)

        sizes: dict[str, Any] = {}
        for letter, direction in headers.directions(header).items():
            count = int(header[f"m{direction}"])
            # The cell is in 32 bits, so further digits would only make equal sizes differ.
            sizes[letter] = count and float(f"{float(header['cella'][direction]) / count:.7g}"), "angstrom"
            self.meta.origin[letter] = headers.origin_sign(header) * float(np.nan_to_num(header["origin"][direction]))
        self.meta.set_lengths(sizes)
        if headers.placed_by_start(header):
            starts = zip("ZYX", (header["nzstart"], header["nystart"], header["nxstart"]), strict=True)
            self.meta.origin = {a: int(start) * self.meta.scale.get(a, 1.0) for a, start in starts}
        keep = header["nsymbt"] <= MAX_EXTENSION_BYTES and order != ">"
        extension = self.file.read(HEADER_DTYPE.itemsize, start) if keep else b""
        if header["nsymbt"]:
            self.meta.extras["mrc" if keep else "mrc extension"] = "extended MRC header"
        self.meta.native["mrc"] = header.tobytes(), extension


def _statistics(stream: BinaryIO, dtype: np.dtype[Any]) -> tuple[float, float, float, float]:
    """The least, the greatest, the mean and the standard deviation of the values in the rest of the stream."""
    count, mean, squares, low, high = 0, 0.0, 0.0, math.inf, -math.inf
    while data := stream.read(2**18 * dtype.itemsize):
        values = np.frombuffer(data, dtype).astype(np.float64)
        low, high = np.minimum(low, values.min()), np.maximum(high, values.max())
        # Merging deviations, and not summing squares, keeps a small spread on a large mean.
        with np.errstate(invalid="ignore"):
            step, total = values.mean() - mean, count + values.size
            squares += values.size * (values.var() + step * step * count / total)
            count, mean = total, mean + step * values.size / total
    # These values are the format's way to say that the statistics are unknown.
    return (low, high, mean, math.sqrt(squares / count)) if math.isfinite(squares) else (0, -1, -2, -1)


class MrcWriter(SingleFileWriter):
    suffixes = (".mrc", ".mrcs")
    dtypes = tuple(MODES.values())

    def __init__(self, path: str, source: Image, region: Region, options: Write) -> None:
        super().__init__(path, source, region, options)
        self.keeps = ("mrc", "pixel size", "position") if self.meta.unit in LENGTHS else ("mrc",)
        holds = "a stack of planes" if self.suffix == ".mrcs" else "a volume, a stack of planes or a stack of volumes"
        holds += ", with one channel"
        self.order = self.axes_in_order("TQZYX", holds)
        stacking = "TQZ" if self.suffix == ".mrcs" else "TQ"
        if sum(n > 1 for a, n in zip(self.info.axes, self.info.shape, strict=True) if a in stacking) > 1:
            raise self.wrong_shape(holds)

    def choose_dtype(self, source: ImageInfo) -> np.dtype[Any]:
        if self.options.dtype is None and source.dtype == np.uint8:
            notice(
                "mrc-widened",
                "MRC has no standard type for unsigned bytes, so the output is uint16, with the same values.",
            )
            return np.dtype(np.uint16)
        return super().choose_dtype(source)

    def write(self, stream: BinaryIO, assembly: Assembly) -> bytes:
        header, extension = self._header()
        stream.seek(HEADER_DTYPE.itemsize)
        stream.write(extension)
        offset, dtype = stream.tell(), self.info.dtype.newbyteorder("<")
        assembly.write_raw(stream, self.order, lambda part: part.astype(dtype, copy=False))
        # Read back in order, so that their rounding does not depend on the chunks.
        stream.seek(offset)
        header["dmin"], header["dmax"], header["dmean"], header["rms"] = _statistics(stream, dtype)
        start = bytearray(header.tobytes())
        if headers.imod_flags(header) is not None:
            start[headers.IMOD_FLAGS_AT] |= headers.SIGNED_BYTES
        return bytes(start)

    def _header(self) -> tuple[Any, bytes]:
        info, meta = self.info, self.meta
        before, extension = meta.native.get("mrc", (bytes(HEADER_DTYPE.itemsize), b""))
        header = headers.from_bytes(before)
        if meta.cut:
            extension = headers.kept_sections(header, extension, meta.cut)
        directions = headers.directions(header)
        depth, stacked = info.length("Z"), info.length("T") * info.length("Q")
        if "Z" not in info.axes or (depth == 1 and stacked > 1) or self.suffix == ".mrcs":
            header["ispg"] = IMAGES
        elif stacked > 1 or not VOLUME <= header["ispg"] < VOLUMES:
            header["ispg"] = VOLUMES if stacked > 1 else VOLUME
        header["nx"], header["ny"], header["nz"] = info.length("X"), info.length("Y"), depth * stacked
        header["mode"] = next(mode for mode, name in MODES.items() if name == info.dtype.name)
        by_start = headers.placed_by_start(header)
        flipped = headers.is_flipped_fei(header)
        header["nsymbt"] = len(extension)
        header["nversion"] = headers.output_version(header)

        if by_start:
            header["nzstart"] += meta.cut.start("Z") if meta.cut else 0
            header["nystart"] += meta.corner[0]
            header["nxstart"] += meta.corner[1]
        unit = meta.unit if meta.unit in LENGTHS else None
        for (letter, direction), field in zip(directions.items(), ("maps", "mapr", "mapc"), strict=True):
            # IMOD turns a file upside down if its rows are -2.
            if (field, header[field]) != ("mapr", -2):
                header[field] = "xyz".index(direction) + 1
            # The cell of a crystal is not the extent of its map.
            if not VOLUME < header["ispg"] < VOLUMES:
                size = convert(meta.scale.get(letter, 0.0), unit, "angstrom") if unit else 0.0
                count = 1 if letter == "Z" and self.suffix == ".mrcs" else info.length(letter)
                header[f"m{direction}"], header["cella"][direction] = count, size * count
            if not by_start:
                position = convert(meta.origin.get(letter, 0.0), unit, "angstrom")
                header["origin"][direction] = position and headers.origin_sign(header) * position
        if not all(header["cellb"].item()):
            header["cellb"] = (90, 90, 90)
        if not extension and not flipped:
            header["exttyp"] = b""
        header["map"] = b"MAP "
        header["machst"] = (0x44, 0x44, 0, 0)
        labels = [*[label for label in header["label"] if label.strip()][:9], b"Denoised by anisotile"]
        header["label"], header["nlabl"] = labels + [b""] * (10 - len(labels)), len(labels)
        return header, extension


FORMAT = Format(
    MrcReader,
    _guess_can_open,
    writers=dict.fromkeys(MrcWriter.suffixes, MrcWriter),
    other_suffixes=(".rec", ".st", ".ali"),
    reads_gzip=True,
)
