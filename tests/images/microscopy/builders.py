"""Small files in the microscopes' formats. The tests check them with each format's own library."""

import json
import re
import struct
import zlib

import h5py
import imagecodecs
import numpy as np
import tifffile
from pylibCZIrw import czi


def write_czi(path, tiles, compression="uncompressed:", xml=None, **metadata):
    """Each tile is (pixels, the arguments of `write`). `xml` replaces the metadata."""
    with czi.create_czi(str(path), compression_options=compression) as writer:
        for pixels, place in tiles:
            writer.write(pixels, **place)
        writer.write_metadata(**metadata)
    if xml:
        with czi.edit_czi(str(path)) as editor:
            builder = editor.begin_edit()
            builder.set_xml(f"<ImageDocument><Metadata>{xml}</Metadata></ImageDocument>")
            builder.commit()
    return path


def resize_subblocks(path, axis, before, size, stored):
    """Give a CZI file's subblocks of one size along an axis another, in their own headers and in the directory."""
    entry = re.compile(
        rb"(%b\0\0\0.{4})%b(.{4}).{4}" % (axis.encode(), re.escape(struct.pack("<i", before))), re.DOTALL
    )
    path.write_bytes(entry.sub(lambda old: struct.pack("<8si4si", old[1], size, old[2], stored), path.read_bytes()))


def _variant(name, value):
    """An item in the binary form of ND2's metadata."""
    label = (name + "\0").encode("utf-16-le")
    if isinstance(value, list):
        value = {f"i{i:010}": item for i, item in enumerate(value)}
    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        kind, data = 11, struct.pack("<IQ", len(value), 14 + len(label) + len(body)) + body + bytes(8 * len(value))
    elif isinstance(value, str):
        kind, data = 8, (value + "\0").encode("utf-16-le")
    else:
        kind, code = {bool: (1, "?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
        data = struct.pack(code, value)
    return bytes([kind, len(label) // 2]) + label + data


def write_nd2(path, array, loops="", compression=2, padding=0, skip=(), wavelengths=None):
    """`array` has an axis for each of T, P and Z in `loops`, then Y, X, channels and samples."""
    *counts, height, width, channels, samples = array.shape
    frames = array.reshape(-1, height, width * channels * samples)
    experiment = None
    for letter, count in reversed(list(zip(loops, counts, strict=True))):
        points = [{"dPosX": 100.0 * i, "dPosY": -50.0, "dPosName": f"A{i + 1}"} for i in range(count)]
        kind, settings = {
            "T": (1, {"dStart": 0.0, "dPeriod": 1000.0, "dDuration": 0.0}),
            "P": (2, {"Points": points}),
            "Z": (4, {"dZStep": -1.5}),
        }[letter]
        inner = {"ppNextLevelEx": [experiment]} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": settings | {"uiCount": count}} | inner
    planes = {}
    for c in range(channels):
        emitted = {"pPoint": [{"dTValue": 1.0, "dWavelength": float(wavelengths[c] if wavelengths else 450 + 80 * c)}]}
        planes[f"a{c}"] = {
            "sDescription": f"dye <{c}>",
            "uiColor": 0xFF << 8 * (c % 3),
            "uiCompCount": samples,
            "pFluorescentProbe": {"m_ExcitationSpectrum": emitted, "m_EmissionSpectrum": emitted},
        }
    attributes = {
        "uiWidth": width,
        "uiHeight": height,
        "uiWidthBytes": frames[0, 0].nbytes + padding,
        "uiComp": channels * samples,
        "uiBpcInMemory": 8 * array.itemsize,
        "uiBpcSignificant": 12 if array.itemsize == 2 else 8 * array.itemsize,
        "uiSequenceCount": len(frames),
        "eCompression": compression,
    }
    picture = {"bCalibrated": True, "dCalibration": 0.25, "sPicturePlanes": {"uiCount": channels, "sPlaneNew": planes}}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        "CustomData|AcqTimesCache!": (np.arange(len(frames)) * 200.0).tobytes(),
    }
    if experiment:
        chunks["ImageMetadataLV!"] = _variant("SLxExperiment", experiment)
    for number, frame in enumerate(frames):
        data = b"".join(row.tobytes() + b"\xff" * padding for row in frame)
        if number not in skip:
            chunks[f"ImageDataSeq|{number}!"] = bytes(8) + (data if compression else zlib.compress(data))

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.encode().ljust(room, b"\0") + data

    table = b""
    with open(path, "wb") as stream:
        stream.write(chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32))
        for name, data in chunks.items():
            table += name.encode() + struct.pack("<QQ", stream.tell(), len(data))
            stream.write(chunk(name, data))
        table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", stream.tell())
        stream.write(chunk("ND2 FILEMAP SIGNATURE NAME 0001!", table))
    return path


def write_old_nd2(path, array):
    """The JPEG 2000 kind, from an array of (Z, C, Y, X)."""
    depth, channels, height, width = array.shape

    def xml(name, value):
        if isinstance(value, dict):
            return f"<{name}>{''.join(xml(*item) for item in value.items())}</{name}>"
        kind = {int: "lx_int32", float: "double", str: "CLxStringW"}[type(value)]
        return f'<{name} runtype="{kind}" value="{value}"/>'

    planes = {f"a{c:02}": {"OpticalConfigName": f"dye{c}", "Color": 255, "CompCount": 1} for c in range(channels)}
    picture = {"Count": channels, "CompCount": channels, "Plane": planes}
    stack = {"Count": depth, "ZHome": 0, "ZStep": 2.5, "ZLow": 0, "ZHigh": 5}
    boxes = [
        (b"jP  ", b"\r\n\x87\n"),
        (b"jp2h", struct.pack(">I4siihBB", 22, b"ihdr", height, width, 1, 15, 7)),
        (b"VIMD", xml("Picture", {"Calibration": 0.5, "Calibrated": 1, "PicturePlanes": picture}).encode()),
        (b"AIM1", xml("Metadata", {"Type": 4, "LoopPars": stack}).encode()),
        *[(b"VCAL", b"<Calibration/>")] * depth,
        *((b"LUNK", imagecodecs.jpeg2k_encode(plane, reversible=True)) for plane in array.reshape(-1, height, width)),
    ]
    table = struct.pack(">I", len(boxes))
    with open(path, "wb") as stream:
        for kind, data in boxes:
            table += struct.pack("<4s4sQ", kind, kind, stream.tell())
            stream.write(struct.pack(">I4s", len(data) + 8, kind) + data)
        stream.write(table + struct.pack("<32sQ", b"LABORATORY IMAGING ND BOX MAP 00", len(table) + 40))
    return path


#: By liffile's letter: the number of the dimension, its start, its step and their unit.
LIF_AXES = {
    "X": (1, 0, 2e-7, "m"),
    "Y": (2, 0, 2e-7, "m"),
    "Z": (3, 5e-6, -1e-6, "m"),
    "T": (4, 0, 1.5, "s"),
    "λ": (5, 5e-7, 1e-8, "m"),
    "M": (10, 0, 0, ""),
}


def lif_image(name, array, axes, padding=0, stage=""):
    """An element and its block. S is blue, green and red, and `padding` is in pixels after each row."""
    stored = np.pad(array, [(0, padding * (letter == "X")) for letter in axes], constant_values=7)
    strides, sizes = dict(zip(axes, stored.strides, strict=True)), dict(zip(axes, array.shape, strict=True))
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{sizes[a]}" Origin="{start}" Unit="{unit}" '
        f'Length="{step * (sizes[a] - 1)}" BytesInc="{strides[a]}" BitInc="0"/>'
        for a, (number, start, step, unit) in LIF_AXES.items()
        if a in axes
    )
    along = "S" if "S" in axes else "C"
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - c if along == "S" else 0}" Min="0" Max="255" Unit="" '
        f'Resolution="{12 if array.itemsize == 2 else 8}" LUTName="{("Cyan", "Red", "Glow")[c]}" IsLUTInverted="0" '
        f'NameOfMeasuredQuantity="" BytesInc="{c * strides.get(along, 0)}" BitInc="0">'
        f"<ChannelProperty><Key>DyeName</Key><Value>Leica/dye{c}</Value></ChannelProperty></ChannelDescription>"
        for c in range(sizes.get(along, 1))
    )
    tiles = "".join(f'<Tile PosX="{m * 1e-4}" PosY="0.002"/>' for m in range(sizes.get("M", 0)))
    return (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'<Attachment Name="TileScanInfo" {stage}>{tiles}</Attachment>'
        f'</Image></Data><Memory Size="{stored.nbytes}" MemoryBlockID="BLOCK"/></Element>'
    ), stored.tobytes()


