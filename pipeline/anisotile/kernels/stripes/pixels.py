"""The steps that touch every pixel. They take a block of rows at a time, which fits the cache."""

import numpy as np

from anisotile.kernels.simd.jit import inline, kernel
from anisotile.kernels.simd.vectors import Array
from anisotile.kernels.stripes.filters import known_or

#: The rows of a cell, which is the shortest mean, and of a block.
CELL, BLOCK = 8, 64
#: The widest group of dead columns that is filled in.
_WIDEST = 3
#: A column is faulty where the root of its curvature is this many times that of the columns nearby.
_LONE = 2.5
#: So many equal pixels in a row are clipped, unless there are both higher and lower ones nearby.
_RUN, _NEARBY = 6, 16
#: A frame or a label has no stripes, and a correction would draw some. That is judged from so many pixels on either
#: side, by such a majority.
SMOOTH, _MAJORITY = 32, 6


@kernel
def _transpose(source: Array, result: Array) -> None:
    whole = len(source) // 8 * 8
    for top in range(0, whole, 8):
        piece = source[top:]
        for x in range(len(result)):
            out = result[x, top:]
            for y in range(8):
                out[y] = piece[y, x]
    result[:, whole:] = source[whole:].T


def copy(source: Array, result: Array) -> Array:
    """Where one of the two is transposed, this goes by way of the cache, and is several times as quick as NumPy."""
    if source.strides[0] < source.strides[1]:
        _transpose(source.T.copy(), result)
    elif result.strides[0] < result.strides[1]:
        _transpose(source, turned := np.empty(source.shape[::-1], source.dtype))
        result.T[...] = turned
    else:
        result[...] = source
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
def faulty_columns(rows: Array, striped: bool) -> Array:
    """A mark for each column of a block."""
    marks = np.zeros(rows.shape[1], np.bool_)
    if 2 * len(rows) >= BLOCK and len(marks) > 2:
        _mark_dead(marks, rows)
        if striped:
            _mark_lone(marks, rows)
    return marks


@kernel
def fill_columns(rows: Array, marks: Array) -> None:
    """Interpolate the marked columns in place, from their nearest unmarked neighbours that have data."""
    width = len(marks)
    for x in np.flatnonzero(marks):
        left = right = x
        while left >= 0 and marks[left]:
            left -= 1
        while right < width and marks[right]:
            right += 1
        share = (x - left) / (right - left)
        for y in range(len(rows)):
            low, high = rows[y, left] if left >= 0 else np.nan, rows[y, right] if right < width else np.nan
            if low == low and high == high:
                rows[y, x] = (1 - share) * low + share * high
            elif low == low or high == high:
                rows[y, x] = low if low == low else high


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


@inline
def _between(y: int, cells: int) -> tuple[int, int, float]:
    """The two cells whose centres are on either side of a row, and the share of the second."""
    i, rest = divmod(2 * y + 1 - CELL, 2 * CELL)
    return max(i, 0), min(i + 1, cells - 1), rest / (2 * CELL)


@kernel
def take_means(rows: Array, top: int, gains: bool, means: Array, light: Array) -> None:
    """Fill in the `means` of the cells that hold these rows, of which the first is row `top` of the cells'.

    It adds to `light` how much the sum of the pixels will move with each cell's correction.
    """
    width = rows.shape[1]
    count = np.empty(width, np.int32)
    for i in range(top // CELL, -(-(top + len(rows)) // CELL)):
        total = means[i]
        total[:], count[:] = 0, 0
        for y in range(max(i * CELL, top), min((i + 1) * CELL, top + len(rows))):
            first, second, share = _between(y, len(means))
            row, above, below = rows[y - top], light[first], light[second]
            for x in range(width):
                total[x] += known_or(row[x], 0.0)
                count[x] += row[x] == row[x]
            for out, part in ((above, 1 - share), (below, share)):
                for x in range(width):
                    out[x] += (part * row[x] if row[x] > 0 else 0.0) if gains else part * (row[x] == row[x])
        for x in range(width):
            total[x] = total[x] / count[x] if total[x] > 0 or not gains else np.nan


@kernel
def _votes(row: Array, stripes: Array, gains: bool) -> Array:
    """How many more of the steps round each pixel of a row are far smaller than the stripes' than are not."""
    votes, sums = np.zeros(len(row) + 2 * SMOOTH, np.int8), np.empty(len(row) + 2 * SMOOTH, np.int8)
    own, ahead, next_stripes = votes[SMOOTH:], row[1:], stripes[1:]
    for x in range(len(ahead)):
        step = abs(next_stripes[x] - stripes[x]) * (abs(row[x]) if gains else 1.0)
        own[x] = 1 if 2 * abs(ahead[x] - row[x]) < step else -1
    count = 1
    while count <= SMOOTH:
        later = votes[count:]
        for x in range(len(later)):
            sums[x] = votes[x] + later[x]
        votes, sums, count = sums[: len(later)], votes, 2 * count
    return votes


@kernel
def correct(rows: Array, top: int, left: int, usable: Array, stripes: Array, change: Array, gains: bool) -> None:
    """Add to each `usable` pixel its cells' `change`, which for gains is a share of its value, if that is positive.

    The rows start at row `top` and column `left` of the cells'. `usable` has the same rows, and the cells' columns.
    """
    largest = np.finfo(rows.dtype).max
    for y in range(len(rows)):
        first, second, share = _between(top + y, len(change))
        row, wanted, above, below = rows[y], usable[y, left:], change[first, left:], change[second, left:]
        votes = _votes(row, stripes[(top + y) // CELL, left:], gains)
        for x in range(len(row)):
            new = row[x] + (above[x] + share * (below[x] - above[x])) * (max(row[x], 0.0) if gains else 1.0)
            row[x] = new if wanted[x] & (votes[x] <= _MAJORITY) & (abs(new) <= largest) else row[x]
