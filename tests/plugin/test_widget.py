import threading

import numpy as np
import pytest
import tifffile
import zarr

import anisotile
from anisotile.plugin import live
from anisotile.plugin.canvas import remove_layers
from tests.datasets import cases
from tests.plugin.conftest import settle
from tests.specimens import scene, with_noise

pytestmark = pytest.mark.usefixtures("display")


@pytest.fixture
def movie(tmp_path):
    """Three times and two channels, with pixels of 0.25 µm."""
    clean = np.stack([[np.roll(scene(320), 40 * t, c) * (c + 1) + 200 for c in range(2)] for t in range(3)])
    path = tmp_path / "<b>movie.ome.tif"
    sizes = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25, "Channel": {"Name": ["DNA", "actin"]}}
    tifffile.imwrite(path, np.rint(with_noise(clean, 20)).astype(np.uint16), metadata={"axes": "TCYX", **sizes})
    return path


def under(result, source, whole):
    """The part of a whole result that napari shows in the same place as the result layer."""
    corner = np.rint(source.world_to_data(result.data_to_world([0] * result.ndim))).astype(int)
    return whole[tuple(slice(start, start + n) for start, n in zip(corner, result.data.shape, strict=False))]


def answer_dialogs(monkeypatch, path):
    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getSaveFileName", lambda *_: (str(path), ""))
    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getOpenFileName", lambda *_: (str(path), ""))


def test_the_view_has_the_pixels_of_a_run_as_it_moves(viewer, dock, qtbot, movie, tmp_path):
    sources = viewer.open(str(movie), plugin="anisotile")
    widget = dock()
    assert "Noise in channel 1 (measured)" in widget.findings.toPlainText()
    for preset, strength, time, centre in [("denoise", 1, 0, 30), ("denoise", 2, 2, 60), ("denoise-tensor", 0.5, 1, 3)]:
        widget.settings.preset_box.setCurrentText(preset)
        widget.settings.slider.setValue(strength)
        viewer.dims.set_current_step(0, time)
        viewer.scene.camera.update({"center": (0, centre, 40), "zoom": 16})
        settle(qtbot, widget)
        config = anisotile.load_config(preset, {"schedule.strength": strength})
        anisotile.run(movie, tmp_path / "out.npy", config, overwrite=True)
        whole = np.load(tmp_path / "out.npy")
        for channel, source in enumerate(sources):
            result = viewer.layers[f"{source.name} denoised"]
            assert result.translate[0] == time
            assert 50 < min(result.data.shape[1:]) <= max(result.data.shape) < 250
            assert result.extent.world[0, 1] < centre < result.extent.world[1, 1]
            np.testing.assert_array_equal(result.data, under(result, source, whole[:, channel]))
        removed, difference = viewer.layers[f"{sources[0].name} removed"], tifffile.imread(movie) - whole.astype(float)
        np.testing.assert_array_equal(removed.data, under(removed, sources[0], difference[:, 0]))

    roughness = {}
    for shown in ("input", "result", "removed"):
        widget.shown_box.setCurrentText(shown)
        screen = viewer.screenshot(flash=False)[..., :3].astype(float)
        roughness[shown] = np.abs(np.diff(screen, axis=1)).mean()
    assert 2 * roughness["result"] < roughness["input"] < roughness["removed"]


def test_work_is_off_the_interfaces_thread_and_stale_work_is_dropped(viewer, dock, qtbot, monkeypatch):
    layer = viewer.add_image(with_noise(scene(256), 10).astype(np.float32))
    widget = dock()
    calls, gate, compute = [], threading.Event(), live.compute_region

    def gated(job, region, dtype):
        calls.append((threading.current_thread(), job.program.stages[0].strength))
        assert gate.wait(60)
        return compute(job, region, dtype)

    monkeypatch.setattr(live, "compute_region", gated)
    monkeypatch.setitem(live._TILE, 2, 32)
    monkeypatch.setattr(live, "worker_count", lambda _: 2)
    for strength in (0.25, 0.5, 2):
        widget.settings.slider.setValue(strength)
        qtbot.wait(100)
        qtbot.waitUntil(lambda: bool(calls))
    gate.set()
    settle(qtbot, widget)
    strengths = [strength for _, strength in calls]
    assert strengths.count(2) == 64
    assert 0 < strengths.count(0.25) < 6
    assert 0.5 not in strengths
    assert threading.main_thread() not in {thread for thread, _ in calls}
    np.testing.assert_array_equal(viewer.layers[1].data, anisotile.denoise(layer.data, 2))

    with qtbot.waitSignal(widget.running.ended, timeout=60_000):
        widget.running.run_button.click()
    np.testing.assert_array_equal(viewer.layers[f"{layer.name} result"].data, anisotile.denoise(layer.data, 2))


