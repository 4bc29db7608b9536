"""The widget: denoises the region in view as the user moves it or changes the settings."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QPlainTextEdit, QSizePolicy, QVBoxLayout, QWidget

from anisotile.config.schema import Config
from anisotile.errors import Error, explained
from anisotile.plugin.canvas import RESULT, SHOWN, ResultLayers, in_view, remove_layers
from anisotile.plugin.controls import SettingsControls, plain_label
from anisotile.plugin.document import ORIGIN, Document, Origin, origin_of
from anisotile.plugin.live import Answer, Denoised, Failed, LiveDenoiser, Measured, PreviewRequest
from anisotile.plugin.reader import layers_of
from anisotile.plugin.running import RunControls

#: A change of the view or the settings waits so many milliseconds for the next.
_SETTLING = 25


class DenoiseWidget(QWidget):
    #: The layers now show all of the latest request.
    updated = Signal()
    _answered = Signal(object)

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands a plugin a proxy, which would wrap every layer anew and so hide which are the same.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.layers = ResultLayers(self.viewer)
        self._denoiser = LiveDenoiser(self._answered.emit)
        self._answered.connect(self._on_answer)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._ask)
        self._candidates: list[Any] = []
        self._origins: dict[Any, Origin] = {}
        self._request: PreviewRequest | None = None
        self._sources: list[Any] = []

        self.layer_box, self.series_box, self.shown_box = QComboBox(), QComboBox(), QComboBox()
        for box in (self.layer_box, self.series_box):
            box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.shown_box.addItems(SHOWN)
        self.live_box = QCheckBox("Denoise the view")
        self.live_box.setChecked(True)
        self.status = plain_label()
        self.findings = QPlainTextEdit()
        self.findings.setReadOnly(True)
        self.findings.setPlaceholderText("The measured noise, and any advice, appear here.")
        self._form = QFormLayout()
        self._form.addRow("Layer", self.layer_box)
        self._form.addRow("Image", self.series_box)
        self.settings = SettingsControls(self._form)
        self._form.addRow("Show", self.shown_box)
        self.running = RunControls(self.viewer, self._chosen)
        column = QVBoxLayout(self)
        column.addLayout(self._form)
        for widget in (self.live_box, self.status, self.findings, self.running):
            column.addWidget(widget)

        self.layer_box.currentIndexChanged.connect(self._on_layer)
        self.series_box.activated.connect(self._open_series)
        self.shown_box.currentTextChanged.connect(self.layers.show)
        self.settings.changed.connect(self._on_change)
        self.live_box.toggled.connect(self._on_change)
        for event, listener in self._subscriptions():
            event.connect(listener)
        self._on_layers()

    def closeEvent(self, event: Any) -> None:
        for emitter, listener in self._subscriptions():
            emitter.disconnect(listener)
        self._timer.stop()
        self._cancel()
        self.running.stop()
        super().closeEvent(event)

    def showEvent(self, event: Any) -> None:
        self._on_change()
        super().showEvent(event)

    def _subscriptions(self) -> list[tuple[Any, Callable[..., None]]]:
        viewer = self.viewer
        dims, camera, layers = viewer.dims.events, viewer.scene.camera.events, viewer.layers.events
        moves = camera.center, camera.zoom, viewer.canvas.events.size, dims.point, dims.order, dims.ndisplay
        lists = layers.inserted, layers.removed
        return [(event, self._on_change) for event in moves] + [(event, self._on_layers) for event in lists]

    @property
    def layer(self) -> Any:
        """The chosen source layer, or None."""
        index = self.layer_box.currentIndex()
        return self._candidates[index] if 0 <= index < len(self._candidates) else None

    def _origin(self, layer: Any) -> Origin:
        if layer.unique_id not in self._origins:
            self._origins[layer.unique_id] = origin_of(layer)
        return self._origins[layer.unique_id]

    def _chosen(self) -> tuple[Any, Origin | None, Config]:
        """The layer, where it comes from, and the settings for it."""
        origin = self.layer and self._origin(self.layer)
        config = self.settings.config()
        return self.layer, origin, origin.document.fitted(config) if origin else config

    def _on_layers(self, _event: Any = None) -> None:
        from napari.layers import Image

        found = [layer for layer in self.viewer.layers if isinstance(layer, Image) and RESULT not in layer.metadata]
        names = [layer.name for layer in found]
        if found == self._candidates and names == [self.layer_box.itemText(i) for i in range(self.layer_box.count())]:
            return
        chosen = self.layer if self.layer in found else next((layer for layer in found if layer.visible), None)
        self._candidates = found
        self._origins = {layer.unique_id: self._origins[layer.unique_id] for layer in found if self._knows(layer)}
        for layer in found:
            events = layer.events
            events.name.connect(self._on_layers)
            for event in (events.data, events.scale):
                event.connect(self._on_data)
            for event in (events.visible, events.translate):
                event.connect(self._on_change)
            for event in (events.contrast_limits, events.gamma, events.colormap):
                event.connect(self._on_look)
        self.layer_box.blockSignals(True)
        self.layer_box.clear()
        self.layer_box.addItems(names)
        self.layer_box.setCurrentIndex(found.index(chosen) if chosen else min(len(found), 1) - 1)
        self.layer_box.blockSignals(False)
        self._on_layer()

    def _knows(self, layer: Any) -> bool:
        return layer.unique_id in self._origins

    def _on_layer(self, _index: int = 0) -> None:
        origin = self.layer and self.layer.metadata.get(ORIGIN)
        names = origin.document.series_names if origin else ()
        self.series_box.clear()
        self.series_box.addItems(names)
        self.series_box.setCurrentIndex(origin.document.image.info.series if names else -1)
        self._form.setRowVisible(self.series_box, bool(names))
        self._on_change()

    def _open_series(self, number: int) -> None:
        """Replace the layers of the chosen file by those of another of its images."""
        old = self._origin(self.layer).document
        try:
            added = layers_of(old.other_image(number))
        except Error as error:
            self.status.setText(str(error))
            return
        self._cancel()
        self.layers.clear()
        remove_layers(self.viewer, self._siblings(old))
        layers = [self.viewer.add_image(data, **arguments) for data, arguments, _ in added]
        self.layer_box.setCurrentIndex(self._candidates.index(layers[0]))

    def _siblings(self, document: Document) -> list[Any]:
        return [one for one in self._candidates if getattr(one.metadata.get(ORIGIN), "document", None) is document]

    def _on_look(self, event: Any) -> None:
        self.layers.follow(event.source)

    def _on_data(self, event: Any) -> None:
        self._origins.pop(event.source.unique_id, None)
        self._cancel()
        self.layers.clear()
        self._on_change()

    def _on_change(self, _event: Any = None) -> None:
        self._timer.start(_SETTLING)

    def _cancel(self) -> None:
        self._request = None
        self._denoiser.request(None)

    def _ask(self) -> None:
        try:
            if why_not := self._obstacle():
                self._give_up(why_not)
            else:
                self._ask_for_view()
        except Error as error:
            self._give_up(str(error))

    def _obstacle(self) -> str | None:
        if self.layer is None:
            return "Open an image to denoise."
        if not self.live_box.isChecked() or not self.isVisible():
            return 'The view is not being denoised. Tick "Denoise the view" to see the result.'
        return "Switch the viewer to 2-D to see the result." if self.viewer.dims.ndisplay != 2 else None

    def _ask_for_view(self) -> None:
        layer, origin, config = self._chosen()
        assert origin
        others = [one for one in self._siblings(origin.document) if one is not layer and one.visible]
        sources = [layer, *(others if layer.blending == "additive" else ())]
        views = [in_view(self.viewer, one, self._origin(one).placement) for one in sources]
        if views[0] is None:
            return self._give_up("The layer is not in view.")
        seen = [(source, view) for source, view in zip(sources, views, strict=True) if view]
        request = PreviewRequest(origin.document, config, tuple(view for _, view in seen))
        if request != self._request:
            self._request, self._sources = request, [source for source, _ in seen]
            self.status.setText("Denoising… The first use of a method takes longer, to compile it.")
            self._denoiser.request(request)

    def _give_up(self, reason: str) -> None:
        self._cancel()
        self.layers.clear()
        self.status.setText(reason)

    def _on_answer(self, answer: Answer) -> None:
        if answer.request is not self._request:
            return
        if isinstance(answer, Measured):
            text = "\n\n".join([*answer.findings, *(f"Note: {notice}" for notice in answer.notices)])
            if text != self.findings.toPlainText():
                self.findings.setPlainText(text)
        elif isinstance(answer, Failed):
            self.layers.clear()
            self.findings.clear()
            self.status.setText(explained(answer.error)[1])
        elif all(source in self._candidates for source in self._sources):
            self._show(answer)

    def _show(self, answer: Denoised) -> None:
        self.layers.update(self._sources, answer)
        if answer.complete:
            size = " × ".join(str(length) for length in answer.views[0].shape[: self.layer.ndim] if length > 1)
            whole = answer.views == answer.request.views
            self.status.setText(
                f"The {size} pixels in view are denoised."
                if whole
                else f"The middle {size} pixels are denoised. Zoom in to fill the view."
            )
            self.updated.emit()
