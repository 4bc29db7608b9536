"""What is done to an image after the detector: linear filters and resampling, then curves, rounding and compression."""

from collections.abc import Callable
from dataclasses import replace

import imagecodecs
import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from training.instruments.exposure import Exposure
from training.scenes import Floats, log_uniform
from training.subjects import blurred

Filter = Callable[[Floats], Floats]


def _cubic(distance: Floats, a: float) -> Floats:
    near, far = ((a + 2) * distance - a - 3) * distance**2 + 1, a * (((distance - 5) * distance + 8) * distance - 4)
    return np.where(distance < 1, near, far * (distance < 2))


_KERNELS: dict[str, Filter] = {
    "nearest": lambda distance: 1.0 * (distance < 0.5),
    "linear": lambda distance: np.maximum(1 - distance, 0),
    "cubic": lambda distance: _cubic(distance, -0.5),
    "sharp cubic": lambda distance: _cubic(distance, -0.75),
    "lanczos": lambda distance: np.sinc(distance) * np.sinc(distance / 3) * (distance < 3),
}


def resampling(rng: Generator, side: int) -> tuple[int, Filter]:
    """A shift or an enlargement: the side that it needs, and the filter that gives this one."""
    zoom = rng.choice([1, 2, log_uniform(rng, 1.1, 3), rng.choice([3, 4, 5])], p=[0.27, 0.35, 0.3, 0.08])
    kernel = rng.choice(list(_KERNELS), p=[0.22, 0.28, 0.2, 0.15, 0.15] if zoom > 1 else [0, 0.5, 0.2, 0.15, 0.15])
    source, drift = int(side / zoom) + 2, 1 + rng.uniform(0, 0.01) * (kernel != "nearest") * rng.integers(2)
    zooms = rng.permutation([zoom, zoom if rng.random() < 0.9 else 1])
    source = side + 2 if min(zooms) == 1 else source

    def matrix(own: float) -> Floats:
        places = np.arange(side) / (own * drift) + rng.uniform(0, 1)
        weights = _KERNELS[kernel](np.abs(places[:, None] - np.arange(source)))
        return (weights / weights.sum(1, keepdims=True)).astype(np.float32)

    rows, columns = map(matrix, zooms)
    return source, lambda planes: rows @ planes @ columns.T


def linear_filter(rng: Generator) -> Filter:
    """Crosstalk, a slow amplifier, rotation, or a maker's smoothing and sharpening."""
    kind = rng.random()
    if kind < 0.25:
        width = log_uniform(rng, 0.35, 1.4)
        widths = width, width * (rng.uniform(0.75, 1.3) if rng.random() < 0.75 else 0)
        return lambda planes: blurred(planes, widths[::-1])
    if kind < 0.47:
        rho, ringing = rng.uniform(0.1, 0.8), rng.uniform(0, 0.3) * (rng.random() < 0.2)
        poles = [1, -rho * (1 + ringing), rho * ringing]
        return lambda planes: planes[..., :1] + signal.lfilter([sum(poles)], poles, planes - planes[..., :1])
    if kind < 0.53:
        size = (1, rng.integers(1, 4), rng.integers(2, 4))
        return lambda planes: ndimage.uniform_filter(planes, size)
    if kind < 0.63:
        angle = rng.uniform(2, 45)
        return lambda planes: np.array(
            [ndimage.rotate(one, angle, reshape=False, order=1, mode="mirror") for one in planes]
        )
    fine, wide, sharpening = log_uniform(rng, 0.35, 0.9), log_uniform(rng, 1, 3), rng.uniform(0, 1.2) * rng.integers(2)
    share = rng.uniform(0, 0.7) * (rng.random() < 0.75)

    def made(planes: Floats) -> Floats:
        planes = (1 - share) * blurred(planes, fine) + share * blurred(planes, wide)
        return planes + sharpening * (planes - blurred(planes, 1.2))

    return made


