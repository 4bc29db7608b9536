import numpy as np
import pytest

from anisotile.preview.report.chart import deviation, measured_curve
from anisotile.preview.summary import condensed
from anisotile.resolve.noise import ChannelNoise

RANDOM = np.random.default_rng(0)
CLEAN = np.kron(np.geomspace(20, 2000, 16).reshape(4, 4), np.ones((96, 96)))
NOISES = {
    "gaussian": (ChannelNoise("gaussian", sigma=5.0), RANDOM.normal(CLEAN, 5)),
    "poisson": (ChannelNoise("poisson", gain=4.0, offset=0.0), 4.0 * RANDOM.poisson(CLEAN / 4)),
    "speckle": (ChannelNoise("speckle", looks=2.0), CLEAN * RANDOM.gamma(2, 1 / 2, CLEAN.shape)),
}


@pytest.mark.parametrize(("noise", "noisy"), NOISES.values(), ids=NOISES)
def test_the_measured_noise_follows_the_true_one(noise, noisy):
    brightness, measured = measured_curve(noise, noisy.reshape(4, 96, 4, 96).swapaxes(1, 2).reshape(16, 96, 96))
    assert brightness.max() > 30 * brightness.min()
    np.testing.assert_allclose(measured, deviation(noise, brightness), rtol=0.12 + 0.06 * (noise.model == "speckle"))


def test_sentences_are_condensed():
    said = [
        (name, [f"Noise in channel 0: sigma {sigma}.", "Method: trained in 2-D, strength 1.", *more])
        for name, sigma, more in [
            ("a", "9.5", ["No noise in channel 1 of a, a pity."]),
            ("b 2.tif", "10", ["No noise in channel 1 of b 2.tif, a pity.", "Hint: try 3."]),
            ("c", "1e-05", []),
        ]
    ]
    assert list(condensed(said))[:2] == [
        "Noise in channel 0: sigma (1e-05 to 10).",
        "Method: trained in 2-D, strength 1.",
    ]
    assert list(condensed(said[1:]))[2:] == ["No noise in channel 1 of b 2.tif, a pity.", "In b 2.tif: Hint: try 3."]


def test_sentences_on_one_topic_stand_together():
    shot, plane, volume = (
        "Noise in channel {}: {} counts a photon, baseline about {}.",
        "Method: 2-D, strength 1.",
        "Method: 3-D.",
    )
    said = [
        ("0", [shot.format(0, 2, "0.02344185"), volume]),
        ("1", [shot.format(0, "1,030", "5"), shot.format(1, 4, "1"), plane]),
        ("2", [shot.format(0, 2.5, "2"), shot.format(1, 4, "1"), plane]),
    ]
    assert list(condensed(said)) == [
        "Noise in channel 0: (2 to 1,030) counts a photon, baseline about (0.02344 to 5).",
        "In 1 and 2: Noise in channel 1: 4 counts a photon, baseline about 1.",
        "In 1 and 2: Method: 2-D, strength 1.",
        "In 0: Method: 3-D.",
    ]
