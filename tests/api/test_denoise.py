"""With no settings the result is good, and does no harm."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data, draw

from anisotile import denoise, diffuse, run
from tests.specimens import psnr, scene, with_noise, with_shot_noise


@pytest.mark.parametrize("sigma", [5, 25])
def test_it_beats_the_best_blur_by_far(sigma):
    noisy = with_noise(scene(), sigma)
    blurs = [psnr(ndimage.gaussian_filter(noisy, width), scene()) for width in (0.3, 0.5, 0.8, 1.1, 1.5, 2)]
    assert psnr(denoise(noisy), scene()) > max(blurs) + 4


@pytest.mark.parametrize(("peak", "black", "read"), [(5, 0, 0), (30, 100, 4)])
def test_shot_noise_is_as_good_measured_as_given(set12, peak, black, read):
    noise = {"model": "poisson", "gain": 3, "offset": read**2 - 3 * black}
    for image in set12:
        noisy, truth = with_shot_noise(image / 255 * peak, 3, black, read), image / 255 * peak * 3 + black
        assert psnr(denoise(noisy), truth) > psnr(diffuse(noisy, "tensor", config={"noise": noise}), truth) - 0.3


def test_a_volume_beats_its_planes():
    truth = 50 + 100 * (ndimage.gaussian_filter(with_noise(np.zeros((32, 64, 64)), 1), 4) > 0).astype(np.float32)
    truth = ndimage.gaussian_filter(truth, 0.8)
    noisy = with_noise(truth, 25, seed=1)
    assert psnr(denoise(noisy), truth) > psnr(denoise(noisy, axes="QYX"), truth) + 1


def _clean_images():
    y, x = np.mgrid[:200, :200]
    yield np.full((200, 200), 7.0)
    yield scene(200)
    yield np.rint(scene(200)).astype(np.uint8)
    yield 200.0 * (np.hypot(y - 90, x - 100) < 60)
    yield 200.0 * np.exp(-(np.hypot(y - 90, x - 100) ** 2) / 50)
    yield 100 + 100 * np.sin(x / 3) * np.cos(y / 5)
    yield from (data.shepp_logan_phantom(), data.horse().astype(np.uint8))
    yield data.binary_blobs(200, 0.03, rng=1).astype(np.uint8)
    yield draw.random_shapes((200, 200), 200, min_shapes=150, channel_axis=None, allow_overlap=True, rng=1)[0]
    for side in (1, 3, 5, 16):
        yield 200.0 * ((y // side + x // side) % 2)


@pytest.mark.parametrize("image", list(_clean_images()))
def test_a_clean_image_is_left_almost_alone(image):
    assert np.abs(denoise(image) - image).max() <= 0.01 * np.ptp(image)


@pytest.mark.parametrize(
    "noisy", [with_noise(scene(), 25), with_shot_noise(scene() / 100), with_shot_noise(scene() / 999)]
)
def test_the_mean_stays(noisy):
    assert denoise(noisy).mean() == pytest.approx(noisy.mean(), rel=1e-4)


@pytest.mark.parametrize("height", [5, 10, 50])
@pytest.mark.parametrize("shot", [False, True])
def test_small_spots_keep_their_intensity(height, shot):
    y, x = np.mgrid[:256, :256] % 32 - 16
    spots, near = 10 * height * np.exp(-(y**2 + x**2) / (2 * 1.5**2)), np.hypot(y, x) <= 4.5
    noisy = with_shot_noise(100 + spots) if shot else with_noise(100 + spots, 10)
    assert (denoise(noisy) - 100)[near].sum() == pytest.approx(spots[near].sum(), rel=0.07)


@pytest.mark.parametrize("factor", [1e-6, 3.7, 1e6])
@pytest.mark.parametrize("noisy", [with_noise(scene(), 15), with_shot_noise(scene() / 9, 9, 20)], ids=["even", "shot"])
def test_the_result_scales_with_the_input(noisy, factor):
    # Measured values are rounded to four digits, which only a power of ten leaves alone.
    tolerance = 0.2 if factor == 3.7 else 0.01
    np.testing.assert_allclose(denoise(noisy * np.float32(factor)) / factor, denoise(noisy), atol=tolerance)


def test_strength_is_the_one_knob():
    noisy = with_noise(np.zeros((96, 96)), 10)
    left = [denoise(noisy, strength).std() for strength in (0, 0.25, 1, 2)]
    assert left[0] == noisy.std()
    assert left == sorted(left, reverse=True)
    assert len(set(left)) == 4


def test_less_strength_leaves_an_even_part_of_the_noise():
    noisy = with_noise(scene(), 20)
    np.testing.assert_allclose(denoise(noisy, 0.4) - noisy, 0.4 * (denoise(noisy) - noisy), atol=1e-4)


@pytest.mark.parametrize("shape", [(301, 299), (21, 90, 91)], ids=str)
def test_pure_noise_goes_without_a_bump_a_grid_or_a_rim(shape):
    noise = with_noise(np.zeros(shape), 1)
    noise[..., 40:61, 30:55] = np.nan
    left = denoise(noise)
    assert np.nanstd(left) < 0.08
    assert np.nanmax(np.abs(left)) < 2
    rim = ndimage.binary_dilation(np.pad(np.isnan(noise), 1, constant_values=True))[(slice(1, -1),) * len(shape)]
    assert np.nanstd(left[rim]) < 0.15
    # Steps between the coarse pixels would make some phases of the grid rougher than others.
    roughness = [np.nanstd(np.diff(left, axis=-1)[..., phase::4]) for phase in range(4)]
    assert max(roughness) < 0.02


@pytest.mark.parametrize(("height", "kept"), [(2, 0.45), (5, 0.9)])
def test_faint_spots_keep_their_peaks(height, kept):
    y, x = np.mgrid[:768, :768] % 32 - 16
    result = denoise(with_noise(height * np.exp(-(y**2 + x**2) / (2 * 1.5**2)), 1))
    assert result[16::32, 16::32].mean() > kept * height


@pytest.mark.parametrize(("shape", "chunks"), [((330, 350), (101, 127)), ((45, 60, 150), (19, 60, 67))], ids=str)
def test_dask_and_xarray_arrays_have_the_bits_of_numpy(shape, chunks):
    noisy = with_shot_noise(np.resize(scene(), shape) / 10)
    noisy[..., 20:30, 40:45] = np.nan
    lazy = xr.DataArray(da.from_array(noisy, chunks), dims=("z", "y", "x")[-len(shape) :])
    np.testing.assert_array_equal(denoise(lazy).values, denoise(noisy))


@pytest.mark.parametrize(
    ("config", "dtype", "unit"),
    [
        ("denoise", "f4", 2.0**110),
        ("denoise", "f4", 2.0**118),
        ("speckle", "f4", 2.0**-115),
        ("speckle", "f8", 2.0**-200),
    ],
)
def test_the_result_does_not_depend_on_the_unit(config, dtype, unit):
    image = (np.random.default_rng(0).gamma(30, 1 / 30, (64, 64)) * 100).astype(dtype)
    scaled = diffuse(image * unit, config=config) / unit
    np.testing.assert_allclose(scaled, diffuse(image, config=config), atol=0.3)


@pytest.mark.parametrize("dtype", ["i8", "u8"])
def test_wide_integers_that_are_left_unchanged_keep_every_digit(dtype, tmp_path):
    pixels = (np.random.default_rng(0).integers(80, 120, (96, 96)) + 2**60).astype(dtype)
    np.save(tmp_path / "in.npy", pixels)
    run(tmp_path / "in.npy", tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), pixels)
