"""A small matrix times a run of pixels: the register-blocked core of trained diffusion.

Each output is one chain of fused multiply-adds in the order of the matrix's columns, so its bits depend on
neither the width of the CPU's registers nor the pixel's place in the run.
"""

from typing import Any, NamedTuple

from anisotile.kernels.simd.arithmetic import fma, like
from anisotile.kernels.simd.jit import simd_inline
from anisotile.kernels.simd.pointers import Pointer, moved, prefetch_near
from anisotile.kernels.simd.vectors import Vector, load_register, register_length, store

#: Three registers of neighbouring pixels. The sums of four outputs, one input and a weight fill AVX2's sixteen.
Run = tuple[Vector, Vector, Vector]


class Cursor(NamedTuple):
    """Where the products of a run have got to. Each prefetches a cache line for every twelve multiply-adds."""

    matrix: Pointer
    #: The next lines to prefetch lie at these offsets from `base`.
    base: Pointer
    ahead: Pointer


@simd_inline
def load_run(line: Pointer, i: int) -> Run:
    n = register_length(line)
    return load_register(line, i), load_register(line, i + n), load_register(line, i + 2 * n)


@simd_inline
def store_run(line: Pointer, i: int, run: Run) -> None:
    n = register_length(line)
    store(line, i, run[0])
    store(line, i + n, run[1])
    store(line, i + 2 * n, run[2])


@simd_inline
def add(a: Run, b: Run) -> Run:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@simd_inline
def subtract(a: Run, b: Run) -> Run:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@simd_inline
def times(a: Run, b: Run) -> Run:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@simd_inline
def add_times(sums: Run, a: Run, b: Run) -> Run:
    return fma(a[0], b[0], sums[0]), fma(a[1], b[1], sums[1]), fma(a[2], b[2], sums[2])


@simd_inline
def filled(line: Pointer, value: float) -> Run:
    """One value throughout a run of the line's type."""
    vector = like(load_register(line, 0), value)
    return vector, vector, vector


def product(finish: Any) -> Any:
    """The product that hands each register of its result to `finish(vector, output, pixel, context)`."""

    @simd_inline
    def finish_run(sums: Run, output: int, n: int, context: Any) -> None:
        finish(sums[0], output, 0 * n, context)
        finish(sums[1], output, n, context)
        finish(sums[2], output, 2 * n, context)

    @simd_inline
    def multiply(
        cursor: Cursor, outputs: int, inputs: int, skipped: int, lines: Pointer, stride: int, context: Any
    ) -> Cursor:
        """The matrix is as `packed` gives it, and input j is at `lines + j * stride`.

        It has `skipped` more columns after those of the inputs.
        """
        n, (matrix, base, ahead) = register_length(lines), cursor
        for output in range(0, outputs, 4):
            a, b = filled(lines, matrix[0]), filled(lines, matrix[1])
            c, d = filled(lines, matrix[2]), filled(lines, matrix[3])
            for j in range(inputs):
                prefetch_near(base, ahead[j])
                run, matrix = load_run(lines, j * stride), moved(matrix, 4)
                a, b = add_times(a, run, filled(lines, matrix[0])), add_times(b, run, filled(lines, matrix[1]))
                c, d = add_times(c, run, filled(lines, matrix[2])), add_times(d, run, filled(lines, matrix[3]))
            finish_run(a, output, n, context)
            finish_run(b, output + 1, n, context)
            finish_run(c, output + 2, n, context)
            finish_run(d, output + 3, n, context)
            matrix, ahead = moved(matrix, 4 + 4 * skipped), moved(ahead, inputs)
        return Cursor(matrix, base, ahead)

    return multiply
