import importlib
import os
import subprocess
import sys

import pytest

_TRY_OPENGL = """
from qtpy import QtGui, QtWidgets

application = QtWidgets.QApplication([])
raise SystemExit(not QtGui.QOpenGLContext().create())
"""


def missing(what):
    reason = f"no {what}: run .ci/install-debian-packages"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def import_or_skip(name):
    """Unlike `pytest.importorskip`, also for a module that is installed but lacks a system library."""
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:
        missing(f"{name} ({error})")


@pytest.fixture(scope="session")
def display():
    """One with OpenGL, such as xvfb-run's. Qt's offscreen platform has none.

    Qt aborts a process that cannot use the display, so another process tries it first. The scope is the session's
    because pytest would otherwise set up pytest-qt's `qapp` before this.
    """
    if not os.environ.get("DISPLAY"):
        missing("display")
    if subprocess.run([sys.executable, "-c", _TRY_OPENGL], capture_output=True).returncode:
        missing("Qt with OpenGL on this display")


@pytest.fixture
def viewer(make_napari_viewer):
    """A real napari window. Its test module must use `display`."""
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1100, 640)
    return viewer


@pytest.fixture
def dock(viewer, qtbot):
    """Adds the widget as the Plugins menu does, and waits for its first result."""
    widgets = []

    def add():
        widgets.append(viewer.window.add_plugin_dock_widget("anisotile", "Denoise")[1])
        qtbot.wait(50)
        viewer.fit_to_view()
        settle(qtbot, widgets[-1])
        return widgets[-1]

    yield add
    for widget in widgets:
        widget.close()


def settle(qtbot, widget):
    """Waits until the layers show the view, and the view has stopped moving."""
    qtbot.wait(100)
    qtbot.waitUntil(lambda: not widget.status.text().startswith(("Denoising", "Open")), timeout=180_000)
