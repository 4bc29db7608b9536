"""Measures and corrects whole planes, a block at a time. Blocks count from the image's first row or column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from anisotile.kernels.filters.scales import log_transform
from anisotile.kernels.simd.arithmetic import LOG2_E, exp2
from anisotile.kernels.simd.jit import kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.stripes import pixels
from anisotile.kernels.stripes.bands import stripes_of
from anisotile.kernels.stripes.filters import of_three, regional
from anisotile.kernels.stripes.pixels import BLOCK, CELL

#: How many pixels round the kept part are corrected too, since faulty lines are filled in from them.
_MARGIN = 8 + pixels.SMOOTH


@dataclass
class _Columns:
    """What one plane shows down its columns."""

    #: The row of its first block at which the plane starts.
    phase: int
    #: The faulty columns of each block.
    marks: list[Array]
    #: The pixels that have data, and are neither clipped nor faulty.
    usable: Array
    #: For each cell: its mean, which becomes its stripes; and its weight in the plane's sum, which becomes its change.
    cells: Array
    light: Array


def destriped(
    planes: Sequence[Array],
    results: Sequence[Array],
    keep: tuple[slice, ...],
    origin: Sequence[int],
    along: str,
    length: int,
    radius: int,
    gains: bool,
) -> None:
    """Put the part `keep` of each of like planes into `results`.

    Both directions are measured on the input, so that their reaches do not add up.
    """
    near = tuple(
        slice(max(part.start - _MARGIN, 0), min(part.stop + _MARGIN, size))
        for part, size in zip(keep, planes[0].shape, strict=True)
    )
    direct = near == keep
    targets = results if direct else [np.empty_like(plane[near]) for plane in planes]
    for target, plane in zip(targets, planes, strict=True):
        target[...] = plane[near]
    for axis, start, order in zip("yx", origin, ((0, 1), (1, 0)), strict=True):
        striped, (rows, columns) = along in (axis, "both"), (near[i] for i in order)
        surveys = [_survey(plane.transpose(order), start % BLOCK, striped, gains) for plane in planes]
        if striped:
            _find_stripes([one.cells for one in surveys], length, radius, gains)
        for target in targets:
            _correct(target.transpose(order), rows, columns, surveys.pop(0), striped, gains)
    for result, target in zip(results, targets, strict=True):
        if not direct:
            result[...] = target[
                tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(keep, near, strict=True))
            ]


def _blocks(rows: slice, phase: int) -> Iterator[tuple[int, int, int]]:
    """The number of each block that holds some of these rows, and the start and stop of those."""
    for block in range((rows.start + phase) // BLOCK, -(-(rows.stop + phase) // BLOCK)):
        yield block, max(block * BLOCK - phase, rows.start), min((block + 1) * BLOCK - phase, rows.stop)


def _survey(plane: Array, phase: int, striped: bool, gains: bool) -> _Columns:
    height, width = plane.shape
    shape = -(-(phase + height) // BLOCK) * (BLOCK // CELL) * striped, width
    found = _Columns(phase, [], np.empty((height * striped, width), bool), np.full(shape, np.nan), np.zeros(shape))
    buffer = np.empty((min(height, BLOCK), width), plane.dtype)
    for _, start, stop in _blocks(slice(0, height), phase):
        # A block that the border cuts is judged together with the rows beside it.
        first = max(min(start, height - BLOCK), 0)
        rows = pixels.copy(plane[first : first + BLOCK], buffer)
        found.marks.append(pixels.faulty_columns(rows, striped))
        if striped:
            rows = rows[start - first : stop - first]
            pixels.hide_clipped(rows)
            rows[:, found.marks[-1]] = np.nan
            np.equal(rows, rows, out=found.usable[start:stop])
            pixels.take_means(rows, start + phase, gains, found.cells, found.light)
    return found


def _find_stripes(each: list[Array], length: int, radius: int, gains: bool) -> None:
    """Replace the cells of like planes by their stripes.

    The planes' mean has less of the stripes than each, and a plane's difference from it has less of the scene, so the
    two are searched apart.
    """
    for cells in each * gains:
        log_transform(cells, cells)
    if len(each) == 1:
        stripes_of(each[0], length, radius)
        return
    with np.errstate(all="ignore"):
        mean = sum(np.nan_to_num(cells) for cells in each) / sum(cells == cells for cells in each)
        for cells in each:
            cells -= mean
    shared = stripes_of(mean, length, radius)
    for cells in each:
        stripes_of(cells, length, radius)
        cells += shared


@kernel
def _undo(stripes: Array, light: Array, gains: bool) -> None:
    """Replace `light` by the change that undoes the stripes, and that keeps the sum of the pixels.

    What the change would add in each place is taken back from the places round it, in proportion to their light. The
    mean that spreads it is symmetric, so the two cancel exactly.
    """
    change = np.empty(stripes.shape[1])
    for y in range(len(stripes)):
        row, out = stripes[y], light[y]
        for x in range(len(row)):
            change[x] = exp2(min(max(row[x], -2.0), 2.0), -LOG2_E) - 1 if gains else -row[x]
        added, total = regional(of_three(change * out, 1, 1 / 3)), regional(of_three(out, 1, 1 / 3))
        for x in range(len(row)):
            added[x] = added[x] / total[x] if total[x] > 0 else 0.0
        back = regional(of_three(added, 1, 1 / 3))
        for x in range(len(row)):
            out[x] = change[x] - back[x]


def _correct(target: Array, rows: slice, columns: slice, found: _Columns, striped: bool, gains: bool) -> None:
    """`target` holds these rows and columns of the plane."""
    if striped:
        cells = slice(max((rows.start + found.phase) // CELL - 1, 0), (rows.stop + found.phase) // CELL + 2)
        _undo(found.cells[cells], found.light[cells], gains)
    for block, start, stop in _blocks(rows, found.phase):
        marks, view = found.marks[block][columns], target[start - rows.start : stop - rows.start]
        if not (striped or marks.any()):
            continue
        piece = view if view.flags.c_contiguous else pixels.copy(view, np.empty(view.shape, view.dtype))
        if striped:
            pixels.correct(
                piece, start + found.phase, columns.start, found.usable[start:stop], found.cells, found.light, gains
            )
        pixels.fill_columns(piece, marks)
        if piece is not view:
            pixels.copy(piece, view)
