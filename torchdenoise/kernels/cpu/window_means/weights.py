"""A tile's weights, which the means and their gradients both start from."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdenoise.kernels.cpu.nl_means.plan import Taps
from torchdenoise.kernels.cpu.nl_means.weights import BEST, SCALE, SUMS, across
from torchdenoise.kernels.cpu.support.runtime import Floats, inlined, subroutine
from torchdenoise.kernels.cpu.support.simd import (
    WIDTH,
    Lanes,
    add_to,
    clear,
    exp2,
    filter_state,
    filter_step,
    load,
    maximum,
    splat,
    sqrt,
    store,
    where,
)

#: Weights stay above exp(-this), clear of the subnormal numbers that many CPUs are slow on.
LARGEST_EXPONENT = 60.0
#: The sides of a tile of the result. A band is a row of tiles.
ROWS, COLUMNS = 32, 64
_LOG2_E = math.log2(math.e)


class Images(NamedTuple):
    reference: Floats
    candidates: Floats
    values: Floats
    maps: Floats


class Settings(NamedTuple):
    chosen: Floats
    #: Whether each row of patches has any that is chosen.
    active: NDArray[np.bool_]
    #: The shift that leads each patch to itself.
    itself: int
    window: int
    taps: Taps
    box: Taps
    floor: float
    chi_mode: float
    variance_ratio: float


#: A tile's top and left, and its rows and columns of patches.
Tile = tuple[int, int, int, int]


@inlined
def parts_of(shift: int, window: int) -> tuple[int, int, int]:
    """Its image, and how far down and across the window it is."""
    return shift // (window * window), shift // window % window, shift % window


@subroutine
def sum_squares_down(images: Images, settings: Settings, tile: Tile, shift: int, planes: Floats) -> None:
    """The vertical half of one shift's distances, into `SUMS` after `len(taps) - 1` unused rows."""
    (top, left, rows, columns), taps, reach = tile, settings.taps, settings.window // 2
    reference, (image, dy, dx) = images.reference, parts_of(shift, settings.window)
    for c in range(len(reference)):
        for x in range(0, columns + len(taps) - 1, WIDTH):
            state = filter_state(taps)
            for y in range(rows + len(taps) - 1):
                other = load(images.candidates, (image * len(reference) + c, top + dy + y, left + dx + x))
                difference = load(reference, (c, top + reach + y, left + reach + x)) - other
                state = filter_step(state, taps, difference * difference)
                store(planes, (SUMS, y, x), state[0] + load(planes, (SUMS, y, x)) if c else state[0])


@inlined
def _decayed(exponent: Lanes) -> Lanes:
    return exp2(maximum(exponent * -_LOG2_E, -LARGEST_EXPONENT * _LOG2_E))


@inlined
def _chi_weight(maps: Floats, settings: Settings, distance: Lanes, y: int, x: int, v: int, u: int) -> Lanes:
    """For the patch around (y, x) and the candidate around (v, u)."""
    deviation, ratio = sqrt(distance * load(maps, (0, v, u))) - settings.chi_mode, settings.variance_ratio
    gap = abs(load(maps, (1, y, x)) - load(maps, (1, v, u)))
    mine, theirs = load(maps, (3, y, x)), load(maps, (3, v, u))
    weight = where(gap <= load(maps, (2, y, x)), _decayed(deviation * deviation * 0.5), 0)
    return where(mine > theirs * ratio, 0, where(theirs > mine * ratio, 0, weight))


@subroutine
def weigh(images: Images, settings: Settings, tile: Tile, weights: Floats, planes: Floats) -> None:
    """The raw weights, their largest in `BEST`, and in `SCALE` what normalises the chosen patches."""
    (top, left, rows, columns), maps, window, lag = tile, images.maps, settings.window, len(settings.taps) - 1
    per_channel, shifts = splat(1 / len(images.reference)), len(images.candidates) // len(images.reference)
    clear(planes[SCALE])
    clear(planes[BEST])
    for shift in range(shifts * window * window):
        if shift == settings.itself:
            continue
        sum_squares_down(images, settings, tile, shift, planes)
        _, dy, dx = parts_of(shift, window)
        for y in range(rows):
            for x in range(0, columns, WIDTH):
                if not settings.active[np.uint64(top + y)]:
                    store(weights, (shift, y, x), 0)
                    continue
                distance = across(planes, SUMS, y + lag, x, settings.taps) * per_channel
                v, u = top + lag // 2 + y, left + lag // 2 + x
                row, column = v + window // 2, u + window // 2
                if settings.chi_mode:
                    weight = _chi_weight(maps, settings, distance, row, column, v + dy, u + dx)
                else:
                    excess = maximum(distance - load(maps, (0, row, column)), 0)
                    weight = _decayed(excess * load(maps, (1, row, column)))
                store(weights, (shift, y, x), weight)
                add_to(planes, (SCALE, y, x), weight)
                store(planes, (BEST, y, x), maximum(weight, load(planes, (BEST, y, x))))
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            weight = load(planes, (BEST, y, x)) + settings.floor
            store(weights, (settings.itself, y, x), weight)
            share = load(settings.chosen, (top + y, left + x)) / (load(planes, (SCALE, y, x)) + weight)
            store(planes, (SCALE, y, x), share)
