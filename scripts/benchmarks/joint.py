"""What joint channels and joint time gain over denoising each channel or frame alone."""

from collections.abc import Callable

import imagecodecs
import numpy as np
import skimage.data
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy import ndimage

from anisotile.config import load
from anisotile.formats import open_image
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.resolve import resolve
from anisotile.tiles.arrays import compute_region
from benchmarks import noises, radar, samples
from benchmarks.harness import Report
from benchmarks.noises import Pixels
from benchmarks.scores import error_db


def run(report: Report) -> None:
    random = np.random.default_rng(0)
    report.heading("Joint channels, over each channel alone")
    colour(report, random)
    for path in samples.found("containers/corn.raw"):
        image = open_image(str(path))
        cube = image.read(image.info.whole).astype(np.float32)
        for share in (0.02, 0.05):
            sigma = share * np.ptp(cube)
            gain = gained(cube + random.normal(0, sigma, cube.shape), cube, "SYX", "channels")
            # The cube's own noise, of about σ 13, counts as error, and caps the gain at the lower level.
            what = f"580 bands, σ {sigma:.0f} ({share:.0%} of the range)"
            report.row(what, gain, "dB", at_least=2.5 if share > 0.02 else None)
    report.heading("Joint time, over each frame alone")
    if photographs := samples.images("set12/*.png"):
        frames(report, [image[:208, :208] for image in photographs], random)
    if dates := samples.images("truth/radar_series/*.tif"):
        radar_series(report, np.array(dates))


def joint_and_alone(noisy: Pixels, axes: str, key: str, preset: str = "denoise") -> list[Pixels]:
    """Both from one measurement of the noise, which is most of the time for hundreds of bands."""
    image = ArrayImage(noisy, ImageInfo("the case", noisy.shape, axes, np.dtype(np.float32), (1,) * noisy.ndim))
    joint = resolve(image, load(preset, [{f"image.{key}": "joint"}]))
    alone = resolve(image, load(joint.config.plain(), [{f"image.{key}": "independent"}]))
    return [compute_region(job, image.info.whole) for job in (joint, alone)]


def gained(noisy: Pixels, truth: Pixels, axes: str, key: str) -> float:
    joint, alone = joint_and_alone(noisy, axes, key)
    return error_db(joint, truth) - error_db(alone, truth)


def demosaicked(picture: Pixels) -> Pixels:
    """Through a Bayer filter and back, with green corrected by the other colours' curvature, as cameras do."""
    sites = np.zeros(picture.shape)
    sites[::2, ::2, 0] = sites[::2, 1::2, 1] = sites[1::2, ::2, 1] = sites[1::2, 1::2, 2] = 1
    raw, tent = (picture * sites).sum(axis=2), np.outer([1, 2, 1], [1, 2, 1])

    def filled(values: Pixels, colour: int) -> Pixels:
        own = sites[..., colour]
        sums, counts = (ndimage.convolve(one, tent, mode="mirror") for one in (values * own, own))
        return np.where(own > 0, values, sums / counts)

    curvature = sum(ndimage.convolve1d(raw, [-1, 0, 2, 0, -1], axis, mode="mirror") for axis in (0, 1))
    green = filled(raw, 1) + (1 - sites[..., 1]) * curvature / 8
    return np.stack([green + filled(raw - green, 0), green, green + filled(raw - green, 2)], axis=2)


def as_jpeg(picture: Pixels, quality: int) -> Pixels:
    stored = imagecodecs.jpeg8_encode(np.rint(picture).clip(0, 255).astype(np.uint8, "C"), quality, subsampling="420")
    return np.asarray(imagecodecs.jpeg8_decode(stored), np.float32)


