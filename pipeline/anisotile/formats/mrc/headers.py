"""The header of an MRC file, and the fields by which IMOD decides how to read and orient one.

mrcfile gives the standard's layout. IMOD's additions lie in what the standard leaves free.
"""

import math
from typing import Any, Literal

import mrcfile
import numpy as np

from anisotile.images.metadata import Cut

HEADER_DTYPE = mrcfile.dtypes.HEADER_DTYPE
FIRST_VERSION, VERSION = 20140, 20141
IMOD_STAMP, IMOD_STAMP_AT, IMOD_FLAGS_AT = b"IMOD", 152, 156
SIGNED_BYTES, STANDARD_ORIGIN, PACKED_NIBBLES = 1, 4, 16
#: The start, count and size of the numbers that IMOD keeps in the free bytes, tilt angles among them.
IMOD_NUMBERS = ((96, 1, 2), (128, 4, 2), (136, 6, 4), (160, 6, 2), (172, 6, 4))
#: Headers from before the year 2000 have the origin's z, x and y in place of the mark and what follows it.
OLD_ORIGIN_AT = 208
#: Where IMOD's `nint` and `nreal` are, and the bytes that SerialEM stores for a section for each bit of the latter.
COUNTS_AT, SERIALEM_BYTES = 128, (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)


def parse(head: bytes) -> tuple[Any, Literal["<", ">"]] | None:
    """The header in today's layout and little-endian, and the file's byte order, which old files do not state."""
    if len(head) < HEADER_DTYPE.itemsize:
        return None
    for order in ("<", ">"):
        header = np.frombuffer(head, HEADER_DTYPE.newbyteorder(order), 1)[0]
        sizes = [int(header[name]) for name in ("nx", "ny", "nz")]
        if 0 <= header["mode"] < 128 and 0 <= header["mapc"] <= 3 and min(sizes) > 0 and header["nsymbt"] >= 0:
            return _modern(header, head, order), order
    return None


def _modern(stored: Any, head: bytes, order: str) -> Any:
    data = bytearray(np.array(stored).astype(HEADER_DTYPE.newbyteorder("<")).tobytes())
    for start, count, size in IMOD_NUMBERS:
        data[start : start + count * size] = (
            np.frombuffer(head, f"{order}u{size}", count, start).astype(f"<u{size}").data
        )
    header = from_bytes(data)
    if not header["map"].startswith(b"MAP"):
        z, x, y = np.frombuffer(head, f"{order}f4", 3, OLD_ORIGIN_AT)
        # Some newer programs merely leave out the mark.
        if header["machst"][0] not in (0x11, 0x44) and not is_standard(header) and (x or y or z):
            header["origin"] = x, y, z
    return header


def from_bytes(data: bytes | bytearray) -> Any:
    return np.frombuffer(bytearray(data), HEADER_DTYPE.newbyteorder("<"))[0]


def is_standard(header: Any) -> bool:
    """Whether it claims to follow MRC2014."""
    return bool(FIRST_VERSION <= header["nversion"] < 21000)


def imod_flags(header: Any) -> int | None:
    """None unless IMOD or SerialEM wrote the file."""
    data = header.tobytes()
    return data[IMOD_FLAGS_AT] if data[IMOD_STAMP_AT:IMOD_FLAGS_AT] == IMOD_STAMP else None


def has_unsigned_bytes(header: Any) -> bool:
    """Mode 0 is signed since 2014, and was either before. IMOD goes by its flag, or else by the stated range."""
    if (flags := imod_flags(header)) is not None:
        return not flags & SIGNED_BYTES
    low, high = float(header["dmin"]), float(header["dmax"])
    if high >= 128:
        return -low <= high - 128
    # Within 0 to 127 the two agree. With no range, IMOD takes an old file for unsigned.
    return low >= 0 and high <= 0 and not is_standard(header)


def has_packed_nibbles(header: Any) -> bool:
    """SerialEM stores counting frames two pixels to a byte, under mode 0 and half their width."""
    labelled = header["nlabl"] == 1 and b"4 bits packed" in header["label"][0]
    return bool(header["mode"] == 0 and (labelled or (imod_flags(header) or 0) & PACKED_NIBBLES))


def origin_sign(header: Any) -> int:
    """IMOD used to store the opposite of the first voxel's position."""
    flags = imod_flags(header)
    return -1 if flags is not None and not flags & STANDARD_ORIGIN and not is_standard(header) else 1


def is_flipped_fei(header: Any) -> bool:
    """Whether IMOD turns the file upside down for coming from an FEI microscope."""
    return header["exttyp"].startswith(b"FEI") and header["nversion"] == FIRST_VERSION and imod_flags(header) is None


def output_version(header: Any) -> int:
    """The newest version under which IMOD reads an output as it read the input with this header."""
    if is_standard(header):
        return FIRST_VERSION if is_flipped_fei(header) else VERSION
    # A version would turn the origin's sign, and would need a type for the extended header.
    turned = any(header["origin"].item()) and not (imod_flags(header) or 0) & STANDARD_ORIGIN
    return 0 if turned or (header["nsymbt"] and not header["exttyp"].strip()) else VERSION


def kept_sections(header: Any, extension: bytes, cut: Cut) -> bytes:
    """The extended header, in which the tilt angles and other records of sections that are cut off are left out."""
    integers, reals = np.frombuffer(header.tobytes(), "<i2", 2, COUNTS_AT).tolist()
    flagged = sum(size for bit, size in enumerate(SERIALEM_BYTES) if reals >> bit & 1)
    if header["exttyp"] in (b"FEI1", b"FEI2"):
        size = int.from_bytes(extension[:4], "little")
    else:
        size = integers if header["exttyp"] == b"SERI" or integers == flagged else 4 * (integers + reals)
    # A crystal's symmetry belongs to no section.
    if size <= 0 or header["exttyp"] in (b"CCP4", b"MRCO") or size * (count := math.prod(cut.shape)) > len(extension):
        return extension
    records = cut.kept([extension[i * size : (i + 1) * size] for i in range(count)])
    return b"".join(records or ()).ljust(len(extension), b"\0")


def directions(header: Any) -> dict[str, str]:
    """The header's name for the direction of the array's Z, Y and X. A negative number says that it is reversed."""
    numbers = [abs(int(header[name])) for name in ("maps", "mapr", "mapc")]
    return dict(zip("ZYX", ("xyz"[n - 1] for n in numbers) if sorted(numbers) == [1, 2, 3] else "zyx", strict=True))


def placed_by_start(header: Any) -> bool:
    """A map is placed by its origin or by the numbers of its first voxel, and readers prefer the origin."""
    return not any(header["origin"].item()) and any(header[f"n{a}start"] for a in "xyz")
