"""Scenes with a known truth, and the kinds of noise that instruments add to them. The tests use these too."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, signal

Pixels = NDArray[Any]


@dataclass(frozen=True)
class Case:
    noisy: Pixels
    truth: Pixels
    axes: str = "YX"


#: Makes a case from a scene whose values lie in 0..1.
Noise = Callable[[Pixels, Generator], Case]


def field(random: Generator, shape: tuple[int, ...], width: float | tuple[float, ...]) -> Pixels:
    """A smooth random field of unit variance."""
    values = ndimage.gaussian_filter(random.normal(size=shape), width, mode="wrap")
    return (values - values.mean()) / values.std()


def cells(random: Generator, shape: tuple[int, ...] = (384, 384)) -> Pixels:
    """Mottled bodies on black."""
    bodies = ndimage.gaussian_filter(1.0 * (field(random, shape, 12) > 0.6), 1.2)
    return _unit(bodies * np.exp(0.3 * field(random, shape, 2.5) + 0.3 * field(random, shape, 25)))


def filaments(random: Generator, shape: tuple[int, ...] = (384, 384)) -> Pixels:
    """Thin curves and spots on black."""
    distance = np.sqrt(sum(field(random, shape, 16 if len(shape) == 2 else 7) ** 2 for _ in shape[1:]))
    curves = (distance < (0.04 if len(shape) == 2 else 0.25)) * np.exp(0.4 * field(random, shape, 20))
    return _unit(ndimage.gaussian_filter(curves + 8 * (random.random(shape) < 4e-4), 1.2))


def _unit(values: Pixels) -> Pixels:
    return (values / np.percentile(values, 99.9)).clip(0, 1)


def white(scene: Pixels, random: Generator, sigma: float = 20) -> Case:
    return _case(255 * scene + random.normal(0, sigma, scene.shape), 255 * scene)


def detector(
    scene: Pixels,
    random: Generator,
    peak: float,
    background: float = 0.02,
    gain: float = 30,
    excess: float = 0.0,
    read: float = 0.0,
    pedestal: float = 0.0,
    clipped: bool = False,
) -> Case:
    """`excess` is the relative variance of one photon's signal: about 0.3 in a photomultiplier, and 1 in an EMCCD."""
    photons = peak * scene + background
    counts = random.poisson(photons)
    charge = random.gamma(counts / excess, excess) if excess else counts
    noisy = gain * charge + random.normal(pedestal, read, scene.shape)
    return _case(np.rint(noisy).clip(0) if clipped else noisy, gain * photons + pedestal)


