"""What joint channels and joint time gain over denoising each channel or frame alone."""

from collections.abc import Callable

import imagecodecs
import numpy as np
import skimage.data
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy import ndimage

import anisotile
from anisotile.config import load
from anisotile.formats import open_image
from anisotile.images.base import ArrayImage, ImageInfo
from anisotile.resolve import resolve
from anisotile.tiles.arrays import compute_region
from benchmarks import noises, radar, samples
from benchmarks.harness import Report
from benchmarks.noises import Pixels
from benchmarks.scores import error_db
from benchmarks.workloads import command, scratch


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
    report.heading("Joint time with a Z axis, over each volume alone")
    volumes(report, random)
    volumes_in_a_budget(report)
    report.heading("What joint time keeps of changes")
    area_means(report, random)
    halved_patches(report, random)
    brief_spots(report, random)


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


def specimen(random: Generator, shape: tuple[int, ...]) -> Pixels:
    """A volume of mottled bodies with sharp edges, which stand 140 above the ground."""
    bodies, mottling = (
        ndimage.gaussian_filter(random.normal(size=shape), (0.6 * size, size, size)) for size in (5, 1.4)
    )
    inside = ndimage.gaussian_filter(1.0 * (bodies > 0.5 * bodies.std()), 0.8)
    return np.asarray(20 + inside * (140 + 25 * mottling / mottling.std()))


