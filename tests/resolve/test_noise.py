import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.resolve.jobs import job_for, resolved
from tests.specimens import scene, with_noise, with_shot_noise

SPOILERS = {
    "plain": lambda a: a,
    "zero fill": lambda a: np.where(np.tri(*a.shape, dtype=bool), 0, a),
    "NaN holes": lambda a: np.where(ndimage.binary_dilation(with_noise(0 * a, 1, 1) > 2.6, iterations=3), np.nan, a),
    "scattered NaN": lambda a: np.where(with_noise(0 * a, 1, 1) > 0.8, np.nan, a),
    "clipped highlights": lambda a: np.minimum(a, np.percentile(a, 75)),
    "8-bit": lambda a: np.rint(a).clip(0, 255).astype(np.uint8),
}


@pytest.fixture(params=["", "-tensor"], ids=["trained", "tensor"])
def noise_of(request):
    """The resolved level under either method. No noise here is correlated or uneven."""

    def found(image, preset="denoise", **options):
        noise = resolved(image, preset + request.param, **options)["noise"]
        assert (noise.pop("correlation", "none"), noise.pop("uneven", False)) == ("none", False)
        noise.pop("profile", None)
        return noise

    # The estimator reads each brightness's level to about a tenth, and the gain is the slope of their squares.
    found.slack = 1 if request.param else 2
    return found


@pytest.mark.parametrize("spoil", SPOILERS)
@pytest.mark.parametrize("sigma", [10, 25, 50])
def test_sigma_on_set12(noise_of, set12, sigma, spoil):
    for image in set12:
        noise = noise_of(SPOILERS[spoil](with_noise(image, sigma)))
        assert noise == {
            "model": "gaussian",
            "sigma": pytest.approx(sigma, rel=0.15 + 0.05 * (noise_of.slack > 1 and "clipped" in spoil)),
        }


@given(st.integers(1, 200), st.integers(1, 200), st.integers(-20, 20))
def test_pure_noise_of_any_shape_and_scale(height, width, exponent):
    sigma = 10.0**exponent
    noise = resolved(with_noise(np.zeros((height, width)), sigma), {})["noise"]
    tolerance = 0.03 + 5 / np.sqrt(height * width)
    assert noise["sigma"] == pytest.approx(sigma, rel=tolerance, abs=0)


@pytest.mark.parametrize(("peak", "black", "read"), [(3, 0, 0), (30, 0, 0), (30, 100, 5), (500, 400, 10)])
def test_gain_and_offset(noise_of, peak, black, read):
    photons = scene() / 230 * peak
    noise = noise_of(with_shot_noise(photons, 4, black, read))
    assert noise["model"] == "poisson"
    assert noise["gain"] == pytest.approx(4, rel=0.12 * noise_of.slack)
    variance = noise["gain"] * (4 * photons.mean() + black) + noise["offset"]
    assert variance == pytest.approx(16 * photons.mean() + read**2, rel=0.06 * noise_of.slack)


def test_a_given_number_is_kept_and_settles_the_model(noise_of):
    image = with_shot_noise(scene() / 10, 4, 100)
    noise = noise_of(image, overrides=["noise.gain=4"])
    assert noise == {"model": "poisson", "gain": 4, "offset": pytest.approx(-400, abs=10)}
    assert noise_of(image, overrides=["noise.sigma=7"]) == {"model": "gaussian", "sigma": 7}
    assert noise_of(image, overrides=["conductance.k=3"]) == {"model": "gaussian"}


@pytest.mark.parametrize("looks", [1, 4.4, 16])
@pytest.mark.parametrize(
    ("scale", "convert"), [("intensity", lambda a: a), ("amplitude", np.sqrt), ("db", lambda a: 10 * np.log10(a))]
)
def test_looks_on_every_scale(noise_of, looks, scale, convert):
    intensity = scene() / 1000 * np.random.default_rng(0).gamma(looks, 1 / looks, (256, 256))
    noise = noise_of(convert(intensity).astype(np.float32), "speckle", overrides=[f"noise.scale={scale}"])
    assert noise["looks"] == pytest.approx(looks, rel=0.1)


def test_speckle_is_suggested_for_speckle_alone():
    speckled = scene() * np.random.default_rng(0).gamma(4, 1 / 4, (256, 256))
    assert "-c speckle" in job_for(speckled, "denoise-tensor").findings[-1]
    assert "Hint" not in job_for(with_shot_noise(scene() / 20), "denoise-tensor").findings[-1]


