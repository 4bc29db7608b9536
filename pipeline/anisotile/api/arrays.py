"""Diffuses an array in memory, and gives back the same kind of array."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.api.datasets import diffuse_dataset
from anisotile.api.meaning import with_meaning
from anisotile.config import load
from anisotile.config.schema import Config
from anisotile.errors import ConfigError, InputError
from anisotile.images.base import ArrayImage, ImageInfo, Region, either
from anisotile.images.cf import conventions
from anisotile.images.cf.dimensions import axes_of_dimensions, has_bands
from anisotile.images.meaning.intensity import intensity, intensity_dtype
from anisotile.resolve import resolve
from anisotile.runtime.cpu import notice_missing_fma
from anisotile.tiles.arrays import compute_region, lazy_result


class _MaskedImage(ArrayImage):
    def read_mask(self, region: Region) -> NDArray[np.bool_] | None:
        return either(np.ma.getmaskarray(self.array[region]), super().read_mask(region))


class _LazyImage(ArrayImage):
    def read_many(self, regions: Sequence[Region]) -> list[NDArray[Any]]:
        import dask

        # In one graph, so that a chunk that several windows share is computed once. dask copies a small part of a
        # chunk, so no window keeps one alive.
        return list(dask.compute(*(self.array[region].astype(self.info.dtype) for region in regions)))


def diffuse_array(array: Any, config: Config, axes: str | None, channel_axis: int | None) -> Any:
    if _is_a(array, "xarray", "Dataset"):
        return diffuse_dataset(array, config, lambda one: _diffuse_variable(one, config, axes, channel_axis))
    if _is_a(array, "xarray", "DataArray"):
        return _diffuse_variable(array, config, axes, channel_axis)
    return _diffuse(array, config, axes, channel_axis, {})


def _diffuse_variable(array: Any, config: Config, axes: str | None, channel_axis: int | None) -> Any:
    if axes is None and config.image.axes is None:
        axes = _axes_of_dimensions(array.dims, channel_axis)
    data, attributes = array.data, array.attrs
    if data.dtype.kind in "iu" and (meant := conventions.meant_type(data.dtype, attributes)).kind != data.dtype.kind:
        data, attributes = data.astype(meant), conventions.retyped(attributes, data.dtype, meant)
    result = array.copy(deep=False, data=_diffuse(data, config, axes, channel_axis, attributes, array))
    result.attrs, result.encoding = conventions.stored_as_floats(attributes, array.encoding, result.dtype)
    return result


def _diffuse(
    array: Any,
    config: Config,
    axes: str | None,
    channel_axis: int | None,
    attributes: conventions.Attributes,
    variable: Any = None,
) -> Any:
    """`variable` is the DataArray that holds the array, if one does."""
    lazy, masked = _is_a(array, "dask.array", "Array"), _is_a(array, "numpy.ma", "MaskedArray")
    if not lazy and not masked:
        array = np.asarray(array)
    if is_complex := array.dtype.kind == "c":
        array = array.map_blocks(intensity, dtype=intensity_dtype(array.dtype)) if lazy else intensity(array)
    _check_pixels(array)
    if lazy and _is_a(sys.modules["dask.array.utils"].meta_from_array(array), "numpy.ma", "MaskedArray"):
        raise InputError("The image is a masked dask array. Fill it with dask.array.ma.filled, and give nodata.")
    dtype = array.dtype.newbyteorder("=")
    nodata = _nodata(config.image.nodata, attributes, dtype)
    info = ImageInfo(
        name="the array",
        shape=tuple(array.shape),
        axes=_axes(array.shape, axes or (config.image.axes if channel_axis is None else None), channel_axis),
        dtype=dtype,
        chunks=(1,) * array.ndim,
        nodata=nodata[0] if nodata else None,
        other_nodata=tuple(nodata[1:]),
        has_mask=masked,
        backscatter="complex" if is_complex else None,
    )
    info = replace(info, spectral=(variable is not None and has_bands(variable.dims)) or info.may_be_picture)
    image = (_LazyImage if lazy else _MaskedImage if masked else ArrayImage)(array, info)
    job = resolve(with_meaning(image, variable, config), config)
    if job.program.steps:
        notice_missing_fma()
    if lazy:
        return lazy_result(job, array)
    result = compute_region(job, info.whole)
    return np.ma.masked_array(result, np.ma.getmask(array).copy(), fill_value=array.fill_value) if masked else result


def _is_a(value: Any, module: str, name: str) -> bool:
    # Nobody holds an instance of a class that was never imported.
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _check_pixels(array: Any) -> None:
    if array.dtype.kind in "US":
        raise InputError("The image is text, not an array. For a file, use anisotile.run(input, output).")
    if array.dtype.kind not in "uif" or array.dtype.itemsize > 8:
        raise InputError(
            f"The image's type is {array.dtype}, but must be integer or float of up to 64 bits. "
            "Convert it with astype('float32')."
        )
    if any(np.isnan(length) for length in array.shape):
        raise InputError("The dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    if array.ndim < 2 or 0 in array.shape:
        raise InputError(f"The image has shape {array.shape}, but needs two axes or more, none of them empty.")


def _axes(shape: tuple[int, ...], axes: str | None, channel_axis: int | None) -> str:
    ndim = len(shape)
    if axes is not None:
        axes = load({"image": {"axes": axes}}).image.axes
    if channel_axis is not None:
        if not isinstance(channel_axis, int | np.integer) or not -ndim <= channel_axis < ndim or ndim < 3:
            raise ConfigError(
                f"channel_axis is {channel_axis!r}, but an image of shape {shape} has no such axis, or would be left "
                "with fewer than two others."
            )
        position = channel_axis % ndim
        axes = axes or "ZYX"[-(ndim - 1) :]
        if len(axes) == ndim - 1 and "C" not in axes:
            axes = f"{axes[:position]}C{axes[position:]}"
        elif len(axes) == ndim and axes[position] not in "CS":
            raise ConfigError(
                f"channel_axis is {channel_axis}, but axes {axes} has {axes[position]} there. Give just one."
            )
    elif axes is None and ndim > 2 and shape[-1] in (3, 4):
        raise ConfigError(
            f"The last axis of shape {shape} looks like colour. If it is, give channel_axis=-1. "
            "If it is not, name the axes, as in axes='ZYX'."
        )
    elif axes is None and ndim > 2 and shape[-1] == 1:
        axes = "ZYX"[-(ndim - 1) :] + "S"
    axes = axes or "ZYX"[-ndim:]
    if len(axes) != ndim:
        raise ConfigError(
            f"The image has shape {shape}, but its axes are taken to be {axes}. "
            f"Give axes with {ndim} letters from T, C, Z, Y, X, S and Q, such as 'TCZYX'."
        )
    return axes


def _axes_of_dimensions(dimensions: tuple[Any, ...], channel_axis: int | None) -> str | None:
    axes = axes_of_dimensions(dimensions, channel_axis)
    if axes and not {"Y", "X"} <= set(axes):
        raise ConfigError(f"It is not clear which of the dimensions {dimensions} are Y and X. Give axes, as in 'TYX'.")
    return axes


def _nodata(given: Any, attributes: conventions.Attributes, dtype: np.dtype[Any]) -> list[float]:
    """The values in the image's type. A declared one that no pixel can equal is common, and marks nothing."""
    if given is None:
        return conventions.held_values(conventions.nodata_values(attributes, dtype), dtype)
    if not isinstance(given, Real) or not np.isfinite(float(given)):
        return []
    if not (held := conventions.held_values([np.asarray(given).item()], dtype)):
        raise ConfigError(f"nodata is {given}, which no pixel of type {dtype} can equal. Give a value of that type.")
    return held