def colour(report: Report, random: Generator) -> None:
    """None of these pictures is among the training images."""
    pictures = {"a stained section": skimage.data.immunohistochemistry()[:256, :256]}
    places = {
        "Landsat": ("landsat_rgb_nodata0.tif", 250, 250),
        "an aerial photograph": ("drone_rgba.tif", 250, 200),
        "a world map": ("planar_rgb_world.tif", 0, 200),
    }
    for name, (pattern, y, x) in places.items():
        for image in samples.images(pattern):
            pictures[name] = np.moveaxis(image, image.shape.index(min(image.shape)), 2)[y : y + 256, x : x + 256, :3]

    def white(truth: Pixels, sigma: float) -> Pixels:
        return truth + random.normal(0, sigma, truth.shape)

    kinds: dict[str, tuple[Callable[[Pixels], Pixels], float]] = {
        "white noise, σ 15": (lambda truth: white(truth, 15), 1),
        "white noise, σ 25": (lambda truth: white(truth, 25), 1),
        "shot noise, 32 photons at white": (lambda truth: white(8 * random.poisson(truth / 8), 2), 1),
        "σ 15, then demosaicked": (lambda truth: demosaicked(white(truth, 15)), -0.1),
        "σ 15, then JPEG": (lambda truth: as_jpeg(white(truth, 15), 92), -0.1),
    }
    for kind, (spoil, target) in kinds.items():
        truths = [picture.astype(np.float32) for picture in pictures.values()]
        gains = [gained(spoil(t), demosaicked(t) if "demosaicked" in kind else t, "YXS", "channels") for t in truths]
        detail = ", ".join(f"{name} {gain:.2f}" for name, gain in zip(pictures, gains, strict=True))
        report.row(f"RGB, {kind}", float(np.mean(gains)), "dB", at_least=target, detail=detail)


def drifting(scene: Pixels, speed: float, count: int = 10) -> Pixels:
    """Frames of a scene that moves by so many pixels a frame, less a rim of 24 pixels."""
    shifts = (ndimage.shift(scene, (0.6 * speed * t, 0.8 * speed * t), mode="mirror") for t in range(count))
    return np.array([frame[24:-24, 24:-24] for frame in shifts])


def frames(report: Report, photographs: list[Pixels], random: Generator) -> None:
    cells = [255 * noises.cells(random, (208, 208)) for _ in range(6)]
    cases = {f"drifting {speed} px a frame": (speed, 1.5) for speed in (0.3, 1)} | {"a cut at every frame": (0, -0.5)}
    for sigma in (15, 25):
        for name, (speed, target) in cases.items():
            truths = [drifting(scene, speed) for scene in (*photographs[:2], cells[0])]
            truths = truths if speed else [np.array(photographs), np.array(cells)]
            gains = [gained(truth + random.normal(0, sigma, truth.shape), truth, "TYX", "time") for truth in truths]
            detail = ", ".join(f"{gain:.2f}" for gain in gains)
            report.row(f"{name}, σ {sigma}: the worst scene", min(gains), "dB", at_least=target, detail=detail)


def radar_series(report: Report, dates: Pixels) -> None:
    def contrast(image: Pixels) -> Pixels:
        windows = sliding_window_view(image, (12, 12))[::4, ::4]
        return np.asarray(windows.var(axis=(2, 3)) / windows.mean(axis=(2, 3)) ** 2)

    joint, alone = joint_and_alone(dates, "TYX", "time", "speckle")
    flat = (steady := contrast(dates.mean(axis=0))) <= np.nanpercentile(steady, 15)
    before, after = (np.array([1 / np.nanmean(contrast(date)[flat]) for date in one]) for one in (dates, joint))
    detail = f"on average {after.mean():.1f} looks, from {before.mean():.1f}"
    what = "radar series: looks of flat ground over the input's, on the worst date"
    report.row(what, (after / before).min(), at_least=3, detail=detail)
    errors = [radar.mean_error(result, dates) for result in (joint, alone)]
    detail = f"{errors[0]:.2f} against {errors[1]:.2f} dB; the other dates are in the joint result, which flatters it"
    report.row("radar series: closer to the other dates", errors[1] - errors[0], "dB", at_least=0, detail=detail)
