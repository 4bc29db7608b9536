"""Runs every preset on a small image, and prints the digests of the pixels and of the settings that were measured.

Takes a folder for the inputs, which are made if they are not there, and one for the outputs.
"""

import sys
from pathlib import Path

import numpy as np
import tifffile

import anisotile
from anisotile.config.presets import presets
from anisotile.state.resume import record_of
from anisotile.storage.location import Location


def images() -> dict[str, np.ndarray]:
    """Each has what some presets look for. `counts` is for all the others."""
    random = np.random.default_rng(0)
    rows, columns = np.indices((96, 112))
    scene = 30 + rows + 120 * ((rows // 24 + columns // 28) % 2)
    counts = (3 * random.poisson(scene) + random.normal(200, 4, scene.shape)).astype("uint16")
    impulses = np.where(random.random(scene.shape) < 0.01, 65535, counts).astype("uint16")
    return {
        "counts": counts,
        "speckle": random.gamma(5, scene / 5).astype("float32"),
        "destripe": (counts + random.normal(0, 60, scene.shape[1])).astype("float32"),
        "hot": impulses,
        "salt": impulses,
    }


inputs, outputs = map(Path, sys.argv[1:])
inputs.mkdir(parents=True, exist_ok=True)
sources = {}
for name, image in images().items():
    sources[name] = inputs / f"{name}.npy"
    if not sources[name].exists():
        np.save(sources[name], image)
for preset in presets():
    source, output = sources.get(preset.split("-")[0], sources["counts"]), outputs / f"{preset}.tif"
    # Rounding to integers would hide a difference in the last bits.
    config = anisotile.load_config(preset, ["write.dtype=float32", "execution.workers=1"])
    anisotile.run(source, output, config, overwrite=True)
    if np.array_equal(tifffile.imread(output), np.load(source)):
        sys.exit(f"{preset} has changed no pixel, so its digest would show nothing.")
    record = record_of(Location(str(output)))
    print("digest", preset, record["digest"], record["settings_digest"], flush=True)
