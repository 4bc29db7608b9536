"""A simulator of instruments. A scene, a detector, a readout, processing and storage are each drawn at random.

To mend the estimator for an instrument that it misjudges, add what that instrument does to one of these steps.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from anisotile.resolve.estimator.patches import speckle_logarithm
from training import subjects
from training.instruments import cameras, detectors, processing, spots
from training.instruments.exposure import Exposure
from training.library import SIDE, Library, movie
from training.scenes import Floats, log_uniform

#: The share of each kind of image.
KINDS = {
    "plane": 0.32,
    "bright": 0.03,
    "busy": 0.04,
    "white": 0.11,
    "spots": 0.03,
    "clean": 0.05,
    "radar": 0.13,
    "stack": 0.15,
    "bands": 0.04,
    "camera": 0.09,
    "drawing": 0.01,
}
#: (Z, Y, X)
STACKS = [(8, 76, 76), (12, 64, 64)]


def simulate(rng: Generator, library: Library, kind: str, scale: float = 1) -> Exposure:
    """`scale` multiplies its height and width."""
    side = SIDE if rng.random() < 0.88 else int(log_uniform(rng, 28, 160))
    side, band_side = int(scale * side), int(scale * min(side, 160))
    if kind == "drawing":
        image = subjects.drawing(rng, side)[None].astype(np.float32)
        return Exposure(image, image)
    if kind == "faint spots":
        return spots.spotted(rng, library)
    if kind == "camera":
        return cameras.photograph(rng, library.bands(rng, 3, band_side))
    if kind == "bands":
        count, subject = rng.choice([3, 3, 4, 6]), "grounds" if rng.random() < 0.3 else None
        return _recorded(rng, library.bands(rng, count, band_side, subject), "bands", faint=rng.random() < 0.15)
    if kind == "clean":
        subject = rng.choice(["grounds", "photographs", "tissues", "scenes"], p=[0.7, 0.12, 0.08, 0.1])
        return _recorded(rng, library.view(rng, side, subject)[None], "one", faint=True)
    if kind == "radar":
        subject = rng.choice(["grounds", "scenes", "layers", "blank", None], p=[0.3, 0.2, 0.12, 0.15, 0.23])
        return _coherent(rng, library.view(rng, side, subject)[None], "one")
    if kind == "busy":
        # The hardest to read: a grain on a scene that has no flat part.
        scene = library.view(rng, side, rng.choice(["photographs", "scenes", "grounds", "tissues"]))[None]
        scene = (scene / (scene.std() + 1e-3) / log_uniform(rng, 0.1, 1)).astype(np.float32)
        return processing.coloured(
            Exposure(scene, scene + detectors.white(rng, *scene.shape)), processing.linear_filter(rng)
        )
    if kind == "bright":
        # Sharp spots and mottling far above the noise, which look like a coarse grain themselves.
        scene = library.plane(rng, side, rng.choice(["spots", "spots", "bodies", "specimens"]))[None].astype(np.float32)
        if rng.random() < 0.25:
            scene = 4 + subjects.mottling(rng, side, log_uniform(rng, 1.6, 6))[None].clip(-4)
        elif rng.random() < 0.4:
            scene = subjects.blurred(
                subjects.points(rng, side, log_uniform(rng, 0.001, 0.06) * side**2, rng.uniform(0, 0.7)),
                rng.uniform(0.8, 1.6),
            )[None]
        clean = scene / (scene.max() + 1e-6) * np.float32(log_uniform(rng, 30, 4000)) + np.float32(
            log_uniform(rng, 0.3, 50)
        )
        noisy = rng.poisson(clean) if rng.random() < 0.5 else clean + detectors.white(rng, *clean.shape)
        taken = Exposure(clean, noisy.astype(np.float32))
        return detectors.with_hot_pixels(rng, taken) if rng.random() < 0.15 else taken
    if kind == "white":
        scene = library.plane(rng, side, rng.choice(["photographs", "scenes"]))[None] / np.float32(
            log_uniform(rng, 0.015, 0.3)
        )
        return Exposure(scene, scene + detectors.white(rng, *scene.shape))
    if kind == "spots":
        shape = (1, side, side) if rng.random() < 0.8 else STACKS[0]
        scene = subjects.lone_spots(rng, shape, 1.5, log_uniform(rng, 1.8, 8)) + rng.uniform(0, 2) * rng.integers(
            2
        ) * library.plane(rng, shape[1])
        return Exposure(
            scene.astype(np.float32),
            (scene + detectors.white(rng, *shape)).astype(np.float32),
            "depth" if shape[0] > 1 else "one",
        )
    if kind == "plane":
        return _recorded(rng, library.view(rng, side)[None], "one")
    depth, *sides = STACKS[rng.integers(len(STACKS))]
    shape = (depth, *(int(scale * own) for own in sides))
    scene = (
        library.volume(rng, shape) if rng.random() < 0.6 else movie(rng, shape, lambda side: library.plane(rng, side))
    )
    scene = 0 * scene + 0.5 if rng.random() < 0.03 else scene
    return _coherent(rng, scene, "depth") if rng.random() < 0.14 else _recorded(rng, scene, "depth")


def _recorded(rng: Generator, scene: Floats, planes: str, faint: bool = False) -> Exposure:
    """By a detector of light or electrons. A third are left as the detector gave them."""
    side, scene = scene.shape[1], scene.astype(np.float32)
    plain, step = (
        rng.random() < 0.3,
        rng.choice(["none", "resample", "filter", "reconstruct"], p=[0.32, 0.3, 0.29, 0.09]),
    )
    if not plain and step == "resample":
        source, resample = processing.resampling(rng, side)
        scene = np.pad(scene, ((0, 0), (0, 2), (0, 2)), "reflect")[:, :source, :source]
    counted = not faint and rng.random() < 0.65 and (plain or step != "reconstruct")
    if not faint and rng.random() < 0.02:
        taken = detectors.magnitude(rng, scene)
    else:
        taken = detectors.photons(rng, scene) if counted else detectors.even(rng, scene, faint)
    taken = replace(taken, planes=planes)
    if planes == "bands" and rng.random() < 0.5:
        taken = taken.with_noise(taken.noise * log_uniform(rng, 0.5, 2, (len(scene), 1, 1)))
    if plain:
        if planes == "depth" and rng.random() < 0.3:
            taken = (
                detectors.with_pattern(rng, taken)
                if rng.random() < 0.4
                else processing.coloured(taken, processing.along_z(rng))
            )
        taken = detectors.with_hot_pixels(rng, taken) if rng.random() < 0.06 else taken
        return _finished(rng, processing.rounded(rng, taken) if rng.random() < 0.3 else taken)
    if planes == "depth" and rng.random() < 0.3:
        taken = detectors.with_pattern(rng, taken)
    if rng.random() < 0.2:
        taken = detectors.with_lines(rng, taken)
    if rng.random() < 0.17:
        taken = detectors.with_unevenness(rng, taken)
    if step == "resample":
        taken = processing.filtered(taken, resample)
    elif step == "filter":
        taken = (processing.filtered if rng.random() < 0.55 else processing.coloured)(
            taken, processing.linear_filter(rng)
        )
    elif step == "reconstruct":
        taken = processing.coloured(taken, processing.reconstruction(rng, taken.clean.shape, planes == "depth"))
    if planes == "depth" and not taken.fixed and rng.random() < 0.5:
        taken = processing.coloured(taken, processing.along_z(rng))
    if step != "none" and rng.random() < 0.2:
        taken = taken.with_noise(
            taken.noise + taken.floor * log_uniform(rng, 0.03, 0.6) * detectors.white(rng, *taken.clean.shape)
        )
    if rng.random() < 0.07:
        taken = detectors.with_hot_pixels(rng, taken)
    elif rng.random() < 0.15:
        taken = processing.with_curve(rng, taken)
    if rng.random() < 0.03:
        # What `speckle` makes of noise that is not speckle.
        black = taken.noisy.min() - taken.floor * log_uniform(rng, 0.01, 10)
        return _logarithm(
            replace(taken, clean=np.maximum(taken.clean - black, 1e-3 * taken.floor), noisy=taken.noisy - black)
        )
    return _finished(rng, _stored(rng, taken), invertible=True)


def _coherent(rng: Generator, scene: Floats, planes: str) -> Exposure:
    """By radar, OCT or ultrasound, and then as the method sees speckle, or as it is delivered or displayed."""
    tissue = rng.random() < 0.3
    taken = replace((detectors.interference if tissue else detectors.speckle)(rng, scene), planes=planes)
    form = rng.uniform(0.75, 1) if tissue and rng.random() < 0.6 else rng.random()
    if taken.looks > 1 and rng.random() < 0.12:
        uneven = detectors.with_unevenness(
            rng, Exposure(0 * taken.clean, np.log(taken.noisy / taken.clean + 1e-9), planes)
        )
        fading = np.exp(uneven.noisy)
        taken = replace(taken, noisy=taken.clean * fading / fading.mean(), unevenness=uneven.unevenness)
    if planes == "depth" and rng.random() < 0.4:
        # The ground's speckle is partly the same on every date.
        share, fading = rng.uniform(0.05, 0.5), taken.noisy / taken.clean
        fading = (1 - share) * fading + share * np.rot90(fading[0])
        kept = (1 - share) ** 2 + share**2
        taken = replace(taken, noisy=taken.clean * fading, fixed=share**2 / kept, looks=taken.looks / kept)
    if not tissue and rng.random() < 0.15:
        taken = detectors.without_thermal_floor(rng, taken)
    if form < 0.55:
        return _logarithm(taken)
    if form < 0.62:
        return _finished(rng, taken)
    if form < 0.75:
        return _finished(
            rng, _stored(rng, taken.bent(*(np.sqrt(np.maximum(one, 0)) for one in (taken.clean, taken.noisy))))
        )
    least = 1e-3 * np.median(taken.clean)
    shown = replace(taken.bent(*(np.log(np.maximum(one, least)) for one in (taken.clean, taken.noisy))), looks=0)
    shown = processing.clipped(rng, shown, 0.2) if rng.random() < 0.75 else shown
    if rng.random() < 0.25:
        shown = processing.filtered(shown, processing.linear_filter(rng))
    if form < 0.97:
        return _finished(rng, _stored(rng, shown))
    black = shown.noisy.min() - rng.uniform(0.01, 2)
    return _logarithm(replace(shown, clean=np.maximum(shown.clean - black, 1e-3), noisy=shown.noisy - black))


def _logarithm(taken: Exposure) -> Exposure:
    noisy, clean = speckle_logarithm(taken.noisy), np.log(np.maximum(taken.clean, 1e-6 * taken.clean.max()))
    known = np.isfinite(noisy)
    bent = taken.bent(clean, np.where(known, noisy, clean))
    return replace(bent, noisy=noisy, logarithm=True)


def _stored(rng: Generator, taken: Exposure) -> Exposure:
    if rng.random() < 0.25:
        taken = processing.clipped(rng, taken)
    if rng.random() < 0.1:
        return processing.compressed(rng, taken)
    return processing.rounded(rng, taken) if rng.random() < 0.45 else taken


def _finished(rng: Generator, taken: Exposure, invertible: bool = False) -> Exposure:
    """Perhaps as a negative, and perhaps with nodata."""
    sign, noisy, kind = -1 if invertible and rng.random() < 0.08 else 1, taken.noisy, rng.random()
    if kind < 0.03:
        noisy = np.where(rng.random(noisy.shape[1:]) < log_uniform(rng, 0.005, 0.4), np.nan, noisy)
    elif kind < 0.06:
        noisy = np.where(
            subjects.mottling(rng, noisy.shape[1], log_uniform(rng, 1, 20)) > rng.uniform(0.3, 2), np.nan, noisy
        )
    return replace(taken, clean=sign * taken.clean, noisy=sign * noisy)


def channels(rng: Generator, taken: Exposure) -> Iterator[tuple[Exposure, Floats | None]]:
    """What the estimator may be shown of an exposure. A component of joint channels comes with the weakest one."""
    if taken.planes != "bands":
        yield taken, None
        return

    def one(clean: Floats, noisy: Floats, number: int, **facts: float) -> Exposure:
        return replace(taken, clean=clean[[number]], noisy=noisy[[number]], planes="one", **facts)

    count = len(taken.clean)
    yield one(taken.clean, taken.noisy, rng.integers(count)), None
    scales = (np.nanstd(taken.noise, (1, 2), keepdims=True) + 1e-9) * rng.lognormal(0, 0.1, (count, 1, 1))
    clean, noisy = ((planes / scales).astype(np.float32) for planes in (taken.clean, taken.noisy))
    soft = subjects.blurred(np.where(np.isnan(noisy), clean, noisy), 1)
    detail = (soft - subjects.blurred(soft, 2.5)).reshape(count, -1)
    rotation = np.linalg.eigh(detail @ detail.T)[1].T[::-1]
    rotation *= np.sign((rotation**3).sum(1, keepdims=True))
    clean, noisy = (np.tensordot(rotation, planes, 1) for planes in (clean, noisy))
    for number in (0, rng.integers(1, count)):
        yield one(clean, noisy, number), noisy[[count - 1 - (number == count - 1)]]
