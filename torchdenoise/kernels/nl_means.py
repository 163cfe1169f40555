"""The twin of NL-means, and its backward. A vector holds eight neighbouring pixels of one shift.

A tile first stores the weights of all its shifts, because they are normalised before they are spread over
their patches. Filter taps arrive as tuples, so each patch size gets its own unrolled kernel.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdenoise import progress
from torchdenoise.kernels.runtime import (
    Floats,
    in_parallel,
    inlined,
    kernel,
    operator,
    own,
    per_thread,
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

#: Weights stay above exp(-this), clear of the subnormal numbers that many CPUs are slow on.
LARGEST_EXPONENT = 40.0
_LOG2_E = math.log2(math.e)
_ROWS, _COLUMNS = 32, 64
# The planes of the work space.
_SUMS, _SCALE, _BEST, _SPREAD, _DOT, _TO_EXCESS, _TO_WEIGHT = range(7)

Taps = tuple[np.float32, ...]


class _Settings(NamedTuple):
    window: int
    taps: Taps
    box: Taps
    centre_share: float
    centre_floor: float


def _settings(
    window: int, taps: list[float], spread: int, centre_share: float, centre_floor: float
) -> _Settings:
    box = (np.float32(1 / spread),) * spread
    return _Settings(window, tuple(map(np.float32, taps)), box, centre_share, centre_floor)


def _work_space(settings: _Settings, height: int, stores: int) -> tuple[Floats, Floats]:
    """Room for `stores` values per shift and patch, and the planes."""
    rows, columns = (
        min(height, _ROWS) + len(settings.box) - 1,
        _COLUMNS + (len(settings.box) + 6) // WIDTH * WIDTH,
    )
    margin = 2 * len(settings.taps)
    planes = scratch(7, rows + margin, (columns + margin) // WIDTH * WIDTH + 2 * WIDTH)
    return scratch(stores * settings.window**2, rows, columns), planes


def _empty_result(
    x: Tensor, expected: Tensor, decay: Tensor, window: int, taps: list[float], spread: int, *rest: float
) -> Tensor:
    return x.new_empty(*x.shape[:2], expected.shape[2] - spread + 1, expected.shape[3] - spread + 1)


@operator(_empty_result)
def nl_means(
    x: Tensor,
    expected: Tensor,
    decay: Tensor,
    window: int,
    taps: list[float],
    spread: int,
    centre_share: float,
    centre_floor: float,
) -> Tensor:
    """`x` has the full margin, and the two maps one of `spread // 2`. The taps are symmetric."""
    settings = _settings(window, taps, spread, centre_share, centre_floor)
    result = _empty_result(x, expected, decay, window, taps, spread)
    height, width = result.shape[2:]
    images, maps = widened(x), widened(torch.cat([expected, decay], 1))
    work_space = per_thread(lambda: _work_space(settings, height, 1))

    def work(job: tuple[int, int]) -> None:
        i, top = job
        band = scratch(x.shape[1], min(_ROWS, height - top), images.shape[-1])
        _average(images[i], maps[i], top, width, settings, band, *work_space())
        result.detach().numpy()[i, :, top : top + _ROWS] = band[..., :width]

    jobs = [(i, top) for i in range(len(images)) for top in range(0, height, _ROWS)]
    for _ in zip(progress.over(jobs), in_parallel(work, jobs), strict=True):
        pass
    return result


def _empty_gradients(grad: Tensor, *arguments: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in arguments[:3])


@operator(_empty_gradients)
def nl_means_backward(
    grad: Tensor,
    x: Tensor,
    expected: Tensor,
    decay: Tensor,
    window: int,
    taps: list[float],
    spread: int,
    centre_share: float,
    centre_floor: float,
) -> tuple[Tensor, Tensor, Tensor]:
    settings = _settings(window, taps, spread, centre_share, centre_floor)
    height, width = grad.shape[2:]
    grads, images, maps = widened(grad), widened(x), widened(torch.cat([expected, decay], 1))
    work_space = per_thread(lambda: _work_space(settings, height, 2))

    def work(job: tuple[int, int]) -> list[Floats]:
        i, top = job
        rows = min(_ROWS, height - top)
        bands = [scratch(a.shape[1], a.shape[2] - height + rows, a.shape[3]) for a in (images, maps)]
        _average_backward(grads[i], images[i], maps[i], top, rows, width, settings, *bands, *work_space())
        return bands

    to_x, to_maps = np.zeros_like(images), np.zeros_like(maps)
    jobs = [(i, top) for i in range(len(images)) for top in range(0, height, _ROWS)]
    for (i, top), bands in zip(jobs, in_parallel(work, jobs), strict=True):
        for whole, band in zip((to_x, to_maps), bands, strict=True):
            whole[i, :, top : top + band.shape[1]] += band
    to_expected, to_decay = torch.from_numpy(to_maps)[..., : expected.shape[3]].chunk(2, 1)
    return own(torch.from_numpy(to_x)[..., : x.shape[3]]), own(to_expected), own(to_decay)


register_backward(nl_means, nl_means_backward)


@inlined
def _across(planes: Floats, plane: int, y: int, x: int, taps: Taps) -> Lanes:
    result = load(planes, (plane, y, x)) * taps[0]
    for i in range(1, len(taps)):
        result += load(planes, (plane, y, x + i)) * taps[i]
    return result


@subroutine
def _sum_squares_down(
    image: Floats, top: int, left: int, dy: int, dx: int, rows: int, columns: int, taps: Taps, planes: Floats
) -> None:
    """The vertical half of the patch distances of one shift, into `planes[_SUMS]`."""
    lag = len(taps) - 1
    for x in range(0, columns + lag, WIDTH):
        for c in range(image.shape[0]):
            state = filter_state(taps)
            for y in range(rows + lag):
                difference = load(image, (c, top + y, left + x)) - load(
                    image, (c, top + y + dy, left + x + dx)
                )
                state = filter_step(state, taps, difference * difference)
                if y >= lag:
                    earlier = load(planes, (_SUMS, y - lag, x)) if c else splat(0)
                    store(planes, (_SUMS, y - lag, x), earlier + state[0])


@subroutine
def _weigh(
    image: Floats,
    maps: Floats,
    top: int,
    left: int,
    rows: int,
    columns: int,
    settings: _Settings,
    weights: Floats,
    planes: Floats,
) -> None:
    """The raw weights of a tile of patches, their largest in `_BEST`, and what normalises them in `_SCALE`."""
    window, reach, per_channel = settings.window, settings.window // 2, splat(1 / image.shape[0])
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            store(planes, (_SCALE, y, x), 0)
            store(planes, (_BEST, y, x), 0)
    for shift in range(window * window):
        if shift == window * window // 2:
            continue
        dy, dx = shift // window - reach, shift % window - reach
        _sum_squares_down(image, top + reach, left + reach, dy, dx, rows, columns, settings.taps, planes)
        for x in range(0, columns, WIDTH):
            for y in range(rows):
                excess = _across(planes, _SUMS, y, x, settings.taps) * per_channel - load(
                    maps, (0, top + y, left + x)
                )
                exponent = maximum(excess, 0) * (load(maps, (1, top + y, left + x)) * -_LOG2_E)
                weight = exp2(maximum(exponent, -LARGEST_EXPONENT * _LOG2_E))
                store(weights, (shift, y, x), weight)
                add_to(planes, (_SCALE, y, x), weight)
                store(planes, (_BEST, y, x), maximum(weight, load(planes, (_BEST, y, x))))
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            weight = load(planes, (_BEST, y, x)) * settings.centre_share + settings.centre_floor
            store(weights, (window * window // 2, y, x), weight)
            store(planes, (_SCALE, y, x), 1 / (load(planes, (_SCALE, y, x)) + weight))


@subroutine
def _spread_down(weights: Floats, shift: int, rows: int, columns: int, box: Taps, planes: Floats) -> None:
    """The vertical half of spreading one shift's normalised weights over their patches, into `_SPREAD`."""
    lag = len(box) - 1
    for x in range(0, columns + lag, WIDTH):
        state = filter_state(box)
        for y in range(rows + lag):
            state = filter_step(state, box, load(weights, (shift, y, x)) * load(planes, (_SCALE, y, x)))
            if y >= lag:
                store(planes, (_SPREAD, y - lag, x), state[0])


