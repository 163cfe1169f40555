"""The smallest of many values, in order. Counting takes no branches, and so beats a heap."""

from typing import NamedTuple

import numpy as np

from torchdenoise.kernels.cpu.support.runtime import Floats, Ints, inlined, subroutine
from torchdenoise.kernels.cpu.support.simd import (
    bits,
    count_bits,
    largest,
    lowest_bit,
    maximum,
    minimum,
    total,
    where,
)
from torchdenoise.kernels.cpu.support.wide import WIDTH, load, splat, store

_LARGEST = float(np.finfo(np.float32).max)
_WORD = 64


class Lists(NamedTuple):
    #: The least value in each bin.
    minima: Floats
    #: The shortlist: its values, and where they were.
    values: Floats
    places: Ints
    #: Its entries by rank.
    order: Ints


def bin_count(wanted: int) -> int:
    """Enough that few of the wanted values share a bin."""
    return (3 * wanted // (2 * WIDTH) + 1) * 2 * WIDTH


@subroutine
def nearest(sums: Floats, i: int, length: int, wanted: int, lists: Lists) -> int:
    """Put the `wanted` smallest finite values of `sums[i, :length]` in order, and return how many there are.

    The row goes on with infinity. Of equal values, the earlier comes first.
    """
    minima, values, places, order = lists
    for j in range(0, len(minima), 2 * WIDTH):
        m0 = m1 = splat(np.inf)
        for k in range(j, length, len(minima)):
            m0, m1 = minimum(load(sums, (i, k)), m0), minimum(load(sums, (i, k + WIDTH)), m1)
        store(minima, j, m0)
        store(minima, j + WIDTH, m1)
    # What admits enough of the minima admits enough values, and seldom many more.
    bound, listed = _bound(minima, len(minima), wanted), 0
    for start in range(0, length, _WORD):
        chosen = 0
        for j in range(0, _WORD, WIDTH):
            chosen |= bits(load(sums, (i, start + j)) <= bound) << j
        while chosen:
            place = start + lowest_bit(chosen)
            chosen &= chosen - 1
            values[np.uint64(listed)], places[np.uint64(listed)] = sums[i, np.uint64(place)], place
            listed += 1
    store(values, listed, np.inf)
    if listed > 2 * wanted + WIDTH:
        listed = _shortened(values, places, listed, wanted)

    for rank in range(listed):
        order[np.uint64(rank)] = -1
    for j in range(listed - 1, -1, -1):
        rank = _count_up_to(values, listed, values[j]) - 1
        while order[np.uint64(rank)] >= 0:
            rank -= 1
        order[np.uint64(rank)] = j
    return min(listed, wanted)


@subroutine
def _shortened(values: Floats, places: Ints, length: int, wanted: int) -> int:
    bound, kept, ties = _bound(values, length, wanted), 0, 0
    for j in range(length):
        value = values[j]
        values[kept], places[kept] = value, places[j]
        ties += value == bound
        kept += (value < bound) | ((value == bound) & (ties <= wanted))  # In a flat area, all tie.
    store(values, kept, np.inf)
    return kept


@subroutine
def _bound(values: Floats, length: int, wanted: int) -> float:
    """A finite number that a few more than `wanted` of the values do not exceed, or all the finite ones."""
    nearest, farthest, finite = splat(np.inf), splat(0), splat(0)
    for j in range(0, length, WIDTH):
        value = load(values, j)
        nearest, farthest = minimum(value, nearest), maximum(where(value < np.inf, value, 0), farthest)
        finite += where(value < np.inf, 1, 0)
    if total(finite) < wanted:
        return _LARGEST
    low, high = -largest(-nearest), largest(farthest)
    if _count_up_to(values, length, low) >= wanted:
        return low
    while True:  # `low` admits too few, and `high` enough.
        middle = low + (high - low) * np.float32(0.5 if high < 2 * low else 0.25)
        if not low < middle < high:
            return high
        admitted = _count_up_to(values, length, middle)
        if wanted <= admitted <= wanted + wanted // 8 + 2:
            return middle
        low, high = (middle, high) if admitted < wanted else (low, middle)


@inlined
def _count_up_to(values: Floats, length: int, bound: float) -> int:
    count = 0
    for j in range(0, length, WIDTH):
        count += count_bits(bits(load(values, j) <= bound))
    return count
