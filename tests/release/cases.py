"""What is pinned of each release, for the script that recorded it and the tests that hold later versions to it.

Everything here goes through the public functions or the command line.
"""

import contextlib
import functools
import hashlib
import json
import tarfile
from dataclasses import dataclass, field
from pathlib import Path

import imagecodecs
import mrcfile
import numpy as np
import tifffile
import zarr

import anisotile

_FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Command:
    """`anisotile run SOURCE OUTPUT`, with these flags."""

    source: str
    config: str | None = None
    strength: float | None = None
    #: For `--series all`: the names of the input's images.
    images: tuple[str, ...] = ()

    def arguments(self, output):
        flags = {"-c": self.config, "--strength": self.strength, "--series": "all" if self.images else None}
        return ["run", self.source, output, *(str(word) for pair in flags.items() if pair[1] for word in pair)]

    def settings(self):
        """The same, for `anisotile.run`."""
        keys = {"schedule.strength": self.strength, "image.series": "all" if self.images else None}
        return anisotile.load_config(self.config or "denoise", {key: value for key, value in keys.items() if value})


@dataclass(frozen=True)
class Release:
    version: str
    record_format: int
    #: Configs whose pixels are pinned on each of `ARRAYS`, with all that they leave to `auto`.
    configs: dict
    #: As `OUTPUTS` and `UNFINISHED`.
    outputs: dict
    unfinished: dict
    #: Each has a finished NAME.tif and an unfinished NAME-unfinished.tif.
    commands: dict[str, Command]
    #: An input and a config. What is pinned is the config that the release resolved it to, and the pixels of that.
    resolved: dict = field(default_factory=dict)
    #: An input and a config with nothing to measure, which is pinned as it was written.
    literal: dict = field(default_factory=dict)
    #: Finished outputs of several images.
    containers: dict[str, Command] = field(default_factory=dict)
    #: The finished container of the same command, and whether its images were tiled or went whole to a worker.
    unfinished_containers: dict[str, tuple[str, bool]] = field(default_factory=dict)

    @property
    def archive(self):
        return _FOLDER / f"{self.version}.tar.xz"

    @property
    def digests(self):
        return _FOLDER / f"{self.version}.json"

    @functools.cached_property
    def pinned(self):
        return json.loads(self.digests.read_text())


#: The contents that these presets had. Their names are free to stand for better methods.
DENOISE = {"method": "tensor", "noise": {"model": "auto"}}
SPECKLE = {"method": {"name": "tensor", "presmooth": 0.7}, "noise": {"model": "speckle"}}

_METHODS = "heat perona-malik total-variation curvature tensor edge-enhancing coherence-enhancing srad median"
_PRESETS = (
    "charbonnier curvature edge-enhancing fibres gaussian-blur leclerc lorentzian photo-central salt-and-pepper "
    "terrain total-variation"
)
_CONFIGS = {
    **{f"method {name}": {"method": name} for name in _METHODS.split()},
    **{f"preset {name}": name for name in _PRESETS.split()},
    "preset denoise": DENOISE,
    "preset speckle": SPECKLE,
    "faces": {"method": {"name": "perona-malik", "stencil": "faces"}, "conductance": {"function": "exponential"}},
    "decay": {"conductance": {"function": "tukey", "k": {"percentile": 90}}, "schedule": {"k_decay": 0.9}},
}
#: The name of an input, and the arguments of `diffuse` for it.
ARRAYS = {
    "2-D": ("plane.tif", {}),
    "2-D nodata": ("plane.tif", {"nodata": 0}),
    "3-D": ("volume.tif", {}),
    "3-D nodata": ("volume.tif", {"nodata": 0, "spacing": (2, 1, 1)}),
}

_SHORT = {"conductance": {"function": "exponential"}, "schedule": {"iterations": 9}}
_MAPPED = {"conductance": {"function": "exponential", "map": "map.tif"}, "schedule": {"iterations": 9}}
#: Finished runs: the output, and its input and config.
OUTPUTS = {
    **{
        f"done{suffix}": ("plane.tif", _SHORT)
        for suffix in (".tif", ".ome.tif", ".zarr", ".ome.zarr", ".npy", ".mrc", ".png", ".pgm")
    },
    "sharded.ome.zarr": ("volume.tif", _SHORT | {"write": {"ngff": "0.5", "dtype": "float32"}}),
    "holes.tif": ("plane.tif", _SHORT | {"image": {"nodata": 0}}),
    "mapped.npy": ("plane.tif", _MAPPED),
    "stages.tif": ("plane.tif", "salt-and-pepper"),
    "colour.png": ("colour.tif", DENOISE),
    "coupled.tif": ("colour.tif", DENOISE | {"image": {"channels": "coupled"}}),
}
#: Runs of three passes: the output, and its input, config and the share of the tiles after which it was stopped.
_PASSES = {"tiling": {"tile": 32, "steps_per_pass": 3}}
UNFINISHED = {
    "first-pass.zarr": ("plane.tif", _SHORT | _PASSES, 0.15),
    "second-pass.tif": ("plane.tif", _MAPPED | _PASSES, 0.5),
    "last-pass.ome.zarr": ("volume.tif", _SHORT | {"tiling": {"tile": 16, "steps_per_pass": 3}}, 0.7),
    "last-pass.npy": ("plane.tif", _SHORT | _PASSES, 0.8),
}

