"""Lone pixels far from their neighbours: single photons on a dark ground, or faults of the sensor."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from anisotile.resolve.sampling.patches import Values, columns


@dataclass(frozen=True)
class Spikes:
    #: Indices into the flattened images.
    places: NDArray[np.intp]
    values: Values
    #: The median of each one's neighbours.
    ground: Values
    #: The range of its neighbours.
    spread: Values

    @classmethod
    def of(cls, images: Values) -> Self:
        """Those that stand further from all eight neighbours than these are from each other, and half as far again."""
        if min(images.shape[1:]) < 3:
            return cls(np.empty(0, np.intp), *np.empty((3, 0)))
        centre, high, low = images[:, 1:-1, 1:-1], _around(images, np.maximum), _around(images, np.minimum)
        image, y, x = np.nonzero(np.maximum(centre - high, low - centre) > 1.5 * (high - low))
        neighbours = [images[image, y + dy, x + dx] for dy, dx in np.ndindex(3, 3) if (dy, dx) != (1, 1)]
        places = np.ravel_multi_index((image, y + 1, x + 1), images.shape)
        return cls(places, centre[image, y, x], np.median(neighbours, axis=0), np.ptp(neighbours, axis=0))

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: NDArray[np.bool_] | slice) -> "Spikes":
        return Spikes(*(column[chosen] for column in columns(self)))

    @property
    def heights(self) -> Values:
        return self.values - self.ground

    def dark_count_level(self, images: Values) -> float | None:
        """The value of an exactly flat ground that these are strewn on as counts. Such a ground is data, not fill."""
        alone = self[self.spread == 0]
        levels, counts = np.unique(alone.ground[alone.heights > 0], return_counts=True)
        if not len(levels):
            return None
        level, count = levels[counts.argmax()], counts.max()
        pits = np.count_nonzero((alone.ground == level) & (alone.heights < 0))
        return float(level) if count >= max(12, 4 * pits, 4e-4 * np.count_nonzero(images == level)) else None


def _around(images: Values, pick: np.ufunc) -> Values:
    """The highest or lowest of each inner pixel's eight neighbours."""
    sides = pick(images[:, :, :-2], images[:, :, 2:])
    rows = pick(sides, images[:, :, 1:-1])
    return pick(pick(rows[:, :-2], rows[:, 2:]), sides[:, 1:-1])
