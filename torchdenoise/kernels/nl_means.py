"""The twin of NL-means, and its backward. A vector holds eight neighbouring patches under one shift.

The image is split into one plane for each position within a cell of stride × stride pixels, so that
neighbouring patches are neighbours in memory. A tile first stores the weights of all its shifts, because they
are normalised before they are spread. Taps arrive as tuples, so each patch size gets its own unrolled kernel.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdenoise import progress
from torchdenoise.kernels.runtime import (
    Floats,
    Ints,
    inlined,
    kernel,
    operator,
    own,
    pitch,
    register_backward,
    scratch,
    subroutine,
    widened,
)
from torchdenoise.kernels.simd import (
    WIDTH,
    Lanes,
    add_to,
    exp2,
    filter_state,
    filter_step,
    load,
    maximum,
    splat,
    store,
    where,
)
from torchdenoise.kernels.threads import in_parallel, per_thread

#: Weights stay above exp(-this), clear of the subnormal numbers that many CPUs are slow on.
LARGEST_EXPONENT = 40.0
_LOG2_E = math.log2(math.e)
_ROWS, _COLUMNS, _SHIFTS_AT_ONCE = 32, 64, 21
# The planes of the work space.
_SUMS, _SCALE, _BEST, _SPREAD, _DOT, _TO_EXCESS, _TO_WEIGHT = range(7)

Taps = tuple[np.float32, ...]


class Layout(NamedTuple):
    """The structure of NL-means, in cells of `stride` × `stride` pixels."""

    window: int
    #: The weight in the distance of each row and column of cells in a patch. They are symmetric.
    taps: list[float]
    #: The side, in cells, of what each patch estimates.
    spread: int
    stride: int
    #: A patch's own weight is `centre_share` times the largest other weight, plus `centre_floor`.
    centre_share: float
    centre_floor: float

    @property
    def overhang(self) -> int:
        """How many pixels the outermost patches reach beyond the result."""
        return (len(self.taps) + self.spread - 2) // 2 * self.stride


class _Plan(NamedTuple):
    taps: Taps
    box: Taps
    #: One entry for each position in a cell. A tuple's length is known when the kernel is compiled.
    phases: tuple[int, ...]
    #: (shifts, phases): where a channel's planes hold the first patch's first cell, shifted.
    starts: Ints
    centre_share: float
    centre_floor: float


def average(x: Tensor, expected: Tensor, decay: Tensor, layout: Layout) -> Tensor:
    """The twin of `methods.averaging.nl_means.nl_means`."""
    rows, columns = (
        (side - layout.window + 1) // layout.stride - len(layout.taps) + 1 for side in x.shape[2:]
    )
    return nl_means(x, torch.cat([expected, decay], 1).expand(-1, -1, rows, columns), *layout)


def _split(x: Tensor, stride: int) -> Floats:
    """(B, C, H, W) as (B, C, stride² · rows, pitch): the planes of a channel lie one under the other."""
    rows, columns = (-(-side // stride) for side in x.shape[2:])
    planes = scratch(*x.shape[:2], stride, stride, rows, pitch(columns + 2 * WIDTH))
    for i, j in np.ndindex(stride, stride):
        phase = x.detach().numpy()[..., i::stride, j::stride]
        planes[:, :, i, j, : phase.shape[2], : phase.shape[3]] = phase
    return planes.reshape(*x.shape[:2], -1, planes.shape[-1])


def _merge(planes: Floats, stride: int, shape: torch.Size) -> Tensor:
    """The inverse of `_split`."""
    x, planes = np.empty(shape, np.float32), planes.reshape(*shape[:2], stride, stride, -1, planes.shape[-1])
    for i, j in np.ndindex(stride, stride):
        phase = x[..., i::stride, j::stride]
        phase[...] = planes[:, :, i, j, : phase.shape[2], : phase.shape[3]]
    return torch.from_numpy(x)


def _starts(layout: Layout, rows: int, length: int) -> Ints:
    """`_Plan.starts`, for planes of `rows` × `length`."""
    cell, phase = np.divmod(np.arange(layout.window)[:, None] + np.arange(layout.stride), layout.stride)
    down, across = (phase * layout.stride * rows + cell) * length, phase * rows * length + cell
    return (down[:, None, :, None] + across[:, None]).reshape(layout.window**2, -1).astype(np.int64)


def _plan(layout: Layout, images: Floats) -> _Plan:
    taps, box = tuple(map(np.float32, layout.taps)), (np.float32(1 / layout.spread),) * layout.spread
    phases = tuple(range(layout.stride**2))
    starts = _starts(layout, images.shape[2] // len(phases), images.shape[3])
    return _Plan(taps, box, phases, starts, layout.centre_share, layout.centre_floor)


def _work_space(layout: Layout, stores: int) -> tuple[Floats, Floats]:
    """Room for `stores` values per shift and patch, and the planes."""
    rows, columns = _ROWS + layout.spread - 1 | 1, _COLUMNS + (layout.spread + WIDTH - 2) // WIDTH * WIDTH
    margin = 2 * len(layout.taps)
    planes = scratch(7, rows + margin, (columns + margin) // WIDTH * WIDTH + 2 * WIDTH)
    return scratch(stores * layout.window**2, rows, columns), planes


def _empty_result(
    x: Tensor, maps: Tensor, window: int, taps: list[float], spread: int, stride: int, *rest: float
) -> Tensor:
    return x.new_empty(*x.shape[:2], *((side - spread + 1) * stride for side in maps.shape[2:]))


@operator(_empty_result)
def nl_means(
    x: Tensor,
    maps: Tensor,
    window: int,
    taps: list[float],
    spread: int,
    stride: int,
    centre_share: float,
    centre_floor: float,
) -> Tensor:
    """`maps` stacks each patch's expected distance and decay."""
    layout = Layout(window, taps, spread, stride, centre_share, centre_floor)
    images, levels = _split(x, stride), widened(maps)
    height, width = (side - spread + 1 for side in maps.shape[2:])
    result = scratch(len(images), x.shape[1] * stride**2, height, width + 4 * WIDTH)
    plan, work_space = _plan(layout, images), per_thread(lambda: _work_space(layout, 1))

    def work(job: tuple[int, int]) -> None:
        i, top = job
        _average(images[i], levels[i], top, min(_ROWS, height - top), width, plan, result[i], *work_space())

    jobs = [(i, top) for i in range(len(images)) for top in range(0, height, _ROWS)]
    for _ in zip(progress.over(jobs), in_parallel(work, jobs), strict=True):
        pass
    return _merge(result, stride, torch.Size([*x.shape[:2], height * stride, width * stride]))