_FIRST = Release(
    "0.1.0",
    record_format=1,
    configs=_CONFIGS,
    outputs=OUTPUTS,
    unfinished=UNFINISHED,
    commands={"denoise": Command("plane.tif"), "speckle": Command("plane.tif", "speckle")},
)


def _trained(source, preset="denoise", **overrides):
    """Each keyword is a group of keys."""
    return source, (preset, overrides)


_JOINT = {"channels": "joint"}
_SERIES = {"time": "joint"}
_RESOLVED = {
    "gaussian": _trained("gaussian.tif"),
    "poisson": _trained("plane.tif", noise={"model": "poisson"}),
    "one look": _trained("one-look.tif", "speckle"),
    "several looks": _trained("looks.tif", "speckle"),
    "amplitude": _trained("amplitude.tif", "speckle", noise={"scale": "amplitude"}),
    "db": _trained("db.tif", "speckle", noise={"scale": "db"}),
    "correlation": _trained("correlated.tif", noise={"correlation": "measure"}),
    "uneven": _trained("uneven.tif", noise={"model": "gaussian", "uneven": True}),
    "uneven correlation": _trained("correlated.tif", noise={"correlation": "measure", "uneven": True}),
    "correlated speckle": _trained("dates.tif", "speckle", noise={"correlation": [0.3, 0.2]}),
    "uneven speckle": _trained("looks.tif", "speckle", noise={"uneven": True}),
    "strength 0.5": _trained("gaussian.tif", schedule={"strength": 0.5}),
    "strength 2": _trained("gaussian.tif", schedule={"strength": 2}),
    "speckle at strength 2": _trained("one-look.tif", "speckle", schedule={"strength": 2}),
    "map": _trained("plane.tif", method="trained", conductance={"map": "map.tif"}),
    "nodata": _trained("plane.tif", image={"nodata": 0}),
    "speckle with nodata": _trained("plane.tif", "speckle", image={"nodata": 0}),
    "float64": _trained("float64.tif"),
    "hot-pixels": _trained("plane.tif", "hot-pixels"),
    "3-D": _trained("volume.tif"),
    "3-D with nodata and spacing": _trained("volume.tif", image={"nodata": 0, "spacing": [2, 1, 1]}),
    "3-D speckle": _trained("volume.tif", "speckle"),
    "3-D uneven correlation": _trained("volume.tif", noise={"correlation": [0.3, 0.2], "uneven": True}),
    "independent channels": _trained("colour.tif", image={"channels": "independent"}),
    "joint channels": _trained("colour.tif", image=_JOINT),
    "joint channels with nodata": _trained("colour.tif", image=_JOINT | {"nodata": 0}),
    "joint channels with speckle": _trained("colour.tif", "speckle", image=_JOINT),
    "joint channels with shared noise": _trained("shared.tif", image=_JOINT),
    "joint channels of 20 bands": _trained("bands.tif", image=_JOINT),
    "joint time": _trained("movie.tif", image=_SERIES),
    "joint time with nodata": _trained("movie.tif", image=_SERIES | {"nodata": 0}),
    "joint time with correlation": _trained("movie.tif", image=_SERIES, noise={"correlation": [0.3, 0.2]}),
    "joint time with speckle": _trained("dates.tif", "speckle", image=_SERIES),
    "joint time with correlated speckle": _trained(
        "dates.tif", "speckle", image=_SERIES, noise={"correlation": [0.3, 0.2]}
    ),
}
_SIGMA = {"method": "trained", "noise": {"sigma": 12}}
_LITERAL = {
    "only sigma": ("gaussian.tif", _SIGMA),
    "only sigma in 3-D": ("volume.tif", {"method": "trained", "noise": {"sigma": 30}}),
    "only sigma with joint time": ("movie.tif", _SIGMA | {"image": _SERIES}),
    "only gain": ("plane.tif", {"method": "trained", "noise": {"model": "poisson", "gain": 3, "offset": 0}}),
    "only looks": ("looks.tif", {"method": "trained", "noise": {"model": "speckle", "looks": 4}}),
}

