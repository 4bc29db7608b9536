"""How a run opens NetCDF, which depends on its output and on what release 0.1.0 did with the same command."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from anisotile import execute
from anisotile.config.schema import Config, ImageOptions
from anisotile.errors import Error, gathered_notices, notice
from anisotile.formats import netcdf, registry
from anisotile.formats.base.gdal_names import GdalName
from anisotile.formats.base.reader import Request
from anisotile.formats.inputs.detect import identify
from anisotile.formats.inputs.opening import FileImage, open_request, request_for
from anisotile.storage.location import Damage


def with_dataset_decided(config: Config, output: str) -> Config:
    """A `.zarr` is a Dataset if its images are chosen by name."""
    named = isinstance(config.image.series, str | tuple) and not config.image.stack
    if not named or registry.image_suffix(output) != ".zarr":
        return config
    return config.model_copy(update={"write": config.write.model_copy(update={"dataset": True})})


def open_input(path: str, config: Config, output: str = "", overwrite: bool = False) -> tuple[FileImage, Config]:
    """The image, and a config that opens it in the same way again."""
    options, suffix = config.image, registry.image_suffix(output)
    request = request_for(path, options, execute.memory_budget(config.execution))
    if options.stack or isinstance(options.series, str | tuple) or not _is_netcdf(request):
        return open_request(request, options), config
    if suffix == ".nc" or (suffix == ".zarr" and config.write.dataset is True):
        image = open_request(replace(request, as_stored=True), options)
        named = options.model_copy(update={"series": image.series.key(image.info.series)})
        return image, config.model_copy(update={"image": named})
    record = execute.earlier_record(output, overwrite) if output else None
    if (record and record.get("versions", {}).get("anisotile") == "0.1.0") or _counts_bands(request, config):
        notice(
            "read-as-0.1.0",
            f"{request.name} is read as in anisotile 0.1.0, with its planes as bands, as this job expects.",
        )
        request = replace(request, gdal_name=GdalName("", request.file.path, ""))
    return open_request(request, options), config


def _is_netcdf(request: Request) -> bool:
    named = registry.format_named(request.name)
    if request.gdal_name or named not in (netcdf.FORMAT, None):
        return False
    with suppress(OSError, Error, Damage):
        return identify(request.file) is netcdf.FORMAT
    # Opening it will say what is wrong.
    return False


def _counts_bands(request: Request, config: Config) -> bool:
    """Whether the settings fit the variable only if its dates and levels are one axis of bands, as GDAL has them."""
    lengths = set(_list_lengths(config.plain()))
    if request.series not in (None, config.image.series) or not (lengths or config.image.axes):
        return False
    with gathered_notices():
        info = open_request(request, ImageOptions(series=config.image.series)).info
    planes = info.nbytes // info.dtype.itemsize // info.length("Y") // info.length("X")
    if config.image.axes:
        return len(config.image.axes) == 2 + (planes > 1) != len(info.shape)
    return planes in lengths and planes != info.channels


def _list_lengths(settings: Any) -> Iterator[int]:
    """Of the settings that have a value for each channel."""
    for key, value in settings.items() if isinstance(settings, dict) else enumerate(settings):
        if key in ("k", "sigma", "gain", "offset", "looks") and isinstance(value, list):
            yield len(value)
        elif isinstance(value, dict | list):
            yield from _list_lengths(value)