@kernel
def _average(
    image: Floats,
    maps: Floats,
    top: int,
    width: int,
    settings: _Settings,
    band: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    window, box, rows = settings.window, settings.box, band.shape[1]
    inset = len(settings.taps) // 2 + len(box) // 2
    for left in range(0, width, _COLUMNS):
        columns = min(_COLUMNS, width - left)
        _weigh(image, maps, top, left, rows + len(box) - 1, columns + len(box) - 1, settings, weights, planes)
        for shift in range(window * window):
            _spread_down(weights, shift, rows, columns, box, planes)
            down, right = top + inset + shift // window, left + inset + shift % window
            for c in range(image.shape[0]):
                for x in range(0, columns, WIDTH):
                    for y in range(rows):
                        add_to(
                            band,
                            (c, y, left + x),
                            _across(planes, _SPREAD, y, x, box) * load(image, (c, down + y, right + x)),
                        )


@subroutine
def _clear(planes: Floats, plane: int) -> None:
    for y in range(planes.shape[1]):
        for x in range(0, planes.shape[2], WIDTH):
            store(planes, (plane, y, x), 0)


@kernel
def _average_backward(
    grad: Floats,
    image: Floats,
    maps: Floats,
    top: int,
    rows: int,
    width: int,
    settings: _Settings,
    to_image: Floats,
    to_maps: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    """Each tile differentiates its own part of the result. A filter's adjoint is itself on zero-padded input."""
    for left in range(0, width, _COLUMNS):
        columns, lag = min(_COLUMNS, width - left), len(settings.box) - 1
        _weigh(image, maps, top, left, rows + lag, columns + lag, settings, weights, planes)
        _through_means(grad, image, top, left, rows, columns, settings, to_image, weights, planes)
        _through_weights(
            image, maps, top, left, rows + lag, columns + lag, settings, to_image, to_maps, weights, planes
        )


@subroutine
def _through_means(
    grad: Floats,
    image: Floats,
    top: int,
    left: int,
    rows: int,
    columns: int,
    settings: _Settings,
    to_image: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    """The gradient to the averaged pixels, and to the normalised weights, which is stored after the raw ones."""
    window, box, lag = settings.window, settings.box, len(settings.box) - 1
    inset = len(settings.taps) // 2 + len(box) // 2
    _clear(planes, _DOT)
    _clear(planes, _TO_WEIGHT)
    for shift in range(window * window):
        _spread_down(weights, shift, rows, columns, box, planes)
        down, right = inset + shift // window, left + inset + shift % window
        for x in range(0, columns, WIDTH):
            for y in range(rows):
                spread, product = _across(planes, _SPREAD, y, x, box), splat(0)
                for c in range(image.shape[0]):
                    incoming = load(grad, (c, top + y, left + x))
                    add_to(to_image, (c, down + y, right + x), spread * incoming)
                    product += incoming * load(image, (c, top + down + y, right + x))
                store(planes, (_TO_WEIGHT, y, x + lag), product)
        for x in range(0, columns + lag, WIDTH):
            state = filter_state(box)
            for y in range(rows + lag):
                state = filter_step(state, box, _across(planes, _TO_WEIGHT, y, x, box))
                store(weights, (window * window + shift, y, x), state[0])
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
    settings: _Settings,
    to_image: Floats,
    to_maps: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    """The gradient through the weights: to the two maps, and through the distances to the image."""
    window, taps, reach, lag = settings.window, settings.taps, settings.window // 2, len(settings.taps) - 1
    shifts, per_channel = window * window, splat(1 / image.shape[0])
    _clear(planes, _TO_EXCESS)
    for shift in range(shifts):
        if shift == shifts // 2:
            continue
        dy, dx = shift // window - reach, shift % window - reach
        _sum_squares_down(image, top + reach, left + reach, dy, dx, rows, columns, taps, planes)
        for x in range(0, columns, WIDTH):
            for y in range(rows):
                weight, best, dot = (
                    load(weights, (shift, y, x)),
                    load(planes, (_BEST, y, x)),
                    load(planes, (_DOT, y, x)),
                )
                # The first shift with the largest weight also answers for the centre's.
                to_centre = (load(weights, (shifts + shifts // 2, y, x)) - dot) * settings.centre_share
                to_weight = load(weights, (shifts + shift, y, x)) - dot + where(weight >= best, to_centre, 0)
                store(planes, (_BEST, y, x), where(weight >= best, np.inf, best))
                to_exponent = to_weight * weight * load(planes, (_SCALE, y, x))
                excess = _across(planes, _SUMS, y, x, taps) * per_channel - load(maps, (0, top + y, left + x))
                to_expected = where(excess > 0, to_exponent * load(maps, (1, top + y, left + x)), 0)
                add_to(to_maps, (0, y, left + x), to_expected)
                add_to(to_maps, (1, y, left + x), -to_exponent * maximum(excess, 0))
                store(planes, (_TO_EXCESS, y, x + lag), -2 * per_channel * to_expected)
        for x in range(0, columns + lag, WIDTH):
            state, here = filter_state(taps), left + reach + x
            for y in range(rows + lag):
                state = filter_step(state, taps, _across(planes, _TO_EXCESS, y, x, taps))
                for c in range(image.shape[0]):
                    difference = load(image, (c, top + reach + y, here)) - load(
                        image, (c, top + reach + y + dy, here + dx)
                    )
                    add_to(to_image, (c, reach + y, here), state[0] * difference)
                    add_to(to_image, (c, reach + y + dy, here + dx), -state[0] * difference)
