"""The photographs among the training images. All are CC0 or in the public domain, and ship inside their packages."""

from collections.abc import Iterator

import numpy as np
import pywt.data
import skimage

from training.scenes import Floats

#: Each one's loader, its share of the crops, and its credit.
PHOTOGRAPHS = (
    (skimage.data.astronaut, 6, "NASA; public domain"),
    (skimage.data.camera, 6, "Lav Varshney; CC0"),
    (skimage.data.chelsea, 3, "Stefan van der Walt; CC0"),
    (skimage.data.coffee, 5, "Rachel Michetti; CC0"),
    (skimage.data.rocket, 3, "SpaceX; public domain"),
    (pywt.data.ascent, 3, "public-domain-image.com; public domain"),
    (skimage.data.brick, 1, "CC0Textures; CC0"),
    (skimage.data.gravel, 1, "CC0Textures; CC0"),
    (skimage.data.grass, 1, "linolafett; CC0"),
    (skimage.data.text, 1, "Wikipedia; public domain"),
    (skimage.data.hubble_deep_field, 1, "NASA; public domain"),
)


def photographs() -> Iterator[tuple[Floats, int]]:
    """Each photograph as (colour, Y, X), at three sizes, with its share. A grey one has one colour."""
    for load, share, _ in PHOTOGRAPHS:
        image = np.atleast_3d(load() / 255)
        for scale in (1, 0.72, 0.5):
            smaller = skimage.transform.rescale(image, scale, order=3, anti_aliasing=False, channel_axis=2)
            yield np.maximum(np.moveaxis(smaller, 2, 0), 0).astype(np.float32), share