def test_a_saved_config_and_a_whole_run_that_is_stopped_and_resumed(viewer, dock, qtbot, monkeypatch, tmp_path):
    pixels = with_noise(scene(400), 10).astype(np.float32)
    np.save(tmp_path / "in.npy", pixels)
    (tmp_path / "slow.yaml").write_text(
        "method: heat\nschedule: {iterations: 30, strength: 0.5}\ntiling: {tile: 16}\nexecution: {workers: 1}\n"
    )
    # napari's own reader.
    viewer.open(str(tmp_path / "in.npy"))
    widget = dock()
    answer_dialogs(monkeypatch, tmp_path / "slow.yaml")
    widget.settings.preset_box.setCurrentText("From a file…")
    assert widget.settings.slider.value() == 0.5
    widget.settings.slider.setValue(2)
    settle(qtbot, widget)
    answer_dialogs(monkeypatch, tmp_path / "saved.yaml")
    widget.running.save_button.click()
    expected = anisotile.diffuse(pixels, config=tmp_path / "saved.yaml")
    np.testing.assert_array_equal(viewer.layers["in denoised"].data, expected)

    answer_dialogs(monkeypatch, tmp_path / "out.zarr")
    with qtbot.waitSignal(widget.running.ended, timeout=120_000) as stopped:
        widget.running.bar.valueChanged.connect(lambda value: value and widget.running.stop_button.click())
        widget.running.run_button.click()
    assert stopped.args == [130]
    assert "resum" in widget.running.status.text()
    assert not (tmp_path / "out.zarr").exists()
    widget.running.bar.valueChanged.disconnect()
    with qtbot.waitSignal(widget.running.ended, timeout=120_000) as finished:
        widget.running.run_button.click()
    assert finished.args == [0]
    np.testing.assert_array_equal(zarr.open(tmp_path / "out.zarr")[:], expected)
    np.testing.assert_array_equal(viewer.layers["out"].data, expected)


def test_it_says_why_it_shows_nothing(viewer, dock, qtbot):
    layer = viewer.add_image(-np.abs(with_noise(scene(64), 10)), name="<b>negative")
    widget = dock()
    assert len(viewer.layers) == 3
    widget.settings.preset_box.setCurrentText("speckle")
    settle(qtbot, widget)
    assert "<b>negative is mostly negative" in widget.status.text()
    assert list(viewer.layers) == [layer]
    viewer.scene.camera.center = (0, 5000, 5000)
    settle(qtbot, widget)
    assert "not in view" in widget.status.text()
    remove_layers(viewer, [layer])
    qtbot.waitUntil(lambda: "Open an image" in widget.status.text())
    widget.running.run_button.click()
    assert "Open an image" in widget.running.status.text()


def test_another_image_of_the_file_can_be_chosen(viewer, dock, qtbot, tmp_path):
    colour = np.clip(with_noise(np.stack([scene(96)] * 3, axis=-1), 10), 0, 255).astype(np.uint8)
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as tiff:
        tiff.write(colour[:64, :, 0], metadata={"Name": "grey"})
        tiff.write(colour, metadata={"Name": "colour"})
    viewer.open(str(tmp_path / "two.ome.tif"), plugin="anisotile")
    widget = dock()
    widget.series_box.activated.emit(widget.series_box.findText("colour"))
    settle(qtbot, widget)
    assert [layer.name for layer in viewer.layers] == [f"two [colour]{end}" for end in ("", " denoised", " removed")]
    anisotile.run(tmp_path / "two.ome.tif", tmp_path / "out.npy", anisotile.load_config("denoise", {"image.series": 1}))
    np.testing.assert_array_equal(viewer.layers[1].data, np.load(tmp_path / "out.npy"))


