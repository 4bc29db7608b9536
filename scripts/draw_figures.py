"""Draw the pictures of the README and docs/reference/methods.md into docs/images, from synthetic images."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from anisotile import cli, diffuse

FOLDER = Path(__file__).parent.parent / "docs" / "images"
SIZE = 160
Y, X = np.indices((SIZE, SIZE))
Picture = NDArray[Any]


def shapes() -> Picture:
    """A ramp, a square, a disc, a ring, thin lines and a spot."""
    image = 30 + 0.3 * X
    image[18:70, 16:68] = 215
    image[np.hypot(Y - 44, X - 116) < 28] = 165
    image[abs(np.hypot(Y - 116, X - 44) - 24) < 3] = 230
    image[(abs(Y - 116) < 28) & (abs(X - 118) < 28) & ((X + Y // 2) % 14 < 3)] = 205
    return image + 170 * np.exp(-((Y - 116) ** 2 + (X - 44) ** 2) / 18)


def noisy(image: Picture, kind: str = "Gaussian", sigma: float = 25) -> Picture:
    rng = np.random.default_rng(0)
    if kind == "Gaussian":
        image = rng.normal(image, sigma)
    elif kind == "shot":
        image = 10 * rng.poisson(image / 10)
    elif kind == "speckle":
        image = image * rng.gamma(4, 1 / 4, image.shape)
    else:
        image = np.where(rng.random(image.shape) < 0.1, rng.choice([0, 255], image.shape), image)
    return image.astype(np.float32)


def save(figure: Figure, name: str) -> None:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    # A small palette keeps the files small.
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize(64, Image.Quantize.MAXCOVERAGE).save(FOLDER / f"{name}.png", optimize=True)


def panels(name: str, *rows: dict[str, Picture], contours: bool = False) -> None:
    figure = Figure((1.9 * len(rows[0]), 2.1 * len(rows)), dpi=100, layout="constrained")
    for places, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes, (title, image) in zip(places, row.items(), strict=True):
            show(axes, title, image, contours)
    save(figure, name)


def show(axes: Axes, title: str, image: Picture, contours: bool) -> None:
    axes.imshow(image, cmap="gray", vmin=0, vmax=255, alpha=0 if contours else 1, interpolation="nearest")
    if contours:
        axes.contour(image, [64, 128, 196], colors=["#0072b2", "#009e73", "#d55e00"], linewidths=0.8)
    axes.set_title(title, fontsize=9)
    axes.set_axis_off()


def conductances() -> None:
    """Each function as the product applies it: one step across a lone edge moves dt · g · Δu."""
    heights = np.linspace(0.01, 4, 200)
    edges = np.stack([np.zeros_like(heights), heights], axis=-1)[:, None]
    figure = Figure((7.6, 2.8), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2)
    for function in ("rational", "exponential", "charbonnier", "tukey", "weickert"):
        flux = diffuse(edges, conductance=function, k=1, iterations=1, dt=0.1, axes="QYX")[:, 0, 0] / 0.1
        left.plot(heights, flux / heights, label=function)
        right.plot(heights, flux)
    left.set(xlabel="|∇u| / K", ylabel="conductance g")
    right.set(xlabel="|∇u| / K", ylabel="flux g · |∇u| / K")
    left.legend(frameon=False)
    save(figure, "conductances")


def methods() -> Iterator[tuple[str, dict[str, Picture]]]:
    """For each method, an input that suits it and some results."""
    image, speckled, salted = noisy(shapes()), noisy(shapes(), "speckle"), noisy(shapes(), "salt-and-pepper")
    fibres = noisy(128 + 50 * np.sin(np.hypot(Y + 30, X - 50 + 12 * np.sin(Y / 22)) / 1.5), sigma=60)
    times = {f"time {time}": {"time": time} for time in (1, 5, 25)}
    steps = {"defaults": {}, "100 steps": {"iterations": 100}}
    table: dict[str, tuple[Picture, dict[str, dict[str, Any]]]] = {
        "trained": (image, {f"strength {s}": {"config": {"schedule": {"strength": s}}} for s in (0.5, 1, 2)}),
        "heat": (image, times),
        "perona-malik": (image, {"links": {}, "presmooth 0.6": {"presmooth": 0.6}, "central": {"stencil": "central"}}),
        "total-variation": (image, steps),
        "curvature": (image, times),
        "tensor": (image, steps),
        "edge-enhancing": (image, steps),
        "coherence-enhancing": (fibres, steps),
        "srad": (speckled, {"looks 4": {"looks": 4}, "looks 1": {"looks": 1}}),
        "median": (salted, {"size 3": {}, "size 5": {"size": 5}, "only extremes": {"only": "extremes"}}),
    }
    for method, (given, variants) in table.items():
        yield method, {"input": given} | {title: diffuse(given, method, **s) for title, s in variants.items()}


def contours() -> None:
    image = noisy(shapes(), sigma=12)
    results = {method: diffuse(image, method, time=20) for method in ("heat", "curvature", "tensor")}
    panels("contours", {"input": image, **results}, contours=True)


def noises() -> None:
    rows = []
    for kind in ("Gaussian", "shot", "salt-and-pepper"):
        image = noisy(shapes(), kind)
        config = {"noise": {"model": "poisson" if kind == "shot" else "gaussian"}}
        results = {
            "blur": diffuse(image, "heat", time=1),
            "median": diffuse(image, "median"),
            "tensor diffusion": diffuse(image, "tensor", config=config),
        }
        rows.append({f"{kind} noise": image, **results})
    panels("noises", *rows)


def demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cli.main(["demo", folder])
        shutil.copy(Path(folder, "demo.png"), FOLDER)


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    demo()
    conductances()
    contours()
    noises()
    for method, row in methods():
        panels(method, row)


if __name__ == "__main__":
    main()
