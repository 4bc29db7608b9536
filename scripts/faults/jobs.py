"""The jobs to which faults happen: their inputs, their settings, and how their outputs are read."""

import json
import random
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import mrcfile
import numpy as np
import tifffile
import xarray as xr
import zarr
from numpy.typing import NDArray

SINGLE_INPUTS = ("in.zarr", "tiles.tif", "strips.tif", "in.npy", "in.nc")
#: Both hold images of `_SHAPES`: as the series of one file, and as a file each.
SCENES, FOLDER = "scenes.ome.tif", "folder"
INPUTS = (*SINGLE_INPUTS, SCENES, FOLDER)
_TILE = 128
#: A single image has the first, which has ten tiles and a pyramid of three levels.
_SHAPES = ((160, 520), (100, 120), (130, 200), (100, 120))
#: With the first, each of several images goes whole to one worker. With the second, the largest is tiled over all.
_FEW_STEPS, _MANY_STEPS = 6, 600
#: The name of each output, and its `write` settings.
OUTPUTS: dict[str, dict[str, Any]] = {
    "out.zarr": {},
    "out.ome.zarr": {},
    "shards.ome.zarr": {"ngff": "0.5"},
    "dataset.zarr": {"dataset": True},
    "out.nc": {},
    "out.tif": {},
    "out.ome.tif": {"pyramid": True},
    "cog.tif": {"cog": True},
    "out.mrc": {},
    "out.npy": {},
    "out.png": {},
}
CONTAINERS = ("out.ome.zarr", "dataset.zarr", "out.nc", "out.ome.tif")


@dataclass(frozen=True)
class FaultJob:
    input: str
    #: One of `OUTPUTS`, after `{name}-` or `{series}-` if each image has its own.
    output: str
    passes: int
    steps: int = _FEW_STEPS
    #: The seed of the input's noise.
    pixels: int = 0

    @classmethod
    def draw(cls, rng: random.Random) -> "FaultJob":
        """Of ten jobs, four are a single image, three a container, two a folder and one a file for each series."""
        output = rng.choice(list(OUTPUTS))
        choices = [
            (rng.choice(SINGLE_INPUTS), output),
            (SCENES, rng.choice(CONTAINERS)),
            (FOLDER, "{name}-" + output),
            (SCENES, "{series}-" + output),
        ]
        ((source, output),) = rng.choices(choices, (4, 3, 2, 1))
        steps = _FEW_STEPS if source in SINGLE_INPUTS else rng.choice((_FEW_STEPS, _MANY_STEPS))
        return cls(source, output, rng.choice((1, 3)), steps)

    def arguments(self, inputs: Path, outputs: Path) -> list[str]:
        settings = {
            "method": "perona-malik",
            "schedule.iterations": self.steps,
            "tiling.tile": _TILE,
            "tiling.steps_per_pass": self.steps // self.passes,
            "image.series": "all" if self.input == SCENES else None,
            **{f"write.{key}": value for key, value in OUTPUTS[self.output.rpartition("-")[2]].items()},
        }
        config = inputs / f"{self.steps}-steps.yaml"
        config.write_text(json.dumps(settings))
        return ["run", str(inputs / self.input), str(outputs / self.output), "-c", str(config), "--workers", "2"]

    def write_input(self, inputs: Path) -> Path:
        rng, path = np.random.default_rng(self.pixels), inputs / self.input
        # A slope keeps the chunks unlike each other, however much they are smoothed.
        images = [rng.normal(2000 + 5 * np.indices(shape).sum(0), 200).astype("uint16") for shape in _SHAPES]
        chunks = (_TILE, _TILE)
        remove(path)
        inputs.mkdir(exist_ok=True)
        if self.input == FOLDER:
            path.mkdir()
            for number, image in enumerate(images):
                tifffile.imwrite(path / f"image{number}.tif", image)
        elif self.input == SCENES:
            with tifffile.TiffWriter(path, ome=True) as tiff:
                for image in images:
                    tiff.write(image)
        elif path.suffix == ".zarr":
            zarr.create_array(path, data=images[0], chunks=chunks)
        elif path.suffix == ".npy":
            np.save(path, images[0])
        elif path.suffix == ".nc":
            xr.Dataset({"red": (("y", "x"), images[0])}).to_netcdf(path, encoding={"red": {"chunksizes": chunks}})
        elif self.input == "tiles.tif":
            tifffile.imwrite(path, images[0], tile=chunks, compression="zlib")
        else:
            tifffile.imwrite(path, images[0])
        return path

    def outputs_in(self, folder: Path) -> list[Path]:
        """Those that have been published."""
        return sorted(folder.glob(self.output.format(name="*", series="*")))


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def arrays_in(path: Path) -> list[NDArray[Any]]:
    """Every image and level of an output, as its format's own library reads them."""
    if path.suffix == ".zarr":
        root = zarr.open(path, mode="r")
        # It warns of the OME-XML, which is no node.
        with warnings.catch_warnings(action="ignore"):
            nodes = dict(root.members(max_depth=None)) if isinstance(root, zarr.Group) else {"": root}
        return [np.asarray(node[...]) for _, node in sorted(nodes.items()) if isinstance(node, zarr.Array)]
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as tiff:
            return [level.asarray() for series in tiff.series for level in series.levels]
    if path.suffix == ".nc":
        return [variable.values for variable in xr.load_dataset(path, mask_and_scale=False).variables.values()]
    return [{".mrc": mrcfile.read, ".npy": np.load, ".png": imagecodecs.imread}[path.suffix](path)]
