"""The steps that touch every pixel. Rows are grouped in blocks that count from the image's first row."""

import numpy as np

from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array

#: The rows of the shortest mean, and of a block.
ROWS, BLOCK = 4, 64
#: The widest group of dead columns that is filled in.
_WIDEST = 3
#: A column is faulty where the root of its curvature is this many times that of the columns nearby.
_LONE = 2.5
#: So many equal pixels in a row are clipped, unless there are both higher and lower ones nearby.
_RUN, _NEARBY = 6, 16


@kernel
def _transpose(plane: Array, result: Array) -> None:
    for top in range(0, len(plane), 64):
        for left in range(0, len(result), 16):
            piece, out = plane[top : top + 64, left : left + 16], result[left : left + 16, top : top + 64]
            for x in range(len(out)):
                for y in range(len(piece)):
                    out[x, y] = piece[y, x]


def transposed(plane: Array) -> Array:
    """NumPy's copy is slower, since it does not work in pieces that fit the cache."""
    _transpose(plane, result := np.empty(plane.shape[::-1], plane.dtype))
    return result


@inline
def _mark_dead(marks: Array, rows: Array) -> None:
    """Columns that change at most where a dead row crosses, between two that change in most rows.

    Nodata never changes, so a line of it is marked too.
    """
    changes = np.zeros(len(marks), np.int32)
    for y in range(1, len(rows)):
        above, here = rows[y - 1], rows[y]
        for x in range(len(changes)):
            changes[x] += abs(here[x] - above[x]) > 0
    left = -1
    for x in range(len(marks) + 1):
        if x == len(marks) or changes[x] > 2:
            lively = (left < 0 or 2 * changes[left] > len(rows)) and (x == len(marks) or 2 * changes[x] > len(rows))
            if lively and x - left - 1 <= min(_WIDEST, len(marks) - 1):
                marks[left + 1 : x] = True
            left = x


@inline
def _mark_lone(marks: Array, rows: Array) -> None:
    """Single columns that stand far out of the stripes round them, as no offset or gain need explain."""
    rough = np.zeros(len(marks) - 2, rows.dtype)
    for y in range(len(rows)):
        left, here, right = rows[y], rows[y, 1:], rows[y, 2:]
        for x in range(len(rough)):
            root = np.sqrt(abs((here[x] - left[x]) + (here[x] - right[x])))
            rough[x] += root if root == root else rough.dtype.type(0)
    for x in range(5, len(rough) - 5):
        # An edge bends two columns alike, and a line its own twice as much as each neighbour.
        if rough[x] > 1.2 * max(rough[x - 1], rough[x + 1]):
            beside = max(rough[x - 5 : x - 1].sum(), rough[x + 2 : x + 6].sum())
            marks[x + 1] |= 4 * rough[x] > _LONE * beside > 0


@kernel
def faulty_columns(plane: Array, phase: int, striped: bool) -> Array:
    """A mark for each block and column. The plane starts at row `phase` of its first block."""
    marks = np.zeros((-(-(phase + len(plane)) // BLOCK), plane.shape[1]), np.bool_)
    for block in range(len(marks) if 2 * len(plane) >= BLOCK and plane.shape[1] > 2 else 0):
        first = max(min(block * BLOCK - phase, len(plane) - BLOCK), 0)
        _mark_dead(marks[block], plane[first : first + BLOCK])
        if striped:
            _mark_lone(marks[block], plane[first : first + BLOCK])
    return marks


@kernel
def fill_columns(plane: Array, marks: Array, phase: int) -> None:
    """Interpolate the marked columns in place, from their nearest unmarked neighbours that have data."""
    width = plane.shape[1]
    for block in range(len(marks)):
        for x in np.flatnonzero(marks[block]):
            left = right = x
            while left >= 0 and marks[block, left]:
                left -= 1
            while right < width and marks[block, right]:
                right += 1
            share = (x - left) / (right - left)
            for y in range(max(block * BLOCK - phase, 0), min((block + 1) * BLOCK - phase, len(plane))):
                low, high = plane[y, left] if left >= 0 else np.nan, plane[y, right] if right < width else np.nan
                if low == low and high == high:
                    plane[y, x] = (1 - share) * low + share * high
                elif low == low or high == high:
                    plane[y, x] = low if low == low else high


@kernel
def hide_clipped(plane: Array) -> None:
    """Put NaN for saturation and fill. Those show no stripes, so a correction would draw some."""
    for y in range(len(plane)):
        row, ahead, run, repeats = plane[y], plane[y, 1:], 1, 0
        for x in range(len(ahead) - 3):
            repeats += (row[x] == ahead[x]) & (row[x] == ahead[x + 2]) & (row[x] == ahead[x + 3])
        row = row.copy() if repeats else row[:0]
        for x in range(1, len(row)):
            run = run + 1 if row[x] == row[x - 1] else 1
            if run >= _RUN:
                higher = lower = False
                for other in row[max(x - _NEARBY, 0) : x + _NEARBY]:
                    higher |= other > row[x]
                    lower |= other < row[x]
                if not (higher and lower):
                    plane[y, x + 1 - _RUN : x + 1] = np.nan


@kernel
def take_means(plane: Array, phase: int, means: Array, left: int) -> None:
    """Put the mean of each `ROWS` rows into zeroed `means`, from column `left` on. It is NaN where there is no data."""
    count = np.empty(plane.shape[1], np.int32)
    for i in range(len(means)):
        total, count[:] = means[i, left:], 0
        for y in range(max(i * ROWS - phase, 0), min((i + 1) * ROWS - phase, len(plane))):
            row = plane[y]
            for x in range(len(row)):
                value = row[x]
                total[x] += value if value == value else 0.0
                count[x] += value == value
        for x in range(len(count)):
            total[x] /= count[x]


@kernel
def correct(plane: Array, usable: Array, change: Array, phase: int, multiplicative: bool) -> None:
    """Add `change`, or multiply by it, wherever `usable` is not NaN.

    It has a row for each `2 * ROWS` of the plane's, and a rim on either side.
    """
    largest, rim = np.finfo(plane.dtype).max, (change.shape[1] - plane.shape[1]) // 2
    for y in range(len(plane)):
        i, rest = divmod(2 * (y + phase) + 1 - 2 * ROWS, 4 * ROWS)
        above, below, share = change[max(i, 0), rim:], change[min(i + 1, len(change) - 1), rim:], rest / (4 * ROWS)
        row, seen = plane[y], usable[y]
        for x in range(len(row)):
            here = above[x] + share * (below[x] - above[x])
            new = row[x] * here if multiplicative else row[x] + here
            row[x] = new if (seen[x] == seen[x]) & (abs(new) <= largest) else row[x]
