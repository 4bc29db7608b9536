"""The formats that are read through GDAL."""

from anisotile.errors import InputError
from anisotile.formats.base.extras import import_rasterio
from anisotile.formats.base.reader import Request
from anisotile.formats.format import Format, starts_with
from anisotile.formats.gdal.reader import GdalReader, NotOpened

FORMAT = Format(
    GdalReader,
    starts_with(
        rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51|\s*(<\?xml[^>]*>\s*)?<VRTDataset|EHFA_|NITF0|GIF8[79]a|RIFF.{4}WEBP|\x89HDF"
    ),
    other_suffixes=(".vrt", ".jp2", ".j2k", ".img", ".ntf", ".bmp", ".gif", ".webp"),
    # GDAL finds them itself.
    sidecars="nowhere",
)


def open_unrecognised(request: Request, named: Format | None = None) -> GdalReader:
    """Try GDAL on a file whose first bytes say nothing. `named` is the format that its suffix names."""
    name = request.name
    if named is not FORMAT:
        import_rasterio(f"{name} is not of a kind that anisotile reads by itself, or is damaged. Trying GDAL on it")
    try:
        return GdalReader(request)
    except NotOpened as error:
        if named:
            raise
        if request.file.remote and request.file.parts[2]:
            raise InputError(
                f"GDAL does not recognise {name}. "
                "If its format has a separate header file, as ENVI does, download both files: GDAL looks for the "
                "header without the URL's query string (the part after the ?). If not, convert it to TIFF."
            ) from error
        raise InputError(
            f"{name} is not an image that anisotile or GDAL knows, or it is damaged. "
            "Unpack it if it is an archive, or convert it to TIFF or zarr."
        ) from error
