"""Turns the INPUT and OUTPUT of a command into a list of outputs, each with its images."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from anisotile import compat, formats, storage
from anisotile import config as configs
from anisotile.config.schema import Config
from anisotile.errors import ConfigError, Error, InputError, gathered_notices, notice
from anisotile.formats import netcdf, registry
from anisotile.formats.assembly.containers import Container, ImageSet, acquisition_of
from anisotile.formats.base.reader import Request
from anisotile.formats.inputs.detect import identify
from anisotile.formats.inputs.opening import open_image_set, open_request, request_for
from anisotile.formats.outputs import container_class
from anisotile.images.series import SeriesList, is_several
from anisotile.resolve.copying import refuse_flags
from anisotile.resolve.plates import Measurement
from anisotile.runs.items import Item, Output, blaming
from anisotile.runtime.resources import memory_budget
from anisotile.storage.location import Damage
from anisotile.storage.names import check_place, is_device
from anisotile.storage.paths import local_path

FIELD = "{series}"
#: What a file system or a URL would not take in a name, or would read as something else.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|#%{}\ud800-\udfff]|^[.~ ]|[. ]$')
_LONGEST_BYTES = 120
#: Matches any of the `file_names`.
_ANY = r"[^/\\]+"


def listed_files(source: str, config: Config) -> list[str] | None:
    """The files of a folder or glob, unless they are the planes of one image."""
    return None if config.image.stack else formats.list_inputs(source)


def list_outputs(source: str, paths: list[str] | None, output: str, config: Config, overwrite: bool) -> list[Output]:
    """`paths` are the `listed_files`. One of those that cannot be opened gets an output with its error."""
    check_place(output)
    if paths is None:
        output = _named(output, _folder_of(source) if config.image.stack and "{name}" in output else source)
        if config.image.stack and FIELD in output:
            return _outputs_of_planes(source, output, config)
        return _outputs_of(source, output, config, overwrite)
    if "{name}" not in output:
        raise InputError(
            f"{storage.public_name(source)} is a folder or glob, so the output needs {{name}} in it, as in "
            "'out/{name}.tif'. If its files are the planes of one image, set image.stack to Z or T, or to C for bands."
        )
    outputs = []
    for path, target in _without_results({path: _named(output, path) for path in paths}).items():
        try:
            outputs += _outputs_of(path, target, config, overwrite)
        except Error as error:
            outputs.append(Output(path, target, [], error=error))
    return outputs


def _named(output: str, path: str) -> str:
    # A file that is called {series} does not ask for a file for each image.
    return output.replace("{name}", formats.stem(path).replace(FIELD, "_series_")) if "{name}" in output else output


def _folder_of(source: str) -> str:
    """The last folder that a glob names outright. Any other path stays as it is."""
    if os.path.lexists(source) or not glob.has_magic(source) or not formats.list_inputs(source):
        return source
    while glob.has_magic(source) and not os.path.isdir(source):
        source = os.path.dirname(source)
    return source if storage.is_remote(source) else os.path.abspath(source)


def _outputs_of_planes(path: str, output: str, config: Config) -> list[Output]:
    """One for each plane of a stack, with the pixels that the plane has in a run of the whole."""
    if config.image.stack == "C":
        raise ConfigError(
            f"image.stack is C, and its bands go into one output, so take {FIELD} out of its name. "
            "For a file for each band, denoised alone, remove image.stack and use {name}."
        )
    source = open_image_set(path, config.image, memory_budget(config.execution))
    refuse_flags(source.open().info, config)
    measured, planes = Measurement.of(source.open(), config)[0], source.series()
    return [
        Output(path, output.replace(FIELD, file), [Item(source, config, series=name, plane=number, measured=measured)])
        for number, (name, file) in enumerate(zip(planes.names, file_names(planes), strict=True))
    ]


def _without_results(targets: dict[str, str]) -> dict[str, str]:
    """Leave out what an earlier call made of another input. A file with such a name and no run record is raw data."""

    def real(path: str) -> str:
        return path if storage.is_remote(path) else os.path.realpath(local_path(path))

    makers = Counter(map(real, targets.values()))
    patterns = {name: re.compile(_ANY.join(map(re.escape, name.split(FIELD)))) for name in makers if FIELD in name}

    def is_result(path: str) -> bool:
        name = real(path)
        matches = [name, *(target for target, pattern in patterns.items() if pattern.fullmatch(name))]
        by_others = sum(makers[target] for target in matches) - (real(targets[path]) in matches)
        return by_others > 0 and compat.earlier_record(path) is not None

    return {path: target for path, target in targets.items() if not is_result(path)}


def _outputs_of(path: str, output: str, config: Config, overwrite: bool) -> list[Output]:
    """Those of one file."""
    check_place(output)
    if (
        isinstance(config.image.series, str | tuple)
        and not config.image.stack
        and registry.image_suffix(output) == ".zarr"
    ):
        # A `.zarr` is a Dataset if its images are chosen by name.
        config = config.model_copy(update={"write": config.write.model_copy(update={"dataset": True})})
    if not (chosen := chosen_images(path, config)):
        item = lone_item(path, config, output, overwrite)
    else:
        source, numbers = chosen
        items = series_items(source, numbers, config)
        if FIELD in output:
            names = file_names(source.series())
            return [Output(path, output.replace(FIELD, names[n]), [one]) for n, one in zip(numbers, items, strict=True)]
        if len(numbers) > 1:
            # A container takes its form from its first image.
            with gathered_notices(), blaming(items[0], True):
                items[0].open()
        if container := _container(output, source, numbers, config):
            return [Output(path, output, items + _copied_items(container, config), container)]
        item = Item(source, config)
    if FIELD in output:
        with gathered_notices():
            image = item.open()
        output = output.replace(FIELD, file_names(image.series)[image.info.series])
    return [Output(path, output, [item])]


def chosen_images(path: str, config: Config) -> tuple[ImageSet, list[int]] | None:
    """The file and the numbers of its images, if the config asks for several."""
    choice = config.image.series
    if config.image.stack or not isinstance(choice, str | tuple):
        return None
    source = open_image_set(path, config.image, memory_budget(config.execution))
    numbers = source.series().numbers(choice)
    return (source, numbers) if is_several(choice) or len(numbers) > 1 else None


def series_items(source: ImageSet, numbers: Sequence[int], config: Config) -> list[Item]:
    names = source.series().names
    return [Item(source, config, number, names[number]) for number in numbers]


def _copied_items(container: Container, config: Config) -> list[Item]:
    """They take no steps, and are opened as their file describes them."""
    idle = configs.load({"method": "heat", "schedule": {"iterations": 0}})
    idle = idle.model_copy(
        update={"write": config.write.model_copy(update={"dtype": None}), "execution": config.execution}
    )
    source, names = replace(container.source, options=idle.image), container.source.series().names
    return [Item(source, idle, number, names[number], copied=True) for number in container.copied()]


def _container(output: str, source: ImageSet, numbers: list[int], config: Config) -> Container | None:
    """None if there is just one image, which the output takes as it takes any other."""
    kind, suffix, name = container_class(output), registry.image_suffix(output), source.request.name
    with gathered_notices():
        is_field = bool(kind and acquisition_of(source.open(numbers[0])))
    # A plate with one field is still a plate.
    lone = len(numbers) == 1 and not (kind and (kind.holds_one or is_field))
    if lone or suffix not in registry.WRITERS:
        return None
    if kind is None:
        raise InputError(
            f"{name} gives {len(numbers)} images, and a {suffix} file holds one. Put {FIELD} in the output's name, "
            f"as in 'out/{FIELD}{suffix}', or write one of {', '.join(registry.CONTAINERS)}. If they are the planes "
            "of one image, set image.stack to Z or T."
        )
    if config.write.cog and suffix not in (".tif", ".tiff"):
        return None
    if suffix == ".zarr" and is_field:
        notice(
            "plate-as-dataset",
            f"A .zarr of several images is an xarray Dataset. To keep {name} a plate, name the output .ome.zarr.",
        )
    return kind(output, source, numbers, config.write)


def lone_item(path: str, config: Config, output: str = "", overwrite: bool = False) -> Item:
    """A file's one image, or the one that the config picks. How NetCDF is opened depends on the output."""
    options, suffix = config.image, registry.image_suffix(output)
    request = request_for(path, options, memory_budget(config.execution))
    if options.stack or isinstance(options.series, str | tuple) or not _is_netcdf(request):
        return Item(ImageSet(request, options, open_request).afresh(), config)
    if suffix != ".nc" and not (suffix == ".zarr" and config.write.dataset is True):
        request = compat.netcdf_request(request, config, output, overwrite)
        return Item(ImageSet(request, options, open_request).afresh(), config)
    source = ImageSet(replace(request, as_stored=True), options, open_request)
    with gathered_notices():
        image = source.open()
    # With its name, the config opens it in the same way again.
    named = options.model_copy(update={"series": image.series.key(image.info.series)})
    return Item(source.afresh(), config.model_copy(update={"image": named}))


def _is_netcdf(request: Request) -> bool:
    named = registry.format_named(request.name)
    if request.gdal_name or named not in (netcdf.FORMAT, None):
        return False
    with suppress(OSError, Error, Damage):
        return identify(request.file) is netcdf.FORMAT
    # Opening it will say what is wrong.
    return False


def file_names(series: SeriesList) -> list[str]:
    """What `{series}` stands for: a name for each image that is safe in a path, and distinct in any letter case."""
    names = [_UNSAFE.sub("_", name).encode()[:_LONGEST_BYTES].decode(errors="ignore") for name in series.names]
    names = [f"_{name}" if is_device(name) else name for name in names]
    while twice := {name for name, count in Counter(map(str.casefold, names)).items() if count > 1}:
        names = [f"{name}_{number}" if name.casefold() in twice else name for number, name in enumerate(names)]
    return names
