"""Opens an image as napari layers: lazily, with its scale, and with a layer for each of a few channels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from anisotile import formats
from anisotile.errors import Error
from anisotile.formats.inputs.opening import FileImage
from anisotile.images.base import Image, ImageInfo, Region
from anisotile.images.grid import replaced, sample_windows, shifted
from anisotile.images.metadata import LENGTHS, ChannelDisplay, Metadata
from anisotile.plugin.document import ORIGIN, Document, Origin
from anisotile.plugin.lazy import LazyArray, Placement
from anisotile.plugin.overview import Overview
from anisotile.preview.panels import Contrast
from anisotile.resolve.sampling.planes import working_values

#: More channels than this get a slider, and not a layer each.
_MOST_LAYERS = 8
#: A plane up to this size is shown whole. A larger one gets levels, down to the second size.
_WHOLE_SIDE, _TOP_SIDE = 4096, 1024
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF", "FF8000", "FFFFFF")
_RGB = ("FF0000", "00FF00", "0000FF")

LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """napari's hook. It declines what is no image, and several files that are to be stacked."""
    if not isinstance(path, str):
        return get_reader(path[0]) if len(path) == 1 else None
    try:
        return read if formats.list_inputs(path) or formats.looks_like_image(path) else None
    except Error:
        return None


def read(path: str | list[str]) -> list[LayerData]:
    return layers_of(Document.open(path if isinstance(path, str) else path[0]))


def layers_of(document: Document) -> list[LayerData]:
    image = document.image
    info, meta = image.info, (isinstance(image, FileImage) and image.meta) or Metadata()
    rgb = bool(meta.rgb) and info.dtype == np.uint8 and info.length("S") in (3, 4)
    varied = [axis for axis in info.channel_axes if info.shape[axis] > 1]
    split = varied[0] if len(varied) == 1 and not rgb and info.channels <= _MOST_LAYERS else None
    ranked = sorted(range(len(info.axes)), key=lambda axis: ("ZYX" + "S" * rgb).find(info.axes[axis]))
    axes = tuple(axis for axis in ranked if axis != split and (info.shape[axis] > 1 or info.axes[axis] in "YX"))
    levels = _levels(document)
    shared = _geometry(info, meta, [info.axes[axis] for axis in axes[: len(axes) - rgb]])
    layers = []
    for channel in range(1 if split is None else info.channels):
        part = {} if split is None else {split: slice(channel, channel + 1)}
        placement = Placement(replaced(info.whole, part), axes)
        data = [
            LazyArray(read_level, info.dtype, Placement(replaced(whole, part), axes)) for read_level, whole in levels
        ]
        own = {"name": _name(document), "rgb": rgb, "metadata": {ORIGIN: Origin(document, placement)}}
        own["contrast_limits"] = (0, 255) if rgb else _contrast(image, placement.region)
        if split is not None:
            own |= _channel_look(info, meta, channel, _name(document))
        layers.append((data if len(data) > 1 else data[0], {**shared, **own, "multiscale": len(data) > 1}, "image"))
    return layers


def _name(document: Document) -> str:
    series = document.settings.get("image.series")
    return formats.stem(document.image.info.name) + ("" if series is None else f" [{series}]")


def _levels(document: Document) -> list[tuple[Callable[[Region], Any], Region]]:
    """How to read each level, and its extent. The file's own pyramid comes first, as far as it has one."""
    image, across = document.image, document.image.info.spatial_axes[-2:]
    if max(image.info.shape[axis] for axis in across) <= _WHOLE_SIDE:
        return [(image.read, image.info.whole)]
    stored = [image, *document.overviews()]
    levels: list[tuple[Callable[[Region], Any], Region]] = [(one.read, one.info.whole) for one in stored]
    last = stored[-1].info
    halvings = math.ceil(math.log2(max(last.shape[axis] for axis in across) / _TOP_SIDE))
    overview = Overview(stored[-1], 2 ** max(halvings, 0), _refresher(document))
    for factor in (2**power for power in range(1, halvings + 1)):
        extent = replaced(last.whole, {axis: slice(0, -(-last.shape[axis] // factor)) for axis in across})
        levels.append((partial(overview.read, factor), extent))
    return levels


def _refresher(document: Document) -> Callable[[], object] | None:
    """What redraws the document's layers from any thread. None if no viewer is open to show them."""
    import napari

    if (viewer := napari.current_viewer()) is None:
        return None
    from superqt import ensure_main_thread

    def refresh() -> None:
        for layer in viewer.layers:
            if getattr(layer.metadata.get(ORIGIN), "document", None) is document:
                layer.refresh()

    return ensure_main_thread(refresh)


def _geometry(info: ImageInfo, meta: Metadata, letters: list[str]) -> dict[str, Any]:
    sizes = dict(zip((info.axes[axis] for axis in info.spatial_axes), info.spacing or (), strict=False))
    unit = info.unit if info.unit in LENGTHS else "pixel"
    scale = {letter: sizes.get(letter, 1.0) for letter in "TQCSZYX"}
    start = {letter: meta.origin.get(letter, 0.0) for letter in sizes if not meta.geo}
    if meta.geo and meta.geo.transform and meta.geo.transform[4] > 0:
        # The first row is the southern one.
        start["Y"], scale["Y"] = (info.length("Y") - 1) * scale["Y"], -scale["Y"]
    return {
        "scale": [scale[letter] for letter in letters],
        "translate": [start.get(letter, 0.0) for letter in letters],
        "units": [unit if letter in sizes else "pixel" for letter in letters],
        "axis_labels": [letter.lower() for letter in letters],
    }


def _channel_look(info: ImageInfo, meta: Metadata, channel: int, stem: str) -> dict[str, Any]:
    display = meta.channels[channel] if meta.channels else ChannelDisplay()
    copied = channel not in info.diffused_channels
    colour = display.colour or (_RGB[channel] if meta.rgb and channel < 3 else _COLOURS[channel])
    # Bands of the ground do not add up to a picture, as stains and colours do.
    alone = copied or (info.spectral and not meta.rgb and not display.colour)
    return {
        "name": f"{stem}: {display.name or f'channel {channel}'}",
        "colormap": "gray" if alone or colour.upper() == "FFFFFF" else f"#{colour}",
        "blending": "translucent" if alone else "additive",
        "visible": not alone or channel == min(info.diffused_channels, default=0),
    }


def _contrast(image: Image, region: Region) -> tuple[float, float]:
    """From a few windows, or napari would read whole planes to find it."""
    info = image.info
    shape = [part.stop - part.start for part in region]
    windows = [shifted(window, region) for window in sample_windows(shape, info.axes, 12, 192)]
    pixels = zip(image.read_many(windows), map(image.read_mask, windows), strict=True)
    found = Contrast.of_image(np.concatenate([working_values(*pair, info)[0].ravel() for pair in pixels], dtype=float))
    return found.low, found.high
