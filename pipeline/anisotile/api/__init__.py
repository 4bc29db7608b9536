"""Joins the five steps: open, resolve, plan, execute, publish.

The public functions are defined here. Each loads its machinery when called, so `load_config` stays light.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from anisotile.api.keywords import check_diffuse, with_advice
from anisotile.api.settings import Source, read_config
from anisotile.errors import ConfigError

Path = str | os.PathLike[str]


def diffuse(
    image: Any,
    method: str | Mapping[str, Any] | None = None,
    *,
    conductance: str | None = None,
    k: float | str | Sequence[float] | Mapping[str, float] | None = None,
    iterations: int | None = None,
    time: float | None = None,
    dt: float | str | None = None,
    spacing: float | Sequence[float] | None = None,
    axes: str | None = None,
    channel_axis: int | None = None,
    nodata: float | str | None = None,
    workers: int | None = None,
    config: Source | None = None,
    **method_options: Any,
) -> Any:
    """Diffuse an array, by default with Perona and Malik's equation ``u_t = div(g(|∇u| / K) ∇u)``.

    An argument that is given beats `config`, which beats the defaults.

    Parameters
    ----------
    image : numpy.ndarray, dask.array.Array, xarray.DataArray or xarray.Dataset
        Integers or floats. It is never changed. NaN, infinities and masked entries are nodata. Of a Dataset, each
        image is diffused by itself, or those that ``image.series`` names; masks and other variables stay as they are.
    method : str, optional
        ``heat``, ``perona-malik`` (default), ``total-variation``, ``curvature``, ``tensor``,
        ``edge-enhancing``, ``coherence-enhancing``, ``srad``, ``median``, ``despike``, ``destripe`` or ``trained``.
    conductance : str, optional
        The function g: ``rational``, ``exponential``, ``charbonnier``, ``tukey`` or ``weickert``.
    k : float, list or dict, optional
        The gradient that counts as an edge, in the image's own units; a list has one for each channel.
        Also ``{"noise": 1.0}``, ``{"percentile": 90}`` or ``{"range": 0.09}``. Default: from the noise.
    iterations, time : optional
        The number of steps, or the diffusion time. Give one at most.
    dt : float, optional
        The size of a step. An unstable one is refused. Default: a little under the limit.
    spacing : float or sequence of float, optional
        The distance between pixels along (Z,) Y and X.
    axes : str, optional
        A letter for each axis, such as ``"TCYX"``. Without it a 3-D array is a volume, and the axes of a
        DataArray follow from the names of its dimensions.
    channel_axis : int, optional
        The axis of the channels.
    nodata : float, optional
        The value of missing pixels, which take no part and come back unchanged.
    workers : int, optional
        Threads to use for a NumPy array. Default: all cores. It never changes the result.
    config : path, preset name or mapping, optional
        Settings, or an earlier output whose settings to use.
    **method_options
        Options of the method, such as ``stencil="faces"`` or ``presmooth=0.6``.

    Returns
    -------
    array
        Of the input's kind and shape, in its units: float32 for 8- and 16-bit types and float32, otherwise
        float64. A dask array stays lazy, but for a few windows that are read if something must be measured.
        A DataArray that was read from integers is saved as floats.

    References
    ----------
    P. Perona and J. Malik, "Scale-space and edge detection using anisotropic diffusion", IEEE TPAMI 12(7), 1990.

    Examples
    --------
    >>> import numpy as np, anisotile
    >>> step = np.repeat([[0, 100]], 4, axis=1).astype(np.uint8)
    >>> anisotile.diffuse(step, conductance="tukey", k=20, iterations=10)
    array([[  0.,   0.,   0.,   0., 100., 100., 100., 100.]], dtype=float32)
    """
    from anisotile.api.arrays import diffuse_array

    check_diffuse(method, time, method_options)
    if iterations is not None and time is not None:
        raise ConfigError("iterations and time exclude each other. Give one of them.")
    given = {
        "method": method,
        "conductance" if isinstance(conductance, Mapping) else "conductance.function": conductance,
        "conductance.k": k,
        "schedule.iterations": iterations,
        "schedule.time": time,
        "schedule.dt": dt,
        "image.spacing": spacing,
        "image.nodata": nodata,
        "execution.workers": workers,
        **{f"method.{option}": value for option, value in method_options.items()},
    }
    overrides = {key: value for key, value in given.items() if value is not None}
    return diffuse_array(image, read_config({} if config is None else config, [overrides]), axes, channel_axis)


@with_advice
def denoise(
    image: Any,
    strength: float = 1,
    *,
    spacing: float | Sequence[float] | None = None,
    axes: str | None = None,
    channel_axis: int | None = None,
    nodata: float | str | None = None,
    workers: int | None = None,
) -> Any:
    """Measure the noise of each channel, and remove it by trained diffusion.

    Parameters
    ----------
    image, spacing, axes, channel_axis, nodata, workers
        As for `diffuse`.
    strength : float
        0.5 removes half as much, 2 smooths as if the noise had twice the variance, and 0 changes nothing.

    Returns
    -------
    array
        As for `diffuse`.

    Examples
    --------
    >>> import numpy as np, anisotile
    >>> noisy = np.random.default_rng(0).normal(100, 10, (128, 128)).astype(np.float32)
    >>> bool(anisotile.denoise(noisy).std() < 3)
    True
    """
    config = load_config("denoise", {"schedule.strength": strength})
    return diffuse(
        image, spacing=spacing, axes=axes, channel_axis=channel_axis, nodata=nodata, workers=workers, config=config
    )


@with_advice
def run(
    input: Path,
    output: Path,
    config: Source = "denoise",
    *,
    roi: Sequence[int] | None = None,
    bbox: Sequence[float] | None = None,
    ranges: Mapping[str, Any] | str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Diffuse a file of any size into another, resuming the work of an interrupted call.

    Parameters
    ----------
    input : path or URL
        An image, or a folder or glob of images. If some of those fail, the rest are done before it raises.
    output : path or URL
        Its suffix picks the format. ``{name}`` in it stands for the input's name without its suffix.
    config : path, preset name or mapping
        Settings, or an earlier output whose settings to use.
    roi : (y, x, height, width), optional
        Only this region, in pixels. They are those of the whole run.
    bbox : (west, south, east, north), optional
        Instead of `roi`: only the pixels that this box touches, in the image's CRS.
    ranges : mapping or str, optional
        Only these planes and times, as in ``{"z": (100, 140), "t": (0, 5)}`` or ``"z=100:140,t=0:5"``. They count
        from 0, without the end. A slice or a single index will do too. The pixels are those of the whole run.
    overwrite : bool
        Replace an existing output, once the new one is complete.
    progress : callable, optional
        Called as ``progress(done, total)`` with counts of tiles, of all the images together.

    Returns
    -------
    dict
        ``tiles_computed``, ``tiles_reused`` and ``seconds``; then the resolved ``config`` and the ``findings``
        in words for one image, or ``files``, with such a dict for each, for several.
    """
    from anisotile.api.files import raise_failures
    from anisotile.runs.areas import checked_area
    from anisotile.runs.driver import run_files

    if not isinstance(input, str | os.PathLike) or not isinstance(output, str | os.PathLike):
        raise ConfigError("run takes the paths of an input and an output. For an array, use denoise or diffuse.")
    area = checked_area(roi, bbox, ranges)
    summary = run_files(os.fspath(input), os.fspath(output), read_config(config), area, overwrite, progress)
    raise_failures(summary)
    return summary