def drifting_volumes(volume: Pixels, velocity: tuple[float, ...], count: int = 7) -> Pixels:
    """A series in which the volume moves by so many voxels each time."""
    return np.array([ndimage.shift(volume, np.multiply(velocity, t - count // 2), mode="mirror") for t in range(count)])


def volumes(report: Report, random: Generator) -> None:
    scenes = {"drawn bodies": specimen(random, (24, 80, 80))}
    for name, pattern in {"Golgi": "fluor_zstack_uint16_golgi.tif", "a tomogram": "*/cryo_et_microtubule.tif"}.items():
        for stack in samples.images(pattern):
            # Without most of its own noise, which would be the same at every time.
            middle = tuple(
                slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in zip(stack.shape, (24, 80, 80), strict=True)
            )
            smooth = ndimage.gaussian_filter(stack[middle].astype(float), 1)
            scenes[name] = 255 * smooth / np.ptp(smooth)

    def row(what: str, truths: dict[str, Pixels], sigma: float, target: float) -> None:
        gains = {name: gained(t + random.normal(0, sigma, t.shape), t, "TZYX", "time") for name, t in truths.items()}
        detail = ", ".join(f"{name} {gain:.2f}" for name, gain in gains.items())
        report.row(f"{what}, σ {sigma}: the worst scene", min(gains.values()), "dB", at_least=target, detail=detail)

    for sigma in (10, 25, 60):
        drifts = {name: drifting_volumes(scene, (0.15, 0.2, 0.2)) for name, scene in scenes.items()}
        row("drifting 0.3 voxels each time", drifts, sigma, 1.5)
        turns = {name: np.array([np.rot90(scene, k, (1, 2)) for k in range(4)]) for name, scene in scenes.items()}
        row("a cut at every time", turns, sigma, -0.3)


def volumes_in_a_budget(report: Report) -> None:
    scene = np.tile(specimen(np.random.default_rng(0), (20, 80, 80)), (1, 4, 4))
    config = anisotile.load_config("denoise", {"image.time": "joint", "image.axes": "TZYX"})
    with scratch() as folder:
        np.save(folder / "in.npy", np.random.default_rng(1).poisson(scene, (8, *scene.shape)).astype(np.uint16))
        ran = command(folder, config, "run", folder / "in.npy", folder / "out.zarr", "--memory", "850MB")
    report.row("8 volumes of 20 × 320 × 320 with `--memory 850MB`: the peak", ran.peak_bytes / 1e6, "MB", at_most=850)


def largest_departure(joint: Pixels, alone: Pixels, side: int) -> float:
    """Of the ratio of their means, in dB, over all frames and all squares of this side that mostly have data."""
    ours, theirs, present = (
        sliding_window_view(one, (side, side), (-2, -1))[..., ::16, ::16, :, :].mean((-2, -1))
        for one in (np.nan_to_num(joint), np.nan_to_num(alone), np.isfinite(alone))
    )
    return float(np.abs(10 * np.log10(ours[present > 0.5] / theirs[present > 0.5])).max())


def area_means(report: Report, random: Generator) -> None:
    rain = np.full((9, 192, 192), 0.1) * 10 ** (0.15 * (np.arange(9) == 4))[:, None, None]
    flicker = random.lognormal(0, 0.1, (9, 1, 1)) * np.geomspace(1, 0.6, 9)[:, None, None]
    glow = flicker * (0.3 + 6 * drifting(noises.cells(random, (240, 240)), 0.2, 9))
    radars = {"one look, a date 1.5 dB brighter": rain * random.gamma(1, 1, rain.shape)}
    movies = {"a few photons, with flicker and bleaching": random.poisson(glow)}
    for name, pattern, power in (
        ("lely", "radar/lely_*.npy", 2),
        ("ramb", "radar/ramb_*.npy", 2),
        ("ten dates", "radar_series/*.tif", 1),
    ):
        radars |= {name: np.array(dates) ** power} if (dates := samples.images(f"truth/{pattern}")) else {}
    movies |= {path.name: samples.read(path) for path in samples.found("instruments/movies/two_photon.tif")}
    for preset, series, unit, target in (("speckle", radars, "dB", 0.2), ("denoise", movies, "%", 2)):
        for name, noisy in series.items():
            joint, alone = (denoised(noisy, preset, time) for time in ("joint", "independent"))
            small, large = (largest_departure(joint, alone, side) for side in (64, 96))
            small, large = (one if unit == "dB" else 100 * (10 ** (one / 10) - 1) for one in (small, large))
            what = f"{name}: a frame's mean against its own alone, in the worst square of 96 px"
            report.row(what, large, unit, at_most=target, detail=f"{small:.2f} {unit} in squares of 64 px")


def denoised(series: Pixels, preset: str, time: str) -> Pixels:
    config = anisotile.load_config(preset, {"image.time": time})
    return np.asarray(anisotile.diffuse(series.astype(np.float32), axes="TYX", config=config))


def halved_patches(report: Report, random: Generator) -> None:
    truth, ground = np.full((9, 256, 256), 0.1), np.ones((256, 256), bool)
    patches = [np.s_[y : y + 24, x : x + 24] for y in range(30, 230, 83) for x in range(30, 230, 83)]
    for patch in patches:
        truth[4][patch], ground[patch] = 0.05, False
    results = joint_and_alone(truth * random.gamma(1, 1, truth.shape), "TYX", "time", "speckle")
    joint, alone = (np.log([one[4][patch].mean() / one[4][ground].mean() for patch in patches]) for one in results)
    kept = 100 * joint / alone
    what = "a 24-px patch that halves on one single-look date: its contrast over that alone, the worst of nine"
    report.row(what, kept.min(), "%", at_least=80, detail=f"on average {kept.mean():.0f} %")


def brief_spots(report: Report, random: Generator) -> None:
    """Spots of σ 1.5 px that shine in one frame only, and such that come and stay."""
    scene, places = drifting(255 * noises.cells(random, (240, 240)), 0, 9), np.zeros((192, 192), bool)
    places[12::24, 12::24] = True
    spots, noise = ndimage.gaussian_filter(1.0 * places, 1.5), random.normal(0, 25, scene.shape)
    dark = joint_and_alone(scene + noise, "TYX", "time")
    for lit, kind in ((np.arange(9) == 4, "for one frame"), (np.arange(9) >= 4, "that stays")):
        for height in (1, 2, 4):
            added = 25 * height * lit[:, None, None] * spots / spots.max()
            results = zip(joint_and_alone(scene + noise + added, "TYX", "time"), dark, strict=True)
            joint, alone = (100 * (one - without)[:, places].mean(1) / (25 * height) for one, without in results)
            detail = f"alone {alone[4]:.0f} %; the frame before shows {joint[3]:.0f} %"
            report.row(
                f"a spot {kind}, {height} σ high: the height that its first frame keeps", joint[4], "%", detail=detail
            )
