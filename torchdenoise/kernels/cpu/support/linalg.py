"""Linear algebra on several small matrices at once, one in each lane.

A matrix is a view `(memory, start, row step, column step)` into flat memory, so transposing is free. Work
goes in register tiles of 3×3, and every dimension of a result is rounded up with `padded`: keep the surplus
rows and columns of the inputs at zero.
"""

from typing import TypeAlias

from torchdenoise.kernels.cpu.support.runtime import Floats, inlined, scratch, subroutine
from torchdenoise.kernels.cpu.support.simd import Lanes, maximum, sqrt
from torchdenoise.kernels.cpu.support.wide import WIDTH, load, splat, store

Matrix: TypeAlias = tuple[Floats, int, int, int]
Triple: TypeAlias = tuple[Lanes, Lanes, Lanes]


def matrix(rows: int, columns: int) -> Matrix:
    """Allocate zeros, outside a kernel. Each row has room for eight more entries, which gathering uses."""
    step = (columns + 8 + 2 | 1) * WIDTH
    return scratch((rows + 2) * step), 0, step, WIDTH


@inlined
def padded(size: int) -> int:
    return (size + 2) // 3 * 3


@inlined
def place(a: Matrix, i: int, j: int) -> int:
    return a[1] + i * a[2] + j * a[3]


@inlined
def get(a: Matrix, i: int, j: int) -> Lanes:
    return load(a[0], place(a, i, j))


@inlined
def put(a: Matrix, i: int, j: int, value: Lanes) -> None:
    store(a[0], place(a, i, j), value)


@inlined
def transposed(a: Matrix) -> Matrix:
    return a[0], a[1], a[3], a[2]


@inlined
def _tile(a: Matrix, i: int, b: Matrix, j: int, inner: int) -> tuple[Triple, Triple, Triple]:
    """Rows i..i+2 and columns j..j+2 of `a[:, :inner] @ b[:inner]`, a column at a time."""
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = splat(0)
    for k in range(inner):
        a0, a1, a2 = get(a, i, k), get(a, i + 1, k), get(a, i + 2, k)
        b0, b1, b2 = get(b, k, j), get(b, k, j + 1), get(b, k, j + 2)
        s00, s10, s20 = s00 + a0 * b0, s10 + a1 * b0, s20 + a2 * b0
        s01, s11, s21 = s01 + a0 * b1, s11 + a1 * b1, s21 + a2 * b1
        s02, s12, s22 = s02 + a0 * b2, s12 + a1 * b2, s22 + a2 * b2
    return (s00, s10, s20), (s01, s11, s21), (s02, s12, s22)


@inlined
def _put_column(a: Matrix, i: int, j: int, values: Triple, factor: Lanes) -> None:
    put(a, i, j, values[0] * factor)
    put(a, i + 1, j, values[1] * factor)
    put(a, i + 2, j, values[2] * factor)


@subroutine
def multiply(
    a: Matrix, b: Matrix, out: Matrix, shape: tuple[int, int, int], factor: float, lower: bool
) -> None:
    """`out = factor · a @ b` for `shape` = (rows, inner, columns); with `lower`, only that triangle."""
    rows, inner, columns = shape
    scale = splat(factor)
    for i in range(0, rows, 3):
        for j in range(0, i + 1 if lower else columns, 3):
            first, second, third = _tile(a, i, b, j, inner)
            _put_column(out, i, j, first, scale)
            _put_column(out, i, j + 1, second, scale)
            _put_column(out, i, j + 2, third, scale)


@inlined
def _finish_column(lower: Matrix, b: Matrix, i: int, j: int, known: Triple) -> None:
    x0 = (get(b, i, j) - known[0]) * get(lower, i, i)
    x1 = (get(b, i + 1, j) - known[1] - get(lower, i + 1, i) * x0) * get(lower, i + 1, i + 1)
    x2 = get(b, i + 2, j) - known[2] - get(lower, i + 2, i) * x0 - get(lower, i + 2, i + 1) * x1
    put(b, i, j, x0)
    put(b, i + 1, j, x1)
    put(b, i + 2, j, x2 * get(lower, i + 2, i + 2))


@subroutine
def substitute(lower: Matrix, b: Matrix, size: int, columns: int) -> None:
    """`b = L⁻¹ b` in place, for a factor from `cholesky`."""
    for i in range(0, size, 3):
        for j in range(0, columns, 3):
            first, second, third = _tile(lower, i, b, j, i)
            _finish_column(lower, b, i, j, first)
            _finish_column(lower, b, i, j + 1, second)
            _finish_column(lower, b, i, j + 2, third)


@inlined
def _reciprocal_root(pivot: Lanes) -> Lanes:
    # The floor serves the surplus rows, whose pivots are zero.
    return 1 / sqrt(maximum(pivot, 1e-20))


@subroutine
def cholesky(a: Matrix, size: int) -> None:
    """Replace the lower triangle of `a` by L, where `a = L Lᵀ`. The diagonal holds the reciprocals of L's."""
    for i in range(0, size, 3):
        substitute(a, (a[0], a[1] + i * a[2], a[3], a[2]), i, 3)
        first, second, third = _tile(a, i, transposed(a), i, i)
        r0 = _reciprocal_root(get(a, i, i) - first[0])
        l10, l20 = (get(a, i + 1, i) - first[1]) * r0, (get(a, i + 2, i) - first[2]) * r0
        r1 = _reciprocal_root(get(a, i + 1, i + 1) - second[1] - l10 * l10)
        l21 = (get(a, i + 2, i + 1) - second[2] - l20 * l10) * r1
        put(a, i, i, r0)
        put(a, i + 1, i, l10)
        put(a, i + 2, i, l20)
        put(a, i + 1, i + 1, r1)
        put(a, i + 2, i + 1, l21)
        put(a, i + 2, i + 2, _reciprocal_root(get(a, i + 2, i + 2) - third[2] - l20 * l20 - l21 * l21))


@subroutine
def solve(lower: Matrix, b: Matrix, size: int, columns: int) -> None:
    """`b = (L Lᵀ)⁻¹ b` in place, for a factor from `cholesky`."""
    substitute(lower, b, size, columns)
    # Read from its last entry backwards, Lᵀ is lower triangular too.
    last = padded(size) - 1
    upper = lower[0], lower[1] + last * (lower[2] + lower[3]), -lower[3], -lower[2]
    substitute(upper, (b[0], b[1] + last * b[2], -b[2], b[3]), size, columns)
