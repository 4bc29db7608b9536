"""The inputs of the releases' archives. The tests read the stored files, since a generator's numbers may change."""

from pathlib import Path

import numpy as np
import tifffile
import xarray as xr

from tests.release import cases
from tests.series.plates import plate


def _write_first():
    rng = np.random.default_rng(0)

    def specimen(*shape):
        """A ball on a ramp with shot noise, a hole, and a few dead and saturated pixels."""
        axes = np.meshgrid(*(np.linspace(-1, 1.3, n) for n in shape), indexing="ij")
        pixels = 3 * rng.poisson(60 + 20 * axes[-1] + 90 * (sum(axis**2 for axis in axes) < 0.7))
        pixels[rng.random(shape) < 0.003] = 0
        pixels[rng.random(shape) < 0.001] = 1000
        pixels[..., :5, 9:16] = 0
        return pixels.astype("uint16")

    tifffile.imwrite("plane.tif", specimen(80, 101))
    tifffile.imwrite("volume.tif", specimen(9, 38, 45), metadata={"axes": "ZYX"})
    colour = np.stack([specimen(48, 53) // n for n in (4, 5, 6)], axis=-1)
    tifffile.imwrite("colour.tif", colour.astype("uint8"), photometric="rgb")
    tifffile.imwrite("map.tif", np.tile(np.linspace(-50, 300, 101).clip(0, 255).astype("uint8"), (80, 1)))


def _write_second():
    _write_first()
    rng = np.random.default_rng(2)

    def scene(height, width, shift=0):
        """A disc and a patch of stripes on a ramp, moved along X."""
        y, x = np.mgrid[:height, :width]
        x = x + shift
        disc = (y - 0.4 * height) ** 2 + (x - 0.4 * width) ** 2 < (0.25 * height) ** 2
        return 200 + x + 150 * disc + 40 * np.sin(x / 2) * (y > 0.8 * height)

    def noisy(clean, sigma=12):
        return np.rint(rng.normal(clean, sigma)).astype("uint16")

    def speckled(clean, looks):
        return clean * rng.gamma(looks, 1 / looks, clean.shape)

    def write(name, pixels, dtype="uint16", axes="YX"):
        pixels = np.rint(pixels) if dtype.startswith("uint") else pixels
        tifffile.imwrite(name, pixels.astype(dtype), photometric="minisblack", metadata={"axes": axes})

    clean, small = scene(64, 75), scene(48, 53)
    write("gaussian.tif", noisy(clean))
    write("float64.tif", noisy(small) / 7, "float64")
    write("one-look.tif", speckled(clean, 1))
    write("looks.tif", speckled(clean, 4))
    write("amplitude.tif", 10 * np.sqrt(speckled(small, 3)))
    write("db.tif", np.rint(160 * np.log10(speckled(small, 3) / 5000)) / 16, "float32")
    wide = scene(96, 101)
    white = rng.normal(0, 12, (97, 102))
    write("correlated.tif", wide + (white[1:, 1:] + white[:-1, 1:] + white[1:, :-1] + white[:-1, :-1]) / 2)
    write("uneven.tif", noisy(wide, np.linspace(3, 24, 96)[:, None]))
    shared = np.stack([small * gain for gain in (1, 0.9, 0.8)]) + rng.normal(0, 12, small.shape)
    write("shared.tif", noisy(shared, 3), axes="CYX")
    shares = np.linspace(0, 1, 20)[:, None, None]
    write("bands.tif", noisy(shares * scene(40, 44) + (1 - shares) * scene(40, 44)[::-1], 4), axes="CYX")
    frames = np.stack([scene(44, 50, shift) for shift in range(6)])
    movie = noisy(frames)
    movie[2, 5:9, 30:37] = 0
    write("movie.tif", movie, axes="TYX")
    write("dates.tif", speckled(frames[[0] * 5] / 4, 4), axes="TYX")

    plate("plate.ome.zarr", {name: noisy(scene(40, 48, 3 * n)) for n, name in enumerate(cases.FIELDS)})
    with tifffile.TiffWriter("scenes.ome.tif") as tiff:
        for n, name in enumerate(cases.SCENES):
            tiff.write(noisy(scene(40, 48, 3 * n), 6 + 3 * n), metadata={"Name": name})
    variables = {name: (("y", "x"), noisy(scene(40, 48, 3 * n))) for n, name in enumerate(cases.VARIABLES)}
    xr.Dataset(variables, {"y": np.arange(40.0)[::-1], "x": np.arange(48.0)}).to_netcdf("dataset.nc")
    Path("own.yaml").write_text("{method: trained, noise: {model: auto}}\n")


#: For each release, what writes its inputs into the current folder.
WRITERS = {"0.1.0": _write_first, "0.2.0": _write_second}