def write_lif(path, *images):
    elements = "".join(element.replace("BLOCK", f"MemBlock_{i}") for i, (element, _) in enumerate(images))
    xml = f'<Element Name="project"><Children>{elements}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{xml}</LMSDataContainerHeader>'.encode("utf-16-le")
    with open(path, "wb") as stream:
        stream.write(struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml)
        for i, (_, data) in enumerate(images):
            name = f"MemBlock_{i}".encode("utf-16-le")
            stream.write(struct.pack("<IIBQBI", 0x70, len(name) + 14, 0x2A, len(data), 0x2A, len(name) // 2))
            stream.write(name + data)
    return path


def write_ims(path, array, chunks=(4, 16, 16), number="", **filters):
    """From an array of (T, C, Z, Y, X). `number` adds a further image to the file."""

    def note(group, **values):
        for key, value in values.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    sizes = dict(zip("ZYX", array.shape[2:], strict=True))
    with h5py.File(path, "a") as file:
        note(file, ImarisDataSet="ImarisDataSet")
        for t, c in np.ndindex(array.shape[:2]):
            group = file.create_group(f"DataSet{number}/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            note(group, **{f"ImageSize{a}": n for a, n in sizes.items()})
            padding = [(0, -n % size) for n, size in zip(array.shape[2:], chunks, strict=True)]
            group.create_dataset("Data", data=np.pad(array[t, c], padding), chunks=chunks, **filters)
            info = file.require_group(f"DataSetInfo{number}")
            note(info.require_group(f"Channel {c}"), Name=f"µ{c}", Color="1.000 0.500 0.000", ColorRange="5 90")
            note(info.require_group("TimeInfo"), **{f"TimePoint{t + 1}": f"2024-05-01 10:{t:02}:00.000"})
        extents = {f"ExtMax{i}": 10 + sizes[a] * step for i, (a, step) in enumerate((("X", 2), ("Y", 2), ("Z", -5)))}
        note(info.create_group("Image"), Unit="nm", ExtMin0=10, ExtMin1=10, ExtMin2=10, **extents)
    return path


def write_bdv(path, array, views, times=None, partitions=False, data_type=None):
    """From an array of (T, setup, Z, Y, X), and a (tile, channel) for each setup. `path` is the XML's."""
    times, data = times or range(len(array)), path.with_suffix(".h5")
    parts = [f"{path.stem}-{t:02}-00.h5" for t in times if partitions]
    with h5py.File(data, "w") as file:
        for s in range(len(views)):
            file[f"s{s:02}/resolutions"], file[f"s{s:02}/subdivisions"] = [[1.0, 1.0, 1.0]], [[8, 8, 2]]
            file[f"s{s:02}"].attrs.update({"dataType": data_type} if data_type else {})
        for t, s in np.ndindex(array.shape[:2]):
            name = f"t{times[t]:05}/s{s:02}/0/cells"
            with h5py.File(path.parent / parts[t] if partitions else data, "a") as holder:
                holder.create_dataset(name, data=array[t, s].view("i2"), chunks=(2, 8, 8), compression="gzip")
            if partitions:
                file[name] = h5py.ExternalLink(parts[t], name)
    size = " ".join(map(str, array.shape[:1:-1]))
    setups = "".join(
        f"<ViewSetup><id>{s}</id><name>{s}</name><size>{size}</size>"
        "<voxelSize><unit>micron</unit><size>0.5 0.5 2.0</size></voxelSize>"
        f"<attributes><channel>{channel}</channel><tile>{tile}</tile></attributes></ViewSetup>"
        for s, (tile, channel) in enumerate(views)
    )
    names = "".join(f"<Channel><id>{c}</id><name>{488 + 73 * c}</name></Channel>" for c in range(2))
    registrations = "".join(
        f'<ViewRegistration timepoint="{t}" setup="{s}">'
        f"<ViewTransform><affine>1 0 0 {100 * tile} 0 1 0 0 0 0 1 8</affine></ViewTransform>"
        "<ViewTransform><affine>1 0 0 0 0 1 0 0 0 0 4 0</affine></ViewTransform></ViewRegistration>"
        for t in times
        for s, (tile, _) in enumerate(views)
    )
    listed = "".join(f'<partition><path type="relative">{part}</path></partition>' for part in parts)
    path.write_text(
        '<?xml version="1.0"?>\n<!-- A note -->\n<SpimData version="0.2"><BasePath type="relative">.</BasePath>'
        f'<SequenceDescription><ImageLoader format="bdv.hdf5"><hdf5 type="relative">{data.name}</hdf5>{listed}'
        f'</ImageLoader><ViewSetups>{setups}<Attributes name="channel">{names}</Attributes></ViewSetups>'
        f'<Timepoints type="pattern"><integerpattern>{", ".join(map(str, times))}</integerpattern></Timepoints>'
        f"</SequenceDescription><ViewRegistrations>{registrations}</ViewRegistrations></SpimData>"
    )
    return path


def write_ndtiff(folder, planes, per_file=1000, channels=()):
    """Each plane is (its axes, its pixels). `channels` has the names for an index that only numbers them."""
    folder.mkdir(parents=True)
    index = b""
    for number in range(-(-len(planes) // per_file)):
        name = f"a_NDTiffStack{f'_{number}' if number else ''}.tif"
        own = planes[number * per_file :][:per_file]
        with tifffile.TiffWriter(folder / name) as tiff:
            places = [tiff.write(pixels, metadata=None, returnoffset=True) for _, pixels in own]
        with open(folder / name, "ab") as stream:
            for (axes, pixels), (offset, _) in zip(own, places, strict=True):
                notes = {"PixelSizeUm": 0.65, "ElapsedTime-ms": 250 * axes.get("time", 0)}
                notes |= {"Channel": channels[axes["channel"]]} if channels else {}
                notes = json.dumps(notes | {"ZPosition_um_Intended": 30 + 2 * axes.get("z", 0)}).encode()
                for text in (json.dumps(axes), name):
                    index += struct.pack("<I", len(text)) + text.encode()
                height, width, kind = *pixels.shape[:2], 2 if pixels.ndim == 3 else 4
                index += struct.pack("<IiiiiIii", offset, width, height, kind, 0, stream.tell(), len(notes), 0)
                stream.write(notes)
    (folder / "NDTiff.index").write_bytes(index)
    return folder