def mosaic(scene: Pixels, random: Generator, tiles: int, ratio: float = 3, sigma: float = 10) -> Case:
    levels = random.permutation(np.geomspace(sigma, ratio * sigma, tiles**2)).reshape(tiles, tiles)
    rows, columns = (np.arange(length) * tiles // length for length in scene.shape[-2:])
    return _case(255 * scene + levels[rows[:, None], columns] * random.normal(size=scene.shape), 255 * scene)


def flat_fielded(scene: Pixels, random: Generator, corners: float, peak: float = 60) -> Case:
    """Photon counts, divided by an illumination that falls to `corners`."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, length) for length in scene.shape[-2:]), indexing="ij")
    return _rescaled(peak * (scene + 0.1), corners ** ((y**2 + x**2) / 2), random)


def faded(scene: Pixels, random: Generator, axes: str, last: float, peak: float = 60) -> Case:
    """Photon counts that fade along the first axis to `last`, and are scaled back up."""
    if scene.ndim == 2:
        scene = np.stack([np.roll(scene[:192, :192], frame, axis=1) for frame in range(10)])
    case = _rescaled(peak * (scene + 0.1), np.geomspace(1, last, len(scene))[:, None, None], random)
    return Case(case.noisy, case.truth, axes)


def _rescaled(photons: Pixels, light: Pixels, random: Generator) -> Case:
    return _case((random.poisson(photons * light) + random.normal(size=photons.shape)) / light, photons)


def filtered(noise: Noise, smooth: Callable[[Pixels], Pixels]) -> Noise:
    """The noise after a linear filter, and scaled back to its own variance."""

    def made(scene: Pixels, random: Generator) -> Case:
        case = noise(scene, random)
        error = smooth(case.noisy - case.truth)
        return _case(case.truth + error * (case.noisy - case.truth).std() / error.std(), case.truth)

    return made


def resampled(noise: Noise, resample: Callable[[Pixels], Pixels]) -> Noise:
    """The noisy image and its truth, resampled alike."""

    def made(scene: Pixels, random: Generator) -> Case:
        case = noise(scene, random)
        return _case(resample(case.noisy), resample(case.truth))

    return made


def lagging(values: Pixels, rho: float) -> Pixels:
    """What a slow amplifier makes of each scan line."""
    return signal.lfilter([1 - rho], [1, -rho], values, zi=rho * values[..., :1])[0]


def doubled(image: Pixels) -> Pixels:
    """Enlarged by nearest neighbour."""
    return image.repeat(2, -2).repeat(2, -1)


def with_row_noise(noise: Noise, share: float) -> Noise:
    """Each row also gets an offset, of this share of the noise in the darker half of the scene."""

    def made(scene: Pixels, random: Generator) -> Case:
        case = noise(scene, random)
        level = (case.noisy - case.truth)[scene <= np.median(scene)].std()
        return _case(case.noisy + random.normal(0, share * level, (*scene.shape[:-1], 1)), case.truth)

    return made


def tomogram(scene: Pixels, random: Generator, sigma: float = 25) -> Case:
    """The noise that filtered back-projection makes of white noise, in a plane or in each Z-X section of a volume."""
    from skimage.transform import iradon

    sections, angles = scene[None] if scene.ndim == 2 else scene.swapaxes(0, 1), np.arange(0, 180, 1.0)
    angles = angles if scene.ndim == 2 else angles[30:151:3]
    side, (height, width) = max(sections.shape[1:]), sections.shape[1:]
    sinograms = random.normal(size=(len(sections), 3 * side // 2, len(angles)))
    noise = np.array([iradon(one, angles, side, "hann", circle=False)[:height, :width] for one in sinograms])
    noise = noise[0] if scene.ndim == 2 else noise.swapaxes(0, 1)
    return _case(255 * scene + sigma / noise.std() * noise, 255 * scene)


def speckled(reflectivity: Pixels, random: Generator, looks: int, width: float | tuple[float, float] = 0) -> Pixels:
    """Intensities. The complex field is blurred by `width`, as in an oversampled product."""
    parts = [field(random, reflectivity.shape, width) for _ in range(2 * looks)]
    return (reflectivity * np.mean(np.square(parts), axis=0)).astype(np.float32)


def with_hot_pixels(image: Pixels, random: Generator, share: float, low: float, high: float) -> tuple[Pixels, Pixels]:
    """The image with pixels raised by `low` to `high`, and how much each was raised."""
    heights = (random.random(image.shape) < share) * np.exp(random.uniform(np.log(low), np.log(high), image.shape))
    return (image + heights).astype(np.float32), heights


def _case(noisy: Pixels, truth: Pixels) -> Case:
    return Case(noisy.astype(np.float32), truth.astype(np.float32), "ZYX"[-noisy.ndim :])


DARK: dict[str, Noise] = {
    "photon counts, 5 at most": partial(detector, peak=5, gain=1),
    "photomultiplier, 3 photons": partial(detector, peak=3, excess=0.3, read=2, pedestal=100),
    "photomultiplier, 20 photons, clipped at 0": partial(detector, peak=20, excess=0.5, read=3, clipped=True),
    "EMCCD, 10 photons": partial(detector, peak=10, gain=60, excess=1, read=10, pedestal=500, clipped=True),
    "EMCCD, 1 photon": partial(detector, peak=1, gain=200, excess=1, read=8),
}
UNEVEN: dict[str, Noise] = {
    "mosaic of 2 × 2": partial(mosaic, tiles=2),
    "mosaic of 6 × 6": partial(mosaic, tiles=6, sigma=15),
    "mosaic, noise up to 2×": partial(mosaic, tiles=3, ratio=2, sigma=20),
    "flat-fielded": partial(flat_fielded, corners=0.15),
    "bleach-corrected": partial(faded, axes="TYX", last=0.15),
}
CORRELATED: dict[str, Noise] = {
    "scan line, 0.4": filtered(white, partial(lagging, rho=0.4)),
    "scan line, 0.75": filtered(white, partial(lagging, rho=0.75)),
    "scan line, shot noise": resampled(partial(detector, peak=15, background=1, read=10), partial(lagging, rho=0.5)),
    "scan line, dark": resampled(partial(detector, peak=8, excess=0.3, read=3), partial(lagging, rho=0.5)),
    "blurred by 0.7 px": filtered(white, partial(ndimage.gaussian_filter, sigma=0.7)),
    "blurred by 1 px": filtered(white, partial(ndimage.gaussian_filter, sigma=1)),
    "shifted half a pixel": resampled(
        partial(white, sigma=30), partial(ndimage.shift, shift=0.5, order=1, mode="mirror")
    ),
    "rotated": resampled(
        partial(white, sigma=30), partial(ndimage.rotate, angle=17, order=1, reshape=False, mode="mirror")
    ),
    "enlarged 1.5×, linear": resampled(partial(white, sigma=25), partial(ndimage.zoom, zoom=1.5, order=1)),
    "enlarged 2×, cubic, shot noise": resampled(
        partial(detector, peak=30, background=3), partial(ndimage.zoom, zoom=2, order=3)
    ),
}
