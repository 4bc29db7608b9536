"""The controls that choose the settings."""

import os
from typing import Any, cast

from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QComboBox, QFileDialog, QFormLayout, QLabel, QSizePolicy
from superqt import QLabeledDoubleSlider

from anisotile.api.settings import read_config
from anisotile.config.presets import presets, purpose
from anisotile.config.schema import Config
from anisotile.errors import Error

_FROM_FILE = "From a file…"
_STRONGEST = 3.0


def plain_label() -> QLabel:
    """A label that never reads a file's name as markup."""
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


class SettingsControls(QObject):
    """Adds the preset and the strength to a form."""

    changed = Signal()

    def __init__(self, form: QFormLayout) -> None:
        super().__init__()
        self.preset_box = QComboBox()
        self.preset_box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        for number, (name, path) in enumerate(presets().items()):
            self.preset_box.addItem(name, name)
            self.preset_box.setItemData(number, purpose(path), Qt.ItemDataRole.ToolTipRole)
        self.preset_box.addItem(_FROM_FILE)
        self.preset_box.setCurrentText("denoise")
        self._source = "denoise"
        # superqt annotates its steps and limits as integers.
        self.slider = cast(Any, QLabeledDoubleSlider(Qt.Orientation.Horizontal))
        self.slider.setRange(0, _STRONGEST)
        self.slider.setSingleStep(0.05)
        self.slider.setPageStep(0.25)
        self.slider.setValue(1)
        self.slider.setToolTip("How much to smooth: 1 is usual, 0.5 is gentler, 2 is smoother, and 0 changes nothing.")
        form.addRow("Preset", self.preset_box)
        form.addRow("Strength", self.slider)
        self.preset_box.currentIndexChanged.connect(self._on_preset)
        self.slider.valueChanged.connect(lambda _: self.changed.emit())

    def config(self) -> Config:
        return read_config(self._source, [{"schedule.strength": round(self.slider.value(), 2)}])

    def use_file(self, path: str) -> None:
        """Choose a YAML file or an earlier output, at its own strength."""
        self.preset_box.blockSignals(True)
        if self.preset_box.findData(path) < 0:
            self.preset_box.insertItem(self.preset_box.count() - 1, os.path.basename(path), path)
        self.preset_box.setCurrentIndex(self.preset_box.findData(path))
        self.preset_box.blockSignals(False)
        self._on_preset()

    def _on_preset(self, _index: int = 0) -> None:
        if (source := self.preset_box.currentData()) is None:
            kinds = "Configs (*.yaml *.yml);;Earlier outputs (*)"
            path, _ = QFileDialog.getOpenFileName(self.preset_box, "Settings to use", "", kinds)
            return self.use_file(path or self._source)
        if source != self._source and source not in presets():
            self._take_strength(source)
        self._source = source
        self.changed.emit()

    def _take_strength(self, path: str) -> None:
        try:
            strength = read_config(path).stages[-1].schedule.strength
        except Error:
            # It is reported when the config is used.
            return
        self.slider.setMaximum(max(_STRONGEST, strength))
        self.slider.setValue(strength)