def verify(
    output: Path,
    input: Path | None = None,
    config: Source | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Read a whole output, and compare it with the digests in its run record.

    Parameters
    ----------
    output : path or URL
        What a run wrote. Damage is reported, not raised.
    input : path or URL, optional
        Also check that this has the pixels of the run's input, and compute a few tiles again from it.
    config : path or mapping, optional
        Only its ``execution`` counts: the workers, memory and cluster that do the reading.
    progress : callable, optional
        Called as ``progress(done, total)``, afresh for the output and the input.

    Returns
    -------
    dict
        ``ok``; the ``digest`` of what was read; ``damaged``, a list of regions with their causes; and ``notes``
        on what could not be checked. With an input, ``input["same"]`` says whether it is the one that was used.
    """
    from anisotile.verification.driver import verify_output

    if not isinstance(output, str | os.PathLike) or not isinstance(input, str | os.PathLike | None):
        raise ConfigError("verify takes the path of an output, and perhaps that of its input.")
    execution = read_config({} if config is None else config).execution
    return verify_output(os.fspath(output), None if input is None else os.fspath(input), execution, progress)


def load_config(source: Source, overrides: Mapping[str, Any] | Iterable[str] | None = None) -> dict[str, Any]:
    """Read and check settings.

    Parameters
    ----------
    source : path, preset name or mapping
        A YAML file, a preset, a mapping, or an earlier output.
    overrides : mapping or list of str, optional
        Such as ``{"conductance.k": 20}`` or ``["conductance.k=20"]``. Each replaces the keys it excludes.

    Returns
    -------
    dict
        The keys that are set, in their standard spelling. It serves as the `config` of `run` and `diffuse`.

    Examples
    --------
    >>> import anisotile
    >>> anisotile.load_config({"method": "Heat", "schedule": {"iterations": 4}}, {"schedule.time": "2e-1"})
    {'method': 'heat', 'schedule': {'time': 0.2}}
    """
    listed = [overrides] if isinstance(overrides, Mapping | str) else overrides or ()
    return read_config(source, listed).plain()
