import re

import imagecodecs
import numpy as np
import pytest
import tifffile

import anisotile
from anisotile.cli import main
from anisotile.config import load
from anisotile.preview.choice import choose_view
from anisotile.preview.report.chart import trace_chart
from anisotile.preview.trace import Trace
from anisotile.resolve import resolve
from tests.resolve.jobs import image_of


def movie(shape=(8, 40, 50)):
    """Shot noise that is loudest on the left, and a flash on the right in frame 5."""
    photons = np.full(shape, 20.0)
    photons[..., :20] = 400
    photons[5, ..., 20:25, 35:40] += 25
    return np.random.default_rng(0).poisson(photons).astype(np.float32)


@pytest.mark.parametrize("axes", ["TYX", "XYT", "QYX", "TZYX"])
def test_the_trace_finds_the_event_and_is_that_of_a_run(axes):
    values = movie((8, 3, 40, 50) if "Z" in axes else (8, 40, 50))
    values[2, ..., :10, :] = np.nan
    config = load("denoise", [{"image.time": "independent" if "Q" in axes else "joint"}])
    image = image_of(values.T if axes == "XYT" else values, axes)
    job, trace = resolve(image, config), Trace.within(choose_view(image, None, {}))
    assert trace.view.roi == (20, 35, 5, 5)
    whole = anisotile.diffuse(image.array, axes=axes, config=job.config.plain())
    for pixels, picture in ((image.array, trace.view.shown(image)), (whole, trace.view.result(job))):
        frames = pixels.T if axes == "XYT" else pixels[:, 1] if "Z" in axes else pixels
        np.testing.assert_allclose(trace.means(picture), frames[:, 20:25, 35:40].mean((1, 2)), rtol=1e-5)


@pytest.mark.parametrize("axes", ["ZYX", "CYX"])
def test_only_a_movie_has_one(axes):
    assert Trace.within(choose_view(image_of(movie(), axes), None, {})) is None


@pytest.mark.parametrize("values", [np.zeros((2, 1, 1)), np.full((3, 4, 30), np.nan), np.ones((200, 7, 3))])
def test_degenerate_movies(values):
    image = image_of(values, "TYX")
    trace = Trace.within(choose_view(image, None, {"t": len(values) - 1}))
    means = trace.means(trace.view.shown(image))
    assert len(means) == min(len(values), 64)
    assert trace.times[-1] == len(values) - 1
    assert (trace_chart(trace.times, means, means) is None) == np.isnan(values).all()


def test_the_preview_and_the_report_draw_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heights = []
    for axes in ("ZYX", "TYX"):
        tifffile.imwrite("in.tif", movie((6, 40, 400)), imagej=True, metadata={"axes": axes})
        assert main(["preview", "in.tif", "look.png", "--roi", "0,0,40,50"]) == 0
        heights.append(len(imagecodecs.imread("look.png")))
    assert heights[1] == heights[0] + 200
    assert main(["run", "in.tif", "out.tif", "--set", "image.time=joint", "--report", "report.html"]) == 0
    chart = re.search("Mean value against time.*?</svg>", (tmp_path / "report.html").read_text("utf-8"), re.DOTALL)[0]
    assert chart.count("<circle") == 6
