"""Runs several images of one file: into a container, or into files that are named after them."""

import re
from collections import Counter
from functools import partial
from typing import Any

from anisotile import execute, storage
from anisotile.api.areas import Area, pixel_roi
from anisotile.config.schema import Config
from anisotile.errors import InputError, gathered_notices, notice
from anisotile.formats import registry
from anisotile.formats.assembly.containers import ImageSet, acquisition_of
from anisotile.formats.assembly.writer import Progress
from anisotile.formats.inputs.opening import open_image_set
from anisotile.formats.outputs import container_class
from anisotile.images.series import SeriesList, is_several
from anisotile.series.container import run_container
from anisotile.series.files import run_each
from anisotile.series.members import refuse

FIELD = "{series}"
#: What a file system or a URL would not take in a name, or would read as something else.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|#%{}\ud800-\udfff]|^[.~ ]|[. ]$')
_LONGEST_BYTES = 120


def chosen_images(path: str, config: Config) -> tuple[ImageSet, list[int]] | None:
    """The file and the numbers of its images, if the config asks for several."""
    choice = config.image.series
    if config.image.stack or not isinstance(choice, str | tuple):
        return None
    source = open_image_set(path, config.image, execute.memory_budget(config.execution))
    numbers = source.series().numbers(choice)
    return (source, numbers) if is_several(choice) or len(numbers) > 1 else None


def run_series(
    source: ImageSet,
    numbers: list[int],
    output: str,
    config: Config,
    area: Area | None,
    overwrite: bool,
    progress: Progress | None,
) -> dict[str, Any] | None:
    """None if there is just one image, which the output takes as it takes any other."""
    locate, name = partial(pixel_roi, area=area), source.request.name
    if FIELD in output:
        names = file_names(source.series())
        outputs = {number: output.replace(FIELD, names[number]) for number in numbers}
        return run_each(source, outputs, config, locate, overwrite=overwrite, progress=progress)
    if len(numbers) > 1:
        # A container takes its form from its first image.
        try:
            with gathered_notices():
                source.open(numbers[0])
        except InputError as error:
            refuse(error, source.series(), numbers[0], numbers[:1])
    kind, suffix = container_class(output), registry.image_suffix(output)
    # A plate with one field is still a plate.
    lone = len(numbers) == 1 and not (kind and (kind.holds_one or acquisition_of(source.open(numbers[0]))))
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
    if suffix == ".zarr" and acquisition_of(source.open(numbers[0])):
        notice(
            "plate-as-dataset",
            f"A .zarr of several images is an xarray Dataset. To keep {name} a plate, name the output .ome.zarr.",
        )
    container = kind(output, source, numbers, config.write)
    summary = run_container(container, config, locate, overwrite=overwrite, progress=progress)
    return {"input": name, "output": storage.public_name(output), **summary, "config": config.plain()}


def file_names(series: SeriesList) -> list[str]:
    """What `{series}` stands for: a name for each image that is safe in a path, and distinct in any letter case."""
    names = [_UNSAFE.sub("_", name).encode()[:_LONGEST_BYTES].decode(errors="ignore") for name in series.names]
    while twice := {name for name, count in Counter(map(str.casefold, names)).items() if count > 1}:
        names = [f"{name}_{number}" if name.casefold() in twice else name for number, name in enumerate(names)]
    return names


def listed_images(series: SeriesList) -> list[dict[str, Any]]:
    """What `info` says of a file's images. A file of one has none to choose from."""
    rows = zip(series.names, series.details, strict=True) if len(series) > 1 else ()
    return [{"number": number, "name": name, "details": details} for number, (name, details) in enumerate(rows)]
