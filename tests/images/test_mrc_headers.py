"""An MRC output is read by IMOD as its input was."""

import struct

import mrcfile
import numpy as np
import pytest

from anisotile.cli import main
from anisotile.errors import ConfigError, InputError
from tests.images.copying import assert_reads_as, copy, noise, opened, save

STAMP = (152, "i", 1146047817)
OLD, FEI = (108, "i", 0), (104, "4s", b"FEI1")
ORIGIN = (196, "3f", 10, 20, 30)


def write(path, array, *fields, order="<", extension=b""):
    """Each field is an offset, a struct format and values."""
    with mrcfile.new(path, array.astype(array.dtype.newbyteorder(order))) as file:
        file.voxel_size = 2
        file.set_extended_header(np.frombuffer(extension, "V1"))
    data = bytearray(path.read_bytes())
    for offset, layout, *values in fields:
        struct.pack_into(order + layout, data, offset, *values)
    path.write_bytes(data)
    return path


def imod_view(path):
    """What IMOD makes of a header."""
    data = path.read_bytes()
    order = "<" if struct.unpack_from("<I", data)[0] < 2**16 else ">"

    def field(offset, layout):
        return struct.unpack_from(order + layout, data, offset)

    (version,), (stamp, flags), (rows,) = field(108, "i"), field(152, "2i"), field(68, "i")
    signed = stamp == STAMP[2]
    origin = field(196, "3f") if data[208:211] == b"MAP" else np.roll(field(208, "3f"), -1)
    return {
        "flipped": not signed and (rows == -2 or (data[104:107] == b"FEI" and version == 20140)),
        "first voxel": [n if version >= 20140 or (signed and flags & 4) else -n for n in origin],
        "tilt angles": field(172, "6f"),
    }


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "fields",
    [
        [FEI, (108, "i", 20140)],
        [(104, "4s", b"FEI2"), (108, "i", 20140), ORIGIN],
        [FEI, (108, "i", 20141)],
        [FEI, OLD],
        [FEI, (108, "i", 20140), STAMP],
        [(68, "i", -2)],
        [OLD, ORIGIN],
        [OLD, ORIGIN, STAMP, (172, "6f", 0, 0, 0, -90, 0, 5)],
        [OLD, ORIGIN, STAMP, (156, "i", 4)],
        [OLD, (208, "3f", 30, 10, 20)],
    ],
    ids=str,
)
def test_imod_orients_the_output_as_the_input(fields, order, tmp_path):
    array = noise((3, 8, 9), "float32")
    source = write(tmp_path / "a.mrc", array, *fields, order=order, extension=bytes(768) * (FEI in fields))
    save(opened(source), tmp_path / "b.mrc")
    assert imod_view(tmp_path / "b.mrc") == imod_view(source)
    assert_reads_as(opened(tmp_path / "b.mrc"), array)


@pytest.mark.parametrize("fields", [[OLD, STAMP], [OLD, STAMP, ORIGIN], [OLD, STAMP, ORIGIN, (156, "i", 4)], [ORIGIN]])
def test_a_region_lies_where_imod_had_it(fields, tmp_path):
    source = write(tmp_path / "a.mrc", noise((3, 8, 9), "float32"), *fields)
    output = copy(source, tmp_path / "b.mrc", roi=(1, 2, 5, 5))
    assert np.subtract(imod_view(output)["first voxel"], imod_view(source)["first voxel"]).tolist() == [4, 2, 0]


@pytest.mark.parametrize(
    ("fields", "dtype"),
    [
        ([OLD, (76, "2f", 84, 170)], "uint8"),
        ([OLD, (76, "2f", -2, 250)], "uint8"),
        ([OLD, (76, "2f", 0, 0)], "uint8"),
        ([OLD, (76, "2f", -120, 130)], "int8"),
        ([OLD, (76, "2f", -50, 50)], "int8"),
        ([(76, "2f", 0, -1)], "int8"),
        ([OLD, STAMP, (76, "2f", -50, 50)], "uint8"),
        ([OLD, STAMP, (156, "i", 1), (76, "2f", 84, 170)], "int8"),
    ],
    ids=str,
)
def test_bytes_are_signed_as_imod_decides(fields, dtype, tmp_path):
    array = (noise((3, 8, 9), "uint8") + 80).view(dtype)
    image = opened(write(tmp_path / "a.mrc", array.view("int8"), *fields))
    assert_reads_as(image, array)
    np.testing.assert_array_equal(mrcfile.read(save(image, tmp_path / "b.mrc")), array)


def test_tilt_angles_in_an_extended_header_of_no_stated_type_are_kept(tmp_path):
    angles = struct.pack("<3h", -300, 0, 300)
    source = write(tmp_path / "a.st", noise((3, 8, 9), "int16"), OLD, STAMP, (128, "2h", 2, 1), extension=angles)
    data = copy(source, tmp_path / "b.mrc").read_bytes()
    assert (data[1024:1030], struct.unpack_from("<2h", data, 128)) == (angles, (2, 1))


def test_two_pixels_to_a_byte_are_refused(tmp_path):
    with pytest.raises(InputError, match="4-bit"):
        opened(write(tmp_path / "a.mrc", noise((3, 8, 9), "int8"), STAMP, (156, "i", 16)))


@pytest.mark.parametrize("name", ["stack.mrcs", "volume.mrc"])
def test_mrcs_is_a_stack_of_images_whatever_the_header_says(name, tmp_path):
    array = noise((5, 12, 14), "float32")
    source = write(tmp_path / name, array)
    assert opened(source).info.axes == ("QYX" if name.endswith("s") else "ZYX")
    output = copy(source, tmp_path / "out.mrcs")
    assert mrcfile.validate(output)
    assert main(["verify", str(output)]) == 0
    with mrcfile.open(output) as file:
        assert file.is_image_stack()
        assert (file.header.mz, file.voxel_size.item()) == (1, (2, 2, 2))
        np.testing.assert_array_equal(file.data, array)
    with pytest.raises(ConfigError, match="holds a stack of planes"):
        copy(write(tmp_path / "volumes.mrc", np.stack([array] * 2)), tmp_path / "other.mrcs")
