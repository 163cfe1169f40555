"""BM3D's 3-D transform. A vector holds one row of an 8×8 patch.

Overlapping patches share their rows, so the transform along a row is made once for each place in a band, on
the way in and on the way out. `rows` (places, 8) holds these spectra, and a stack is (members · 8, 8).
"""

import math

from torchdenoise.kernels.cpu.support.runtime import Floats, Ints, inlined, subroutine
from torchdenoise.kernels.cpu.support.simd import (
    WIDTH,
    Lanes,
    add_to,
    broadcast,
    load,
    splat,
    store,
    transpose,
)

_HALF_ROOT = math.sqrt(0.5)

Block = tuple[Lanes, ...]


@inlined
def _block(rows: Floats, first: int, step: int) -> Block:
    return (
        load(rows, (first, 0)), load(rows, (first + step, 0)),
        load(rows, (first + 2 * step, 0)), load(rows, (first + 3 * step, 0)),
        load(rows, (first + 4 * step, 0)), load(rows, (first + 5 * step, 0)),
        load(rows, (first + 6 * step, 0)), load(rows, (first + 7 * step, 0)),
    )  # fmt: skip


@inlined
def _combine(values: Floats, y: int, x: int, block: Block) -> Lanes:
    """`values[y, x : x + 8] @ block`."""
    result = broadcast(values, (y, x)) * block[0]
    for i in range(1, WIDTH):
        result += broadcast(values, (y, x + i)) * block[i]
    return result


@subroutine
def analyse_rows(image: Floats, origin: int, length: int, matrix: Floats, rows: Floats) -> None:
    """Transform the eight pixels that begin at each place of a band, but for its spare rows."""
    columns = transpose(_block(matrix, 0, 1))
    for place in range(image.shape[1], length - WIDTH):
        store(rows, (place, 0), _combine(image, 0, origin + place, columns))


@subroutine
def synthesise_rows(rows: Floats, length: int, matrix: Floats, sums: Floats) -> None:
    """Transform each of `rows`, add it at its place, and clear it."""
    columns = transpose(_block(matrix, 0, 1))
    for start in range(0, length, sums.shape[1]):
        for phase in range(WIDTH):  # A load that straddles the last store would have to wait for it.
            for place in range(start + phase, start + sums.shape[1] - WIDTH, WIDTH):
                add_to(sums, (0, place), _combine(rows, place, 0, columns))
                store(rows, (place, 0), 0)


@subroutine
def analyse(rows: Floats, pitch: int, places: Ints, count: int, matrix: Floats, stack: Floats) -> None:
    """The 3-D spectrum of the first `count` patches at `places`."""
    for member in range(count):
        block = _block(rows, places[member], pitch)
        for y in range(WIDTH):
            store(stack, (member * WIDTH + y, 0), _combine(matrix, y, 0, block))
    step = 1
    while step < count:
        _butterflies(stack, count, step)
        step *= 2


@subroutine
def synthesise(
    stack: Floats, count: int, matrix: Floats, weight: float, rows: Floats, pitch: int, places: Ints
) -> None:
    """The way back, which spoils `stack`: add its weighted patches to `rows`."""
    step, factor = count // 2, splat(weight)
    while step:
        _butterflies(stack, count, step)
        step //= 2
    for member in range(count):
        block, place = _block(stack, member * WIDTH, 1), places[member]
        for y in range(WIDTH):
            add_to(rows, (place + y * pitch, 0), _combine(matrix, y, 0, block) * factor)


@inlined
def _butterflies(stack: Floats, count: int, step: int) -> None:
    """One level of the Haar transform along the stack, which is its own inverse."""
    top, distance = 0, step * WIDTH
    while top + distance < count * WIDTH:
        for y in range(WIDTH):
            a, b = load(stack, (top + y, 0)) * _HALF_ROOT, load(stack, (top + distance + y, 0))
            store(stack, (top + y, 0), a + b * _HALF_ROOT)
            store(stack, (top + distance + y, 0), a - b * _HALF_ROOT)
        top += 2 * distance
