"""Denoises two small images, and prints the digests of the pixels and of the settings that were measured.

Takes a folder for the inputs, which are made if they are not there, and one for the outputs.
The cases are few, since an emulator takes minutes to compile the kernels of each method.
"""

import sys
from pathlib import Path

import numpy as np

import anisotile
from anisotile.state.resume import record_of
from anisotile.storage.location import Location

inputs, outputs = map(Path, sys.argv[1:])
random = np.random.default_rng(0)
rows, columns = np.indices((96, 112))
scene = 30 + rows + 120 * ((rows // 24 + columns // 28) % 2)
images = {
    "denoise": (3 * random.poisson(scene) + random.normal(200, 4, scene.shape)).astype("uint16"),
    "speckle": random.gamma(5, scene / 5).astype("float32"),
}
inputs.mkdir(parents=True, exist_ok=True)
for preset, image in images.items():
    source, output = inputs / f"{preset}.npy", outputs / f"{preset}.tif"
    if not source.exists():
        np.save(source, image)
    # Rounding to integers would hide a difference in the last bits.
    config = anisotile.load_config(preset, ["write.dtype=float32", "execution.workers=1"])
    anisotile.run(source, output, config, overwrite=True)
    record = record_of(Location(str(output)))
    print("digest", preset, record["digest"], record["settings_digest"], flush=True)