def reconstruction(rng: Generator, shape: tuple[int, ...], depth: bool) -> Filter:
    """The noise of a tomogram or a deconvolution: little at the lowest frequencies, and a wedge may be missing."""
    z, y, x = np.meshgrid(fft.fftfreq(shape[0]) * depth, fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]), indexing="ij")
    radius, kind = np.sqrt(z * z + y * y + x * x), rng.random()
    across = np.hypot(z, x) if kind < 0.55 else radius
    amplitude = (across + log_uniform(rng, 0.01, 0.3)) ** rng.uniform(0.2, 0.7)
    cutoff = log_uniform(rng, 0.15, 0.6)
    amplitude *= np.exp(-0.5 * (radius / cutoff) ** rng.uniform(1.5, 6)) * (
        0.03 + np.cos(np.pi * np.minimum(across, 0.5)) ** rng.uniform(0, 1.5)
    )
    if rng.random() < 0.5:
        amplitude *= 0.05 + (np.abs(z if depth else y) <= np.tan(rng.uniform(0.8, 1.25)) * x + 0.02)
    return lambda planes: fft.irfftn(fft.rfftn(planes) * amplitude.astype(np.float32), planes.shape)


def along_z(rng: Generator) -> Filter:
    """A running mean, a slow phosphor or a recursive filter, or interpolation between planes."""
    kind, rho, width = rng.random(), rng.uniform(0.15, 0.85), log_uniform(rng, 0.4, 1.5)
    if kind < 0.35:
        taps = (1 - rho) * rho ** np.arange(12)
        return lambda planes: ndimage.convolve1d(planes, taps / taps.sum(), 0, mode="wrap")
    if kind < 0.55:
        size = rng.integers(2, 5)
        return lambda planes: ndimage.uniform_filter1d(planes, size, 0, mode="wrap")
    return lambda planes: ndimage.gaussian_filter1d(planes, width, 0, mode="wrap")


def filtered(taken: Exposure, linear: Filter) -> Exposure:
    return replace(taken, clean=linear(taken.clean).astype(np.float32), noisy=linear(taken.noisy).astype(np.float32))


def coloured(taken: Exposure, linear: Filter) -> Exposure:
    """Only the noise is filtered, and it keeps its variance."""
    noise = linear(taken.noise)
    return taken.with_noise(noise * (taken.noise.std() / (noise.std() + 1e-12)))


def with_curve(rng: Generator, taken: Exposure) -> Exposure:
    """A gamma for display, with a straight toe, and perhaps a shoulder."""
    low, high = np.quantile(taken.clean[:, ::3, ::3], [0.001, 0.999])
    toe, gamma, shoulder = (
        log_uniform(rng, 1, 8) * taken.floor,
        rng.uniform(0.4, 0.9),
        rng.uniform(0, 2) * rng.integers(2),
    )
    span = high - low + 3 * toe

    def curve(values: Floats) -> Floats:
        values = (values - low) / toe
        values = np.where(values > 0, (np.maximum(values, 0) + 1) ** gamma - 1, gamma * values) / (span / toe) ** gamma
        return np.tanh(shoulder * values) if shoulder > 0.3 else values

    return replace(taken.bent(curve(taken.clean), curve(taken.noisy)), looks=0)


def clipped(rng: Generator, taken: Exposure, most: float = 0.4) -> Exposure:
    shares = [log_uniform(rng, 0.001, most), 1 - log_uniform(rng, 0.0005, 0.2) * (rng.random() < 0.5)]
    low, high = np.quantile(taken.noisy[:, ::3, ::3], shares)
    if high <= low:
        return taken
    return taken.bent(taken.clean.clip(low, high), taken.noisy.clip(low, high))


def rounded(rng: Generator, taken: Exposure) -> Exposure:
    step = np.float32(taken.noise.std() * log_uniform(rng, 0.05, 1.5) + 1e-12)
    return replace(taken, noisy=np.rint(taken.noisy / step) * step)


def compressed(rng: Generator, taken: Exposure) -> Exposure:
    """Each plane as an 8-bit JPEG, whose blocks begin anywhere."""
    low, quality = taken.noisy.min(), int(rng.uniform(50, 85) if rng.random() < 0.25 else rng.uniform(85, 99))
    step = max(taken.noise.std() / log_uniform(rng, 1.5, 20), np.ptp(taken.noisy) / 255) + 1e-12
    grey = np.rint((taken.noisy - low) / step).astype(np.uint8)
    return replace(
        taken, noisy=(np.array([jpeg(rng, plane, quality) for plane in grey]) * step + low).astype(np.float32)
    )


def jpeg(rng: Generator, picture: np.ndarray, quality: int, **options: str) -> np.ndarray:
    y, x = rng.integers(8, size=2) * rng.integers(2)
    padded = np.pad(picture, [(y, 0), (x, 0), (0, 0)][: picture.ndim], "reflect")
    return imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(np.ascontiguousarray(padded), quality, **options))[y:, x:]
