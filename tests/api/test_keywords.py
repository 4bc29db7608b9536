"""A wrong keyword argument says what to write instead."""

import re

import numpy as np
import pytest

import anisotile

MOVIE = np.random.default_rng(0).normal(size=(3, 20, 20)).astype(np.float32)


@pytest.mark.parametrize(("function", "error"), [(anisotile.diffuse, ValueError), (anisotile.denoise, TypeError)])
@pytest.mark.parametrize(
    ("keyword", "meant"),
    [
        ({"time": "joint"}, "image.time"),
        ({"channels": "independent"}, "image.channels"),
        ({"sigma": 2}, "noise.sigma"),
        ({"noise": {"gain": 2}}, "'gain'"),
        ({"preset": "denoise-fast"}, "config='denoise-fast'"),
    ],
    ids=str,
)
def test_the_config_that_is_advised_works(function, error, keyword, meant):
    with pytest.raises(error, match=meant) as raised:
        function(MOVIE, axes="TYX", **keyword)
    config = eval(re.search(r"config=(.*\)|'.*')", str(raised.value))[1])
    assert anisotile.diffuse(MOVIE, axes="TYX", config=config).shape == MOVIE.shape


@pytest.mark.parametrize(
    ("keyword", "meant"),
    [
        ({"method": "spots"}, "config='spots'"),
        ({"kappa": 5}, "called k "),
        ({"multichannel": True}, "channel_axis=-1"),
        ({"dtype": "uint8"}, "astype"),
        ({"stensil": 1}, "mean stencil"),
    ],
    ids=str,
)
def test_other_names(keyword, meant):
    with pytest.raises(ValueError, match=meant):
        anisotile.diffuse(MOVIE, **keyword)


def test_run_points_to_its_config():
    with pytest.raises(TypeError, match=r"schedule\.strength"):
        anisotile.run("in.tif", "out.tif", strength=0.5)
