"""BM3D's shrinkage of one channel's groups in one band, and its backward."""

import math
from typing import NamedTuple

import numpy as np

from torchdenoise.kernels.cpu.bm3d.stacks import analyse, analyse_rows, synthesise, synthesise_rows
from torchdenoise.kernels.cpu.support.groups import add_corner, spread_corners
from torchdenoise.kernels.cpu.support.runtime import Floats, Ints, inlined, kernel
from torchdenoise.kernels.cpu.support.simd import (
    WIDTH,
    Lanes,
    broadcast,
    exp2,
    lane_numbers,
    load,
    minimum,
    splat,
    store,
    total,
    where,
)

#: The width of the sigmoid through which a hard threshold learns, as a share of the threshold.
STEP_WIDTH = 0.1
_LOG2_E = math.log2(math.e)
# The planes of `rows` and of `stacks`. Those of `rows` that collect results are left at zero.
_NOISY, _PILOT, _GRADIENT, _GAINS = range(4)


class Groups(NamedTuple):
    #: (groups, k), counted from the image's place `origin`.
    places: Ints
    counts: Ints
    levels: Floats
    origin: int
    wiener: bool
    #: The transform, its inverse under the window, and the adjoint of each.
    matrices: Floats
    #: The window along one side.
    profile: Floats


@inlined
def _gain(stacks: Floats, row: int, level: Lanes, wiener: bool) -> Lanes:
    if wiener:
        energy = load(stacks, (_PILOT, row, 0)) * load(stacks, (_PILOT, row, 0))
        gain = energy / (energy + level)
    else:
        gain = where(abs(load(stacks, (_NOISY, row, 0))) > level, 1, 0)
    return where(lane_numbers() < 1, 1, gain) if row == 0 else gain


@kernel
def shrink(
    noisy: Floats, pilot: Floats, sums: Floats, totals: Floats, groups: Groups, rows: Floats, stacks: Floats
) -> None:
    places, counts, levels, origin, wiener, matrices, profile = groups
    pitch, length, forward, backward = noisy.shape[1], sums.size - noisy.shape[1], matrices[0], matrices[1]
    analyse_rows(noisy, origin, length, forward, rows[_NOISY])
    if wiener:
        analyse_rows(pilot, origin, length, forward, rows[_PILOT])
    for group in range(len(places)):
        members, count = places[group], counts[group]
        analyse(rows[_NOISY], pitch, members, count, forward, stacks[_NOISY])
        if wiener:
            analyse(rows[_PILOT], pitch, members, count, forward, stacks[_PILOT])
        level, squares = splat(levels[group]), splat(0)
        for row in range(count * WIDTH):
            gain = _gain(stacks, row, level, wiener)
            squares += gain * gain
            store(stacks, (_NOISY, row, 0), gain * load(stacks, (_NOISY, row, 0)))
        weight = np.float32(1) / total(squares)
        synthesise(stacks[_NOISY], count, backward, weight, rows[-1], pitch, members)
        for member in range(count):
            add_corner(totals, members[member], weight)
    synthesise_rows(rows[-1], length, backward, sums)
    spread_corners(totals, profile)


@kernel
def shrink_backward(
    to_sums: Floats,
    to_totals: Floats,
    noisy: Floats,
    pilot: Floats,
    to_noisy: Floats,
    to_pilot: Floats,
    to_levels: Floats,
    groups: Groups,
    rows: Floats,
    stacks: Floats,
) -> None:
    places, counts, levels, origin, wiener, matrices, profile = groups
    pitch, length = noisy.shape[1], to_noisy.size - noisy.shape[1]
    forward, forward_adjoint, backward_adjoint = matrices[0], matrices[2], matrices[3]
    analyse_rows(noisy, origin, length, forward, rows[_NOISY])
    analyse_rows(to_sums, origin, length, backward_adjoint, rows[_GRADIENT])
    if wiener:
        analyse_rows(pilot, origin, length, forward, rows[_PILOT])
    for group in range(len(places)):
        members, count = places[group], counts[group]
        analyse(rows[_NOISY], pitch, members, count, forward, stacks[_NOISY])
        if wiener:
            analyse(rows[_PILOT], pitch, members, count, forward, stacks[_PILOT])
        analyse(rows[_GRADIENT], pitch, members, count, backward_adjoint, stacks[_GRADIENT])
        level, squares, to_weight = splat(levels[group]), splat(0), splat(0)
        for row in range(count * WIDTH):
            gain = _gain(stacks, row, level, wiener)
            store(stacks, (_GAINS, row, 0), gain)
            squares += gain * gain
            to_total = load(to_totals, (row % WIDTH, origin + members[row // WIDTH]))
            to_weight += to_total * load(profile, 0) * broadcast(profile, row % WIDTH)
            to_weight += gain * load(stacks, (_NOISY, row, 0)) * load(stacks, (_GRADIENT, row, 0))
        weight = np.float32(1) / total(squares)
        through_weight = splat(-2 * weight * total(to_weight))
        to_levels[group] = weight * total(_through_gains(stacks, count, level, through_weight, wiener))
        synthesise(stacks[_GRADIENT], count, forward_adjoint, weight, rows[-1], pitch, members)
        if wiener:
            synthesise(stacks[_PILOT], count, forward_adjoint, weight, rows[-2], pitch, members)
    synthesise_rows(rows[-1], length, forward_adjoint, to_noisy)
    if wiener:
        synthesise_rows(rows[-2], length, forward_adjoint, to_pilot)


@inlined
def _through_gains(stacks: Floats, count: int, level: Lanes, through_weight: Lanes, wiener: bool) -> Lanes:
    """Replace the gradient's spectrum by that to the noisy one, and the pilot's by that to it."""
    to_level = splat(0)
    for row in range(count * WIDTH):
        coefficient, gain = load(stacks, (_NOISY, row, 0)), load(stacks, (_GAINS, row, 0))
        gradient = load(stacks, (_GRADIENT, row, 0))
        store(stacks, (_GRADIENT, row, 0), gain * gradient)
        to_gain = coefficient * gradient + through_weight * gain if wiener else coefficient * gradient
        to_gain = where(lane_numbers() < 1, 0, to_gain) if row == 0 else to_gain
        if wiener:
            guide = load(stacks, (_PILOT, row, 0))
            to_gain /= guide * guide + level
            store(stacks, (_PILOT, row, 0), 2 * guide * (1 - gain) * to_gain)
            to_level -= gain * to_gain
        else:
            distance = abs(abs(coefficient) - level) / (STEP_WIDTH * level)
            tail = exp2(-minimum(distance * _LOG2_E, 60))
            to_level -= to_gain * tail / ((1 + tail) * (1 + tail) * STEP_WIDTH * level)
    return to_level
