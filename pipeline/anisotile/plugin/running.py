"""The controls that save the config and run the whole image."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtCore import QCoreApplication, Signal
from qtpy.QtWidgets import QFileDialog, QGridLayout, QMessageBox, QProgressBar, QPushButton, QWidget

from anisotile import formats, storage
from anisotile.config.schema import Config
from anisotile.config.text import dump
from anisotile.errors import Error, InputError, gathered_notices
from anisotile.formats.registry import WRITERS, image_suffix
from anisotile.plugin.canvas import looking_like, placed_like
from anisotile.plugin.controls import plain_label
from anisotile.plugin.document import Document, Origin
from anisotile.plugin.reader import layers_of
from anisotile.plugin.whole import ArrayRun, FileRun, Update

#: The bar counts in so many steps, since Qt's own count has 32 bits.
_STEPS = 1000


class RunControls(QWidget):
    #: A run has ended, with the exit status that the command would have.
    ended = Signal(int)
    _updated = Signal(object)

    def __init__(self, viewer: Any, chosen: Callable[[], tuple[Any, Origin | None, Config]]) -> None:
        super().__init__()
        self.viewer, self._chosen = viewer, chosen
        self._run: FileRun | ArrayRun | None = None
        self._on_success: Callable[[Update], None]
        self._output = ""
        self.save_button, self.run_button = QPushButton("Save config…"), QPushButton("Run whole image…")
        self.stop_button, self.bar = QPushButton("Stop"), QProgressBar()
        self.stop_button.setEnabled(False)
        self.bar.setMaximum(_STEPS)
        self.status = plain_label()
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        for place, widget in enumerate((self.save_button, self.run_button, self.bar, self.stop_button)):
            grid.addWidget(widget, *divmod(place, 2))
        grid.addWidget(self.status, 2, 0, 1, 2)
        self.save_button.clicked.connect(lambda: self._reporting(self._ask_to_save))
        self.run_button.clicked.connect(lambda: self._reporting(self._ask_to_run))
        self.stop_button.clicked.connect(self.stop)
        self._updated.connect(self._on_update)
        QCoreApplication.instance().aboutToQuit.connect(self.stop)

    def stop(self) -> None:
        if self._run:
            self.stop_button.setEnabled(False)
            self._run.stop()

    def _reporting(self, action: Callable[[], None]) -> None:
        try:
            action()
        except (Error, OSError) as error:
            self.status.setText(str(error))

    def _ask_to_save(self) -> None:
        config = self._chosen()[2]
        path, _ = QFileDialog.getSaveFileName(self, "Save the config", "anisotile.yaml", "Configs (*.yaml *.yml)")
        if not path:
            return
        if not path.lower().endswith((".yaml", ".yml")):
            raise InputError(f"A config's name must end in .yaml, and {path} does not. Nothing was saved.")
        Path(path).write_text(dump(config.plain()), encoding="utf-8")
        self.status.setText(
            f"Saved {path}. To use it, give it after -c, as in: anisotile run INPUT OUTPUT -c CONFIG.yaml"
        )

    def _ask_to_run(self) -> None:
        layer, origin, config = self._chosen()
        if origin is None:
            raise InputError("Open an image first.")
        document = origin.document
        if document.path is None:
            # A document of its own, since the view's thread uses the other.
            self._on_success = lambda update: self._add_array(layer, update.pixels)
            return self._started(ArrayRun(lambda: Document(document.image).job(config)[0], self._updated.emit))
        kinds = f"Images ({' '.join('*' + suffix for suffix in WRITERS)})"
        unasked = QFileDialog.Option.DontConfirmOverwrite
        output, _ = QFileDialog.getSaveFileName(
            self, "Write the result", self._proposal(document.path), kinds, "", unasked
        )
        if output and (not os.path.lexists(output) or self._may_replace()):
            self._output, self._on_success = output, lambda _: self._add_file(output)
            self._started(FileRun(document.path, output, config, os.path.lexists(output), self._updated.emit))

    def _proposal(self, source: str) -> str:
        """The output of a stopped run, so that it resumes; or else a name beside the input."""
        if self._output:
            return self._output
        suffix = image_suffix(source)
        name = f"{formats.stem(source)}-denoised{suffix if suffix in WRITERS and 'jp' not in suffix else '.tif'}"
        return name if storage.is_remote(source) else os.path.join(os.path.dirname(source), name)

    def _may_replace(self) -> bool:
        answer = QMessageBox.question(self, "anisotile", "The output exists. Replace it once the new one is complete?")
        return bool(answer == QMessageBox.StandardButton.Yes)

    def _started(self, run: FileRun | ArrayRun) -> None:
        self._run = run
        self.run_button.setEnabled(False)
        self.stop_button.setEnabled(True)
        self.bar.setValue(0)
        self.status.setText("Running…")

    def _on_update(self, update: Update) -> None:
        if update.total:
            self.bar.setValue(_STEPS * update.done // update.total)
        self.status.setText(update.text or f"{update.done:,} of {update.total:,} tiles")
        if update.status is None:
            return
        self._run = None
        self.run_button.setEnabled(True)
        self.stop_button.setEnabled(False)
        if update.status == 0:
            self._output = ""
            self.bar.setValue(_STEPS)
            self._reporting(lambda: self._on_success(update))
        self.ended.emit(update.status)

    def _add_file(self, output: str) -> None:
        with gathered_notices():
            for data, arguments, _ in layers_of(Document.open(output)):
                self.viewer.add_image(data, **arguments)

    def _add_array(self, source: Any, pixels: Any) -> None:
        place = placed_like(source, [0] * source.ndim)
        self.viewer.add_image(pixels, name=f"{source.name} result", rgb=source.rgb, **place, **looking_like(source))
