"""The gradients of one band. `to` holds those to the rows of the images that it reads."""

import numpy as np

from torchdenoise.kernels.cpu.nl_means.weights import (
    BEST,
    DOT,
    SCALE,
    SPREAD,
    SUMS,
    TO_EXCESS,
    TO_WEIGHT,
    across,
    spread_down,
)
from torchdenoise.kernels.cpu.support.runtime import Floats, kernel, subroutine
from torchdenoise.kernels.cpu.support.simd import (
    WIDTH,
    add_to,
    clear,
    filter_state,
    filter_step,
    load,
    maximum,
    splat,
    sqrt,
    store,
    where,
)
from torchdenoise.kernels.cpu.window_means.weights import (
    COLUMNS,
    Images,
    Settings,
    Tile,
    parts_of,
    sum_squares_down,
    weigh,
)

#: The root of a distance is taken of at least this, so that its derivative is finite.
LEAST_SQUARE = 1e-12


@kernel
def band_backward(
    images: Images,
    settings: Settings,
    top: int,
    width: int,
    grad: Floats,
    to: Images,
    weights: Floats,
    planes: Floats,
) -> None:
    """`weights` has room for the raw weights, and after them for the gradients to the normalised ones."""
    lag = len(settings.box) - 1
    for left in range(0, width, COLUMNS):
        tile = top, left, grad.shape[1] + lag, min(COLUMNS, width - left) + lag
        weigh(images, settings, tile, weights, planes)
        _through_means(images.values, settings, tile, grad, to.values, weights, planes)
        clear(planes[TO_EXCESS])
        for shift in range(len(weights) // 2):
            if shift != settings.itself:
                sum_squares_down(images, settings, tile, shift, planes)
                _through_weights(images, settings, tile, shift, to.maps, weights, planes)
                _through_distances(images, settings, tile, shift, to, planes)


@subroutine
def _through_means(
    values: Floats,
    settings: Settings,
    tile: Tile,
    grad: Floats,
    to_values: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    (top, left, rows, columns), box, lag, shifts = (
        tile,
        settings.box,
        len(settings.box) - 1,
        len(weights) // 2,
    )
    inset = len(settings.taps) // 2 + lag // 2
    clear(planes[DOT])
    clear(planes[TO_WEIGHT])
    for shift in range(shifts):
        spread_down(weights, shift, rows - lag, columns - lag, box, planes)
        image, dy, dx = parts_of(shift, settings.window)
        for x in range(0, columns - lag, WIDTH):
            for y in range(rows - lag):
                weight, product = across(planes, SPREAD, y + lag, x, box), splat(0)
                for c in range(len(grad)):
                    incoming, plane = load(grad, (c, y, left + x)), image * len(grad) + c
                    add_to(to_values, (plane, inset + dy + y, left + inset + dx + x), weight * incoming)
                    product += incoming * load(values, (plane, top + inset + dy + y, left + inset + dx + x))
                store(planes, (TO_WEIGHT, y, x + lag), product)
        # A symmetric filter's adjoint is the same filter on input padded with zeros.
        for x in range(0, columns, WIDTH):
            state = filter_state(box)
            for y in range(rows):
                state = filter_step(state, box, across(planes, TO_WEIGHT, y, x, box))
                store(weights, (shifts + shift, y, x), state[0])
                add_to(
                    planes, (DOT, y, x), state[0] * load(weights, (shift, y, x)) * load(planes, (SCALE, y, x))
                )


@subroutine
def _through_weights(
    images: Images,
    settings: Settings,
    tile: Tile,
    shift: int,
    to_maps: Floats,
    weights: Floats,
    planes: Floats,
) -> None:
    """One shift's gradient to the maps, and into `TO_EXCESS` that to each channel's squared differences."""
    (top, left, rows, columns), maps, lag, shifts = (
        tile,
        images.maps,
        len(settings.taps) - 1,
        len(weights) // 2,
    )
    (_, dy, dx), per_channel = parts_of(shift, settings.window), splat(1 / len(images.reference))
    if not settings.chi_mode:  # Its maps are read at the patch itself.
        dy = dx = settings.window // 2
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            weight, best, dot = (
                load(weights, (shift, y, x)),
                load(planes, (BEST, y, x)),
                load(planes, (DOT, y, x)),
            )
            # The first shift with the largest weight also answers for the patch's own.
            to_own = where(weight >= best, load(weights, (shifts + settings.itself, y, x)) - dot, 0)
            store(planes, (BEST, y, x), where(weight >= best, np.inf, best))
            to_weight = (load(weights, (shifts + shift, y, x)) - dot + to_own) * load(planes, (SCALE, y, x))
            to_exponent, distance = (
                -to_weight * weight,
                across(planes, SUMS, y + lag, x, settings.taps) * per_channel,
            )
            v, u = lag // 2 + dy + y, left + lag // 2 + dx + x
            if settings.chi_mode:
                gain = load(maps, (0, top + v, u))
                to_square = to_exponent * 0.5 * (1 - settings.chi_mode / sqrt(distance * gain))
                to_square = where(distance * gain > LEAST_SQUARE, to_square, 0)
                to_distance = to_square * gain
                add_to(to_maps, (0, v, u), to_square * distance)
            else:
                excess = distance - load(maps, (0, top + v, u))
                to_distance = where(excess > 0, to_exponent * load(maps, (1, top + v, u)), 0)
                add_to(to_maps, (0, v, u), -to_distance)
                add_to(to_maps, (1, v, u), to_exponent * maximum(excess, 0))
            store(planes, (TO_EXCESS, y, x + lag), to_distance * per_channel)


@subroutine
def _through_distances(
    images: Images, settings: Settings, tile: Tile, shift: int, to: Images, planes: Floats
) -> None:
    (top, left, rows, columns), taps, reach = tile, settings.taps, settings.window // 2
    reference, (image, dy, dx) = images.reference, parts_of(shift, settings.window)
    for x in range(0, columns + len(taps) - 1, WIDTH):
        state = filter_state(taps)
        for y in range(rows + len(taps) - 1):
            state = filter_step(state, taps, across(planes, TO_EXCESS, y, x, taps))
            for c in range(len(reference)):
                plane = image * len(reference) + c
                other = load(images.candidates, (plane, top + dy + y, left + dx + x))
                change = 2 * state[0] * (load(reference, (c, top + reach + y, left + reach + x)) - other)
                add_to(to.reference, (c, reach + y, left + reach + x), change)
                add_to(to.candidates, (plane, dy + y, left + dx + x), -change)
