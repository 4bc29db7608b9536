"""The estimator's network. It learns which patches show the noise best, pools those, and reads the noise from them.

It is written once for NumPy, which runs it, and for PyTorch, which trains it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from anisotile.resolve.estimator.statistics import BANDS, Statistics


class Prediction(NamedTuple):
    """Each has a first axis of samples. The noise's amplitude in a bin and band is exp(level + spectrum / 2)."""

    levels: Any
    spectrum: Any
    #: The logarithm of `NoiseShape.detail`.
    detail: Any
    #: The inverse hyperbolic sine of the skew.
    skew: Any
    along_z: Any
    fixed: Any
    #: Logarithms: of speckle's looks, and of the error that the level is expected to have.
    looks: Any
    doubt: Any
    #: Log odds: that brightness does not explain the level, that it is speckle, that there are hot pixels, and that
    #: there is no noise at all.
    uneven: Any
    speckle: Any
    hot: Any
    noiseless: Any


@dataclass(frozen=True)
class EstimatorNetwork:
    weights: Mapping[str, Any]
    #: The module `numpy` or `torch`.
    arrays: Any
    rectified: Callable[[Any], Any]

    def __call__(self, seen: Statistics) -> Prediction:
        xp, bins = self.arrays, self._standard("bins", seen.bins)
        known = xp.concatenate([bins.reshape(len(bins), -1), self._standard("whole", seen.whole)], axis=-1)
        each, context = self._patches(seen, known)
        attention = xp.exp(8 * xp.tanh(self._layer("attention", each) / 8)).mT
        # The last way of attending is used within each bin, and the others over the whole sample.
        overall, within = (
            one / one.sum(-1)[..., None] for one in (attention[:, :-1], attention[:, -1:] * seen.shares.mT + 1e-9)
        )

        powers = xp.log(overall @ xp.exp(_rows(seen.spectra))) / 3
        spread = xp.log((overall * overall).sum(-1) * each.shape[1]) / 2
        pooled = [
            one.reshape(len(bins), -1) for one in (powers, overall @ each, overall @ _rows(seen.wide) / 3, spread)
        ]
        state = self._layer("state", xp.concatenate([*pooled, known, context], axis=-1))
        for block in ("a", "b"):
            state = state + self._layer(f"{block}_2", _soft(xp, self._layer(f"{block}_1", _soft(xp, state))))

        spectrum = self._head("band", powers.mT, state)[..., 0] + self._layer("bands", state)
        spectrum = spectrum.reshape(-1, BANDS, BANDS)
        levels = self._levels(seen, bins, within, within @ each, state, spectrum)
        said = Prediction(levels, spectrum, self._layer("detail", state), *self._layer("rest", state).T)
        # The looks are about 1 over the variance of the logarithm.
        stack, unit = seen.whole[:, 2], seen.whole[:, -1]
        variance = 2 * (levels[:, 2:7].mean(1) + unit) + xp.log(xp.exp(spectrum[:, 3:6, 3:6]).mean((1, 2)))
        return said._replace(looks=said.looks - variance, along_z=said.along_z * stack, fixed=said.fixed * stack)

    def _patches(self, seen: Statistics, known: Any) -> tuple[Any, Any]:
        """What it makes of each patch in the light of all the others, and that context."""
        xp = self.arrays
        each = self._standard("patches", xp.concatenate([_rows(seen.spectra), _rows(seen.wide), seen.patches], axis=-1))
        each = self.rectified(self._layer("patch_1", each))
        context = self.rectified(self._layer("context_1", xp.concatenate([each.mean(1), known], axis=-1)))
        return self.rectified(self._layer("patch_2", each) + self._layer("context_2", context)[:, None]), context

    def _levels(self, seen: Statistics, bins: Any, within: Any, pooled: Any, state: Any, spectrum: Any) -> Any:
        """`within` has each bin's weights for the patches, and `pooled` what those make of them."""
        xp, suggested, wide = self.arrays, seen.bins[..., 0], _rows(seen.wide[:, :, 0])
        powers = xp.log(within @ xp.exp(wide))
        darker = xp.concatenate([bins[:, :1], bins[:, :-1]], axis=1)
        brighter = xp.concatenate([bins[:, 1:], bins[:, -1:]], axis=1)
        rows = xp.concatenate([bins, darker, brighter, powers / 2 - suggested[..., None], pooled], axis=-1)
        head = self._head("level", rows, state)
        # In some images each bin's own statistics give its level, and in others they are all texture.
        trust, usual = _share(xp, self._layer("trust", state)), (within @ wide[..., 4:].mean(-1)[..., None]).mean(1) / 2
        levels = trust * suggested + (1 - trust) * usual + head[..., 0] + self._layer("levels", state)
        # Where a bin has calm patches of its own, their power gives its level directly.
        bands = (xp.log(xp.exp(spectrum[:, y : y + 2, x : x + 2]).mean((1, 2))) for y, x in ((3, 3), (3, 5), (5, 3)))
        direct = (powers[..., [4, 5, 7]].mean(-1) - xp.stack(list(bands)).mean(0)[:, None]) / 2
        return levels + _share(xp, head[..., 1]) * (direct - levels)

    def _head(self, name: str, rows: Any, state: Any) -> Any:
        """Numbers for each row, from the row itself, its place and the state."""
        hidden = self._layer(f"{name}_1", rows) + self._layer(f"{name}_state", state)[:, None]
        hidden = _soft(self.arrays, hidden + self.weights[f"{name}_place"])
        hidden = hidden + _soft(self.arrays, self._layer(f"{name}_2", hidden))
        return self._layer(f"{name}_3", hidden)

    def _layer(self, name: str, inputs: Any) -> Any:
        return inputs @ self.weights[name] + self.weights[f"{name}_bias"]

    def _standard(self, name: str, inputs: Any) -> Any:
        return ((inputs - self.weights[f"{name}_mean"]) / self.weights[f"{name}_spread"]).clip(-6, 6)


def _rows(values: Any) -> Any:
    """With one row for each patch."""
    return values.reshape(*values.shape[:2], -1)


def _share(xp: Any, values: Any) -> Any:
    """From 0 to 1."""
    return (xp.tanh(values) + 1) / 2


def _soft(xp: Any, values: Any) -> Any:
    """A smooth rectifier."""
    return values * _share(xp, values)
