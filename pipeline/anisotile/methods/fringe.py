"""Finds the fill that a radar product does not declare, above all the ragged fringe of zeros along its swath.

It works within Y-X planes and has a finite reach, so it tiles exactly.
"""

import numpy as np
from numpy.typing import NDArray

from anisotile.methods.base import Floats
from anisotile.methods.joint.planes import blurred, radius

Marks = NDArray[np.bool_]

#: A line of zeros is fill if it goes on this far to both sides of one of them, or to the border or nodata.
_RUN = 16
#: How far zeros are followed from the solid part of a fringe.
_TOOTH = 24
#: Where more than this share of the pixels are loose zeros, over this σ, they are water that was cut off.
_MIXED, _MIXED_SIGMA = 0.025, 3.0
#: No thermal floor is this many times the brightest pixel nearby, so a value that is more negative is fill.
_HIGHEST_FLOOR = 30

FILL_REACH = 2 * _RUN + 1 + _TOOTH + radius(_MIXED_SIGMA)


def undeclared_fill(values: Floats, zero: float) -> Marks:
    """`zero` is what a stored 0 has become."""
    from anisotile.kernels.filters.morphology import dilated

    fill: Marks = values == zero
    if fill.any():
        fill = _fringe(fill, np.isnan(values))
    if (negative := values < 0).any():
        fill |= negative & (values < -_HIGHEST_FLOOR * dilated(values, 4))
    return fill


def _fringe(zeros: Marks, nodata: Marks) -> Marks:
    """The zeros in a long row or column of them, and those that are joined to that, to the border or to nodata.

    Water that was cut off at zero touches the border too, so zeros among loose ones are not fill. Nor is a speck.
    """
    rim, inner = [(0, 0)] * (zeros.ndim - 2) + [(_RUN, _RUN)] * 2, (..., slice(_RUN, -_RUN), slice(_RUN, -_RUN))
    data, others = np.pad(~(zeros | nodata), rim), np.pad(~zeros, rim, constant_values=True)
    long, joined, lines = np.zeros((3, *zeros.shape), bool)
    for axis in (-2, -1):
        clear = ~widened(data, _RUN, axis)
        joined |= widened(clear, _RUN, axis)[inner] & zeros
        long |= widened(clear & ~others, _RUN, axis)[inner] & zeros
        lines |= ~widened(others, 2, axis)[inner]
    # On a map the fringe lies aslant, so its teeth are followed from where it is solid.
    teeth = long & ~widened(~(long | nodata), 1, -2, -1)
    for _ in range(_TOOTH if teeth.any() else 0):
        teeth = widened(teeth, 1, -2, -1) & zeros
    mixed = blurred((zeros & ~(joined | teeth)).astype(np.float32), _MIXED_SIGMA) > _MIXED
    fringe: Marks = long | (((joined & widened(lines, radius(_MIXED_SIGMA), -2, -1)) | teeth) & ~mixed)
    return fringe


def widened(marks: Marks, reach: int, *axes: int) -> Marks:
    """A dilation along each of the axes, in steps that double."""
    marks = marks.copy()
    for axis in axes:
        lines, done = marks.swapaxes(axis, -1), 0
        while step := min(done + 1, reach - done):
            lines[..., step:] |= lines[..., :-step]
            lines[..., :-step] |= lines[..., step:]
            done += step
    return marks
