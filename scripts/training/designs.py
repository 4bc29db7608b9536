"""The shapes of the networks: windows, pools and sizes. They are the best tried at the cost that speed allows."""

import itertools
from dataclasses import dataclass

#: (z, y, x) of each pixel.
Offsets = tuple[tuple[int, int, int], ...]


@dataclass(frozen=True)
class Design:
    """One level. The kernel needs the numbers of filters and of hidden planes to be multiples of 4."""

    steps: int
    filters: int
    #: The centre is last.
    window: Offsets
    #: For each hidden plane, the taps over which the next step averages it. They are 1, 3 or 5, symmetric about 0.
    pools: tuple[Offsets, ...]


def _ball(*squared_radii: int) -> Offsets:
    """A disc for each distance along Z, from 0."""
    places = itertools.product(range(1 - len(squared_radii), len(squared_radii)), range(-2, 3), range(-2, 3))
    inside = [(z, y, x) for z, y, x in places if y * y + x * x <= squared_radii[abs(z)]]
    return tuple(sorted(inside, key=lambda place: place == (0, 0, 0)))


def _star(*arms: tuple[int, int, int]) -> Offsets:
    return ((0, 0, 0), *arms, *((-z, -y, -x) for z, y, x in arms))


_POINT, _PLUS, _CROSS = _star(), _star((0, 1, 0), (0, 0, 1)), _star((0, 1, 1), (0, 1, -1))
_ALONG_X, _ALONG_Y = _star((0, 0, 2)), _star((0, 2, 0))
_FLAT = (_ALONG_X, _POINT, _ALONG_Y, _CROSS, _star((0, 2, 2)), _POINT, _star((0, 2, -2)), _PLUS) * 3
_ALONG_Z = _star((1, 0, 0))
#: These look only one row up and down, so that the kernel keeps fewer rows of a volume in the cache, and the halo is
#: thinner. Wider pools and windows at the coarse levels gained nothing.
_NARROW = (_ALONG_X, _POINT, _ALONG_Z, _star((0, 1, 0)), _CROSS, _POINT, _ALONG_Z, _PLUS) * 2

#: For each family of weights, the levels for 2-D and for 3-D, from the finest.
DESIGNS = {
    "general": {
        2: [
            Design(3, 16, _ball(5), _FLAT[:12]),
            Design(3, 16, _ball(8), _FLAT[:16]),
            Design(3, 20, _ball(8), _FLAT[:20]),
        ],
        3: [
            Design(2, 12, _ball(2, 1), _NARROW[:12]),
            Design(3, 16, _ball(2, 1), _NARROW[:12]),
            Design(3, 16, _ball(2, 1), _NARROW),
        ],
    },
    "fast": {
        2: [
            Design(2, 8, _ball(4), _FLAT[:8]),
            Design(2, 12, _ball(4), _FLAT[:8]),
            Design(3, 16, _ball(5), _FLAT[:16]),
        ],
        3: [
            Design(2, 8, _ball(2, 0), _NARROW[:4]),
            Design(2, 8, _ball(2, 1), _NARROW[:8]),
            Design(2, 12, _ball(2, 1), _NARROW[:12]),
        ],
    },
}