def _empty_gradients(grad: Tensor, x: Tensor, maps: Tensor, *rest: object) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), maps.new_empty(maps.shape)


@operator(_empty_gradients)
def nl_means_backward(
    grad: Tensor,
    x: Tensor,
    maps: Tensor,
    window: int,
    taps: list[float],
    spread: int,
    stride: int,
    centre_share: float,
    centre_floor: float,
) -> tuple[Tensor, Tensor]:
    layout = Layout(window, taps, spread, stride, centre_share, centre_floor)
    grads, images, levels = _split(grad, stride), _split(x, stride), widened(maps)
    grads = grads.reshape(len(grads), -1, grad.shape[2] // stride, grads.shape[3])
    height, width = (side // stride for side in grad.shape[2:])
    plan, work_space = _plan(layout, images), per_thread(lambda: _work_space(layout, 2))
    to_x = np.zeros_like(images).reshape(len(images), x.shape[1] * stride**2, -1, images.shape[3])
    to_maps = np.zeros_like(levels)

    def work(job: tuple[int, int]) -> list[Floats]:
        i, top = job
        rows = min(_ROWS, height - top)
        bands = [scratch(a.shape[1], a.shape[2] - height + rows, a.shape[3]) for a in (to_x, to_maps)]
        to_image = bands[0].reshape(x.shape[1], -1, images.shape[3]), _starts(layout, *bands[0].shape[1:])
        _average_backward(
            grads[i], images[i], levels[i], top, rows, width, plan, *to_image, bands[1], *work_space()
        )
        return bands

    jobs = [(i, top) for i in range(len(images)) for top in range(0, height, _ROWS)]
    for (i, top), bands in zip(jobs, in_parallel(work, jobs), strict=True):
        for whole, band in zip((to_x, to_maps), bands, strict=True):
            whole[i, :, top : top + band.shape[1]] += band
    return _merge(to_x, stride, x.shape), own(torch.from_numpy(to_maps)[..., : maps.shape[3]])


register_backward(nl_means, nl_means_backward)


@inlined
def _across(planes: Floats, plane: int, y: int, x: int, taps: Taps) -> Lanes:
    result = load(planes, (plane, y, x)) * taps[0]
    for i in range(1, len(taps)):
        result += load(planes, (plane, y, x + i)) * taps[i]
    return result


@inlined
def _difference(image: Floats, c: int, y: int, x: int, starts: Ints, shift: int, phase: int) -> Lanes:
    here, there = starts[np.uint64(len(starts) // 2), phase], starts[np.uint64(shift), phase]
    return load(image, (c, y, x + here)) - load(image, (c, y, x + there))


@subroutine
def _sum_squares_down(
    image: Floats, top: int, left: int, rows: int, columns: int, shift: int, plan: _Plan, planes: Floats
) -> None:
    """The vertical half of one shift's patch distances, into `_SUMS` after `len(taps) - 1` unused rows."""
    lag = len(plan.taps) - 1
    for c in range(image.shape[0]):
        for x in range(0, columns + lag, WIDTH):
            state = filter_state(plan.taps)
            for y in range(rows + lag):
                squares = splat(0)
                for phase in range(len(plan.phases)):
                    difference = _difference(image, c, top + y, left + x, plan.starts, shift, phase)
                    squares += difference * difference
                state = filter_step(state, plan.taps, squares)
                store(planes, (_SUMS, y, x), state[0] + load(planes, (_SUMS, y, x)) if c else state[0])


@subroutine
def _weigh(
    image: Floats,
    maps: Floats,
    top: int,
    left: int,
    rows: int,
    columns: int,
    plan: _Plan,
    weights: Floats,
    planes: Floats,
) -> None:
    """A tile's raw weights, their largest in `_BEST`, and what normalises them in `_SCALE`."""
    shifts, lag, per_value = len(plan.starts), len(plan.taps) - 1, splat(1 / (len(image) * len(plan.phases)))
    _clear(planes, _SCALE)
    _clear(planes, _BEST)
    for shift in range(shifts):
        if shift == shifts // 2:
            continue
        _sum_squares_down(image, top, left, rows, columns, shift, plan, planes)
        for y in range(rows):
            for x in range(0, columns, WIDTH):
                excess = _across(planes, _SUMS, y + lag, x, plan.taps) * per_value - load(
                    maps, (0, top + y, left + x)
                )
                exponent = maximum(excess, 0) * (load(maps, (1, top + y, left + x)) * -_LOG2_E)
                weight = exp2(maximum(exponent, -LARGEST_EXPONENT * _LOG2_E))
                store(weights, (shift, y, x), weight)
                add_to(planes, (_SCALE, y, x), weight)
                store(planes, (_BEST, y, x), maximum(weight, load(planes, (_BEST, y, x))))
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            weight = load(planes, (_BEST, y, x)) * plan.centre_share + plan.centre_floor
            store(weights, (shifts // 2, y, x), weight)
            store(planes, (_SCALE, y, x), 1 / (load(planes, (_SCALE, y, x)) + weight))


@subroutine
def _spread_down(weights: Floats, shift: int, rows: int, columns: int, box: Taps, planes: Floats) -> None:
    """The vertical half of spreading one shift's weights, into `_SPREAD` after `len(box) - 1` unused rows."""
    for x in range(0, columns + len(box) - 1, WIDTH):
        state = filter_state(box)
        for y in range(rows + len(box) - 1):
            state = filter_step(state, box, load(weights, (shift, y, x)) * load(planes, (_SCALE, y, x)))
            store(planes, (_SPREAD, y, x), state[0])


@subroutine
def _add_shifts(
    image: Floats,
    corner: int,
    first: int,
    last: int,
    columns: int,
    starts: Ints,
    weights: Floats,
    y: int,
    result: Floats,
    place: int,
) -> None:
    """Add to one row of every plane its pixels under the shifts `first`..`last - 1`, summed in registers."""
    phases = starts.shape[1]
    for plane in range(len(result)):
        c, phase = plane // phases, plane % phases
        for x in range(0, columns, 4 * WIDTH):
            s0 = s1 = s2 = s3 = splat(0)
            for shift in range(first, last):
                at = corner + x + starts[np.uint64(shift), np.uint64(phase)]
                s0 += load(weights, (shift, y, x)) * load(image, (c, 0, at))
                s1 += load(weights, (shift, y, x + WIDTH)) * load(image, (c, 0, at + WIDTH))
                s2 += load(weights, (shift, y, x + 2 * WIDTH)) * load(image, (c, 0, at + 2 * WIDTH))
                s3 += load(weights, (shift, y, x + 3 * WIDTH)) * load(image, (c, 0, at + 3 * WIDTH))
            add_to(result, (plane, 0, place + x), s0)
            add_to(result, (plane, 0, place + x + WIDTH), s1)
            add_to(result, (plane, 0, place + x + 2 * WIDTH), s2)
            add_to(result, (plane, 0, place + x + 3 * WIDTH), s3)


@kernel
def _average(
    image: Floats,
    maps: Floats,
    top: int,
    rows: int,
    width: int,
    plan: _Plan,
    result: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    shifts, lag = len(plan.starts), len(plan.box) - 1
    inset = (len(plan.taps) - 1 + lag) // 2
    for left in range(0, width, _COLUMNS):
        columns = min(_COLUMNS, width - left)
        _weigh(image, maps, top, left, rows + lag, columns + lag, plan, weights, planes)
        for first in range(0, shifts, _SHIFTS_AT_ONCE):
            last = min(first + _SHIFTS_AT_ONCE, shifts)
            for shift in range(first, last):
                _spread_down(weights, shift, rows, columns, plan.box, planes)
                for x in range(0, columns, WIDTH):
                    for y in range(rows):
                        store(weights, (shift, y, x), _across(planes, _SPREAD, y + lag, x, plan.box))
            for y in range(rows):
                corner, place = (
                    (top + y + inset) * image.shape[2] + left + inset,
                    (top + y) * result.shape[2] + left,
                )
                _add_shifts(image, corner, first, last, columns, plan.starts, weights, y, result, place)


@subroutine
def _clear(planes: Floats, plane: int) -> None:
    for i in range(0, planes.shape[1] * planes.shape[2], WIDTH):
        store(planes, (plane, 0, i), 0)


@kernel
def _average_backward(
    grad: Floats,
    image: Floats,
    maps: Floats,
    top: int,
    rows: int,
    width: int,
    plan: _Plan,
    to_image: Floats,
    targets: Ints,
    to_maps: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    """Each tile differentiates its own part of the result. `targets` is `plan.starts` for `to_image`."""
    for left in range(0, width, _COLUMNS):
        columns, lag = min(_COLUMNS, width - left), len(plan.box) - 1
        _weigh(image, maps, top, left, rows + lag, columns + lag, plan, weights, planes)
        _through_means(grad, image, top, left, rows, columns, plan, to_image, targets, weights, planes)
        _through_weights(
            image,
            maps,
            top,
            left,
            rows + lag,
            columns + lag,
            plan,
            to_image,
            targets,
            to_maps,
            weights,
            planes,
        )


@subroutine
def _through_means(
    grad: Floats,
    image: Floats,
    top: int,
    left: int,
    rows: int,
    columns: int,
    plan: _Plan,
    to_image: Floats,
    targets: Ints,
    weights: Floats,
    planes: Floats,
) -> None:
    """The gradient to the averaged pixels, and to the normalised weights (stored after the raw ones)."""
    shifts, box, lag, phases = len(plan.starts), plan.box, len(plan.box) - 1, len(plan.phases)
    inset = (len(plan.taps) - 1 + lag) // 2
    _clear(planes, _DOT)
    _clear(planes, _TO_WEIGHT)
    for shift in range(shifts):
        _spread_down(weights, shift, rows, columns, box, planes)
        for x in range(0, columns, WIDTH):
            for y in range(rows):
                weight, product, at = _across(planes, _SPREAD, y + lag, x, box), splat(0), left + x + inset
                for c in range(image.shape[0]):
                    for phase in range(phases):
                        incoming = load(grad, (c * phases + phase, top + y, left + x))
                        add_to(to_image, (c, y + inset, at + targets[shift, phase]), weight * incoming)
                        product += incoming * load(
                            image, (c, top + y + inset, at + plan.starts[shift, phase])
                        )
                store(planes, (_TO_WEIGHT, y, x + lag), product)
        # A symmetric filter's adjoint is the same filter on input padded with zeros.
        for x in range(0, columns + lag, WIDTH):
            state = filter_state(box)
            for y in range(rows + lag):
                state = filter_step(state, box, _across(planes, _TO_WEIGHT, y, x, box))
                store(weights, (shifts + shift, y, x), state[0])
                add_to(
                    planes,
                    (_DOT, y, x),
                    state[0] * load(weights, (shift, y, x)) * load(planes, (_SCALE, y, x)),
                )


@subroutine
def _through_weights(
    image: Floats,
    maps: Floats,
    top: int,
    left: int,
    rows: int,
    columns: int,
    plan: _Plan,
    to_image: Floats,
    targets: Ints,
    to_maps: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    """The gradient through the weights: to the two maps, and through the distances to the image."""
    shifts, taps, lag = len(plan.starts), plan.taps, len(plan.taps) - 1
    per_value = splat(1 / (len(image) * len(plan.phases)))
    _clear(planes, _TO_EXCESS)
    for shift in range(shifts):
        if shift == shifts // 2:
            continue
        _sum_squares_down(image, top, left, rows, columns, shift, plan, planes)
        for y in range(rows):
            for x in range(0, columns, WIDTH):
                weight, best, dot = (
                    load(weights, (shift, y, x)),
                    load(planes, (_BEST, y, x)),
                    load(planes, (_DOT, y, x)),
                )
                # The first shift with the largest weight also answers for the centre's.
                to_centre = (load(weights, (shifts + shifts // 2, y, x)) - dot) * plan.centre_share
                to_weight = load(weights, (shifts + shift, y, x)) - dot + where(weight >= best, to_centre, 0)
                store(planes, (_BEST, y, x), where(weight >= best, np.inf, best))
                to_exponent = to_weight * weight * load(planes, (_SCALE, y, x))
                excess = _across(planes, _SUMS, y + lag, x, taps) * per_value - load(
                    maps, (0, top + y, left + x)
                )
                to_expected = where(excess > 0, to_exponent * load(maps, (1, top + y, left + x)), 0)
                add_to(to_maps, (0, y, left + x), to_expected)
                add_to(to_maps, (1, y, left + x), -to_exponent * maximum(excess, 0))
                store(planes, (_TO_EXCESS, y, x + lag), -2 * per_value * to_expected)
        for x in range(0, columns + lag, WIDTH):
            state = filter_state(taps)
            for y in range(rows + lag):
                state = filter_step(state, taps, _across(planes, _TO_EXCESS, y, x, taps))
                for c in range(image.shape[0]):
                    for phase in range(len(plan.phases)):
                        change = state[0] * _difference(
                            image, c, top + y, left + x, plan.starts, shift, phase
                        )
                        add_to(to_image, (c, y, left + x + targets[shifts // 2, phase]), change)
                        add_to(to_image, (c, y, left + x + targets[shift, phase]), -change)