def use_config(widget, qtbot, path, text):
    path.write_text(text)
    widget.settings.use_file(str(path))
    settle(qtbot, widget)


def test_a_config_can_make_a_folder_a_volume(viewer, dock, qtbot, tmp_path):
    (tmp_path / "planes").mkdir()
    for number, plane in enumerate(with_noise(np.stack([scene(48)] * 3), 10).astype(np.float32)):
        tifffile.imwrite(tmp_path / f"planes/{number}.tif", plane)
    (source,) = viewer.open(str(tmp_path / "planes"), plugin="anisotile")
    use_config(dock(), qtbot, tmp_path / "volume.yaml", "method: heat\nimage: {stack: Z}")
    anisotile.run(tmp_path / "planes", tmp_path / "out.npy", tmp_path / "volume.yaml")
    result = viewer.layers["planes denoised"]
    np.testing.assert_array_equal(result.data, under(result, source, np.load(tmp_path / "out.npy")))


@pytest.mark.parametrize("series", ["all", 1])
def test_the_layer_and_not_the_config_picks_the_image(viewer, dock, qtbot, monkeypatch, tmp_path, series):
    pixels = with_noise(scene(48), 10).astype(np.float32)
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as tiff:
        tiff.write(pixels)
        tiff.write(pixels[::-1])
    viewer.open(str(tmp_path / "two.ome.tif"), plugin="anisotile")
    widget = dock()
    use_config(widget, qtbot, tmp_path / "other.yaml", f"method: heat\nimage: {{series: {series}}}")
    np.testing.assert_array_equal(viewer.layers["two denoised"].data, anisotile.diffuse(pixels, "heat"))
    answer_dialogs(monkeypatch, tmp_path / "saved.yaml")
    widget.running.save_button.click()
    assert "series" not in (tmp_path / "saved.yaml").read_text()


def test_an_array_heeds_a_mask_and_is_warned_of_rounding(viewer, dock, qtbot, tmp_path):
    pixels = np.rint(np.random.default_rng(0).normal(100, 1, (64, 64))).astype(np.uint8)
    np.save(tmp_path / "mask.npy", np.tri(64, dtype=np.uint8))
    viewer.add_image(pixels, name="faint")
    widget = dock()
    use_config(widget, qtbot, tmp_path / "masked.yaml", "method: trained\nimage: {mask: mask.npy}")
    expected = np.rint(anisotile.diffuse(pixels, config=tmp_path / "masked.yaml"))
    np.testing.assert_array_equal(viewer.layers["faint denoised"].data, expected)
    assert "Rounding the result" in widget.findings.toPlainText()


def test_netcdf_from_the_south_is_shown_north_up_with_the_pixels_of_its_run(viewer, dock, qtbot, monkeypatch, tmp_path):
    cases.scene(south_up=True).to_netcdf(tmp_path / "in.nc")
    (source,) = viewer.open(str(tmp_path / "in.nc"), plugin="anisotile")
    widget = dock()
    result = viewer.layers[f"{source.name} denoised"]
    date, shown = int(result.translate[0]), result.data[0].copy()
    assert source.data_to_world((0, 0, 0))[1] > source.data_to_world((0, 23, 0))[1] == 0
    np.testing.assert_array_equal(result.extent.world[:, 1:], source.extent.world[:, 1:])
    answer_dialogs(monkeypatch, tmp_path / "out.nc")
    with qtbot.waitSignal(widget.running.ended, timeout=180_000):
        widget.running.run_button.click()
    (written,) = (layer for layer in viewer.layers if layer.name.startswith("out"))
    np.testing.assert_array_equal(written.data[date], shown)
    np.testing.assert_array_equal(written.extent.world, source.extent.world)
    np.testing.assert_array_equal(written.scale, source.scale)