def test_undeclared_decibels_are_refused():
    with pytest.raises(ValueError, match=r"mostly negative.*noise.scale=db"):
        resolved(with_noise(scene() / 20 - 25, 2), "speckle")


def test_each_channel_is_measured_by_itself(noise_of):
    first, second = with_noise(scene(), 5), with_shot_noise(scene(), 9)
    both = noise_of(np.stack([first, second], -1), axes="YXS")
    alone = [noise_of(image) for image in (first, second)]
    assert both == {
        "model": ["gaussian", "poisson"],
        "sigma": [alone[0]["sigma"], None],
        "gain": [None, alone[1]["gain"]],
        "offset": [None, alone[1]["offset"]],
    }


def test_grain_finds_correlated_noise_and_is_suggested():
    grain = ndimage.zoom(with_noise(np.zeros((256, 256)), 10), 2, order=3)
    plain, coarse = (
        job_for(scene(512) + grain, "denoise-tensor", overrides=[f"noise.grain={size}"]) for size in (1, 2)
    )
    assert plain.config.noise.sigma < 0.5 * grain.std()
    assert "noise.grain=2" in plain.findings[-1]
    assert coarse.config.noise.sigma == pytest.approx(grain.std(), rel=0.2)


def test_grain_is_not_suggested_for_clean_landsat(samples):
    for band in ("B4", "B5"):
        assert (
            "Hint"
            not in job_for(tifffile.imread(samples / f"truth/clean/l8_{band}.tif"), {"method": "tensor"}).findings[-1]
        )


@pytest.mark.parametrize("background", [0.002, 0.01])
def test_the_zeros_of_sparse_counts_are_not_called_fill(background, caplog):
    job_for(with_shot_noise(background + scene() // 200).astype(np.uint16))
    assert "nodata" not in caplog.text


def test_a_channel_that_is_left_unchanged_earns_a_notice(caplog):
    job_for(np.stack([with_noise(scene(), 5), 0 * scene() + 3]), axes="CYX")
    assert "No noise was found in channel 1 of test, so that is left unchanged" in caplog.text


def test_a_small_scene_in_a_sea_of_fill_is_found_and_earns_a_notice(noise_of, caplog):
    image = np.zeros((3000, 3000), np.float32)
    image[200:800, 2100:2700] = with_noise(scene(600), 10) + 500
    assert noise_of(image)["sigma"] == pytest.approx(10, rel=0.05)
    assert "--set image.nodata=0" in caplog.text


def test_the_fill_of_a_landsat_scene_earns_a_notice(samples, caplog):
    job_for(tifffile.imread(samples / "landsat8_uint16_undeclared_fill.tif"))
    assert "--set image.nodata=0" in caplog.text


def test_no_data_at_all_means_no_noise():
    assert resolved(np.full((40, 40), np.nan, np.float32))["noise"]["sigma"] == 0


@pytest.mark.parametrize("wild", [-3.4e38, 9.97e36, 1e9])
@pytest.mark.parametrize("where", [np.s_[100, 100], np.s_[100], np.s_[:, 99:102]])
def test_wild_pixels_do_not_spoil_the_measurement(noise_of, wild, where, caplog):
    even, shot = with_noise(scene(), 10), with_shot_noise(scene(), 4)
    even[where] = shot[where] = wild
    assert noise_of(even)["sigma"] == pytest.approx(10, rel=0.05)
    assert noise_of(shot)["gain"] == pytest.approx(4, rel=0.15)
    assert ("set image.nodata" in caplog.text) == (abs(wild) > 1e36)


@pytest.mark.parametrize(("count", "background"), [(40, 10), (150, 10), (40, 0.5)])
def test_a_few_bright_spots_show_shot_noise(noise_of, count, background):
    photons = np.zeros((256, 256))
    photons[tuple(np.random.default_rng(1).integers(0, 256, (2, count)))] = 2800
    noise = noise_of(with_shot_noise(ndimage.gaussian_filter(photons, 1.5) + background))
    assert noise["gain"] == pytest.approx(1, rel=0.2 * noise_of.slack)


def test_sparse_counts_are_not_taken_for_clipped_noise():
    counts = with_shot_noise(np.full((256, 256), 0.02))
    assert resolved(counts, {})["noise"]["sigma"] < 3 * counts.std()
