"""Small Sentinel-1 products, with as much of the manifest and annotation as GDAL reads."""

import shutil
from pathlib import Path

import numpy as np

from tests.meaning.scenes import write

_OBJECT = (
    '<dataObject ID="{0}" repID="s1Level1{1}Schema"><byteStream><fileLocation href="./{2}"/></byteStream></dataObject>'
)
_POINT = (
    "<geolocationGridPoint><line>{0}</line><pixel>{1}</pixel><latitude>{2}</latitude><longitude>{3}</longitude>"
    "<height>0</height></geolocationGridPoint>"
)


def complex_speckle(shape, seed=0, level=100):
    parts = np.random.default_rng(seed).normal(0, level / 2**0.5, (2, *shape)).round()
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def product(name, measurements):
    """`measurements` has the pixels by swath and polarisation. Complex ones make an SLC product."""
    folder, units, links, objects = Path(f"{name}.SAFE"), [], [], []
    (folder / "annotation").mkdir(parents=True)
    for (swath, polarisation), pixels in measurements.items():
        key, is_slc = f"s1a-{swath}-{polarisation}".lower(), pixels.dtype.kind == "c"
        dtype, (height, width) = "complex_int16" if is_slc else "uint16", pixels.shape
        write(folder / "measurement" / f"{key}.tiff", pixels, dtype=dtype)
        points = (_POINT.format(y, x, 45 - y / 1e4, 9 + x / 1e4) for y in (0, height) for x in (0, width))
        (folder / "annotation" / f"{key}.xml").write_text(
            f"<product><adsHeader><productType>{'SLC' if is_slc else 'GRD'}</productType><mode>IW</mode>"
            f"<swath>{swath}</swath><polarisation>{polarisation}</polarisation></adsHeader>"
            f"<imageAnnotation><imageInformation><numberOfLines>{height}</numberOfLines>"
            f"<numberOfSamples>{width}</numberOfSamples>"
            f"<outputPixels>16 bit {'Signed' if is_slc else 'Unsigned'} Integer</outputPixels></imageInformation>"
            "<processingInformation><ellipsoidName>WGS84</ellipsoidName>"
            "<ellipsoidSemiMajorAxis>6378137</ellipsoidSemiMajorAxis>"
            "<ellipsoidSemiMinorAxis>6356752.3</ellipsoidSemiMinorAxis></processingInformation></imageAnnotation>"
            f"<geolocationGrid><geolocationGridPointList>{''.join(points)}</geolocationGridPointList></geolocationGrid>"
            "</product>"
        )
        (folder / "annotation" / f"calibration-{key}.xml").write_text("<calibration/>")
        units.append(
            f'<xfdu:contentUnit unitType="Measurement Data Unit" dmdID="Product{key}Note Calibration{key}Note">'
            f'<dataObjectPointer dataObjectID="{key}"/></xfdu:contentUnit>'
        )
        objects.append(_OBJECT.format(key, "Measurement", f"measurement/{key}.tiff"))
        for kind, file in (("Product", key), ("Calibration", f"calibration-{key}")):
            links.append(
                f'<metadataObject ID="{kind}{key}Note"><dataObjectPointer dataObjectID="{kind}{key}"/></metadataObject>'
            )
            objects.append(_OBJECT.format(kind + key, kind, f"annotation/{file}.xml"))
    (folder / "manifest.safe").write_text(
        '<xfdu:XFDU xmlns:xfdu="urn:ccsds:schema:xfdu:1" version="esa/safe/sentinel-1.0"><informationPackageMap>'
        f"<xfdu:contentUnit>{''.join(units)}</xfdu:contentUnit></informationPackageMap>"
        f"<metadataSection>{''.join(links)}</metadataSection>"
        f"<dataObjectSection>{''.join(objects)}</dataObjectSection></xfdu:XFDU>"
    )
    return folder


def zipped(folder):
    return Path(shutil.make_archive(str(folder.with_suffix("")), "zip", folder.parent, folder.name))