FIELDS = ("A/1/0", "A/1/1", "B/1/0", "B/1/1")
SCENES = ("first", "second", "third", "fourth")
VARIABLES = ("red", "green")
_SECOND = Release(
    "0.2.0",
    record_format=2,
    configs={
        "method despike": {"method": "despike"},
        **{f"preset {name}": name for name in ("denoise-tensor", "speckle-tensor")},
    },
    outputs={
        **{name: OUTPUTS[name] for name in ("done.ome.tif", "done.png", "mapped.npy")},
        "sigma.ome.zarr": ("gaussian.tif", _SIGMA | {"write": {"ngff": "0.5"}}),
        "sigma.nc": ("gaussian.tif", _SIGMA),
    },
    unfinished={
        **{name: UNFINISHED[name] for name in ("first-pass.zarr", "last-pass.npy")},
        "sigma-unfinished.ome.zarr": ("gaussian.tif", _SIGMA | {"tiling": {"tile": 32}}, 0.4),
    },
    commands={
        "denoise": Command("gaussian.tif"),
        "plain-correlated": Command("correlated.tif"),
        "plain-uneven": Command("uneven.tif"),
        "plain-colour": Command("colour.tif"),
        "speckle": Command("looks.tif", "speckle"),
        "hot-pixels": Command("plane.tif", "hot-pixels"),
        "gentle": Command("gaussian.tif", strength=0.5),
        "own": Command("gaussian.tif", "own.yaml"),
    },
    resolved=_RESOLVED,
    literal=_LITERAL,
    containers={
        "plate-done.ome.zarr": Command("plate.ome.zarr", images=FIELDS),
        "scenes-done.ome.tif": Command("scenes.ome.tif", images=SCENES),
        "dataset-done.nc": Command("dataset.nc", images=VARIABLES),
        "dataset-done.zarr": Command("dataset.nc", images=VARIABLES),
        "scene-{series}.tif": Command("scenes.ome.tif", images=SCENES),
    },
    unfinished_containers={
        "plate-tiled.ome.zarr": ("plate-done.ome.zarr", True),
        "plate-whole.ome.zarr": ("plate-done.ome.zarr", False),
        "scenes-tiled.ome.tif": ("scenes-done.ome.tif", True),
        "scenes-whole.ome.tif": ("scenes-done.ome.tif", False),
    },
)

RELEASES = {release.version: release for release in (_FIRST, _SECOND)}


def unpack(folder, version="0.1.0"):
    """The inputs, with the times that their fingerprints hold, and all that the release made of them."""
    with tarfile.open(RELEASES[version].archive) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)


def digest(pixels):
    pixels = np.squeeze(pixels)
    content = pixels.astype(pixels.dtype.newbyteorder("<")).tobytes()
    return f"{pixels.dtype.name} {'x'.join(map(str, pixels.shape))} {hashlib.sha256(content).hexdigest()[:24]}"


def array_digest(config, array, folder):
    name, options = ARRAYS[array]
    return digest(anisotile.diffuse(tifffile.imread(Path(folder, name)), config=config, **options))


def config_digest(config, source, folder):
    """Of the unrounded result, with the axes that the file has. A map is looked for in the folder."""
    with contextlib.chdir(folder), tifffile.TiffFile(source) as tiff:
        return digest(anisotile.diffuse(tiff.asarray(), config=config, axes=tiff.series[0].axes))


def file_digest(name, image=None):
    """Of the pixels that the format's usual reader finds: those of the only image, or of the one with this name."""
    if "{series}" in name:
        return file_digest(name.format(series=image))
    if name.endswith(".zarr"):
        node = zarr.open(name, mode="r")
        node = node[image] if image else node
        return digest((node["0"] if name.endswith(".ome.zarr") else node)[...])
    if name.endswith(".nc"):
        return digest(_read_netcdf(name, image))
    if image:
        with tifffile.TiffFile(name) as tiff:
            return digest(next(series for series in tiff.series if series.name == image).asarray())
    readers = {".tif": tifffile.imread, ".npy": np.load, ".mrc": mrcfile.read, ".png": imagecodecs.imread}
    return digest(readers.get(Path(name).suffix, _read_pgm)(name))


def _read_netcdf(name, variable):
    import xarray as xr

    with xr.open_dataset(name, mask_and_scale=False) as dataset:
        (only,) = [dataset[variable]] if variable else dataset.data_vars.values()
        return only.values


def _read_pgm(name):
    from PIL import Image

    with Image.open(name) as picture:
        return np.asarray(picture).astype("uint16")
