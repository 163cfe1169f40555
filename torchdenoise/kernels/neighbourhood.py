"""The twin of the neighbourhood filters, and its backward. A vector holds eight neighbouring pixels.

Two pixels give each other the same weight, so it is computed once, by the one that comes first, and kept for
`radius` more rows. Images are read as flat planes, in which a neighbour is one offset away.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdenoise.kernels.runtime import (
    Floats,
    Ints,
    array,
    inlined,
    kernel,
    operator,
    pitch,
    register_backward,
    scratch,
    subroutine,
)
from torchdenoise.kernels.simd import (
    WIDTH,
    Lanes,
    add_to,
    broadcast,
    exp2,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where,
)
from torchdenoise.kernels.threads import in_parallel, per_thread
from torchdenoise.kernels.tiling import COLOUR, GREY, Box, Tile, cut

#: Weights stay above exp(-this), clear of the subnormal numbers that many CPUs are slow on.
LARGEST_EXPONENT = 40.0
_LOG2_E = math.log2(math.e)
_SMALLEST_WEIGHT = 1.01 * math.exp(-LARGEST_EXPONENT)
_ROWS, _COLUMNS = 128, 256
# Keeps 0 / 0 out of the unused columns.
_TINY = 1e-25


class _Layout(NamedTuple):
    """Where a tile lies in its planes, and the half of the disc that comes after a pixel."""

    radius: int
    left: int
    stride: int
    down: Ints
    across: Ints
    offsets: Ints
    #: For each row of the ring and each shift, where the opposite neighbour left its weight.
    earlier: Ints
    log2_weights: Floats


@lru_cache(maxsize=16)
def _layout(width: int, radius: int, falloff: float) -> _Layout:
    window = 2 * radius + 1
    down, across = np.indices((window, window)).reshape(2, -1)[:, window**2 // 2 + 1 :] - radius
    inside = down**2 + across**2 <= radius**2
    down, across, left = down[inside], across[inside], -(-radius // WIDTH) * WIDTH
    log2_weights = ((down**2 + across**2) * (-_LOG2_E * falloff)).astype(np.float32)
    stride = pitch(left + width + radius)
    slots = (np.arange(radius + 1)[:, None] - down) % (radius + 1)
    earlier = (slots * len(down) + np.arange(len(down))) * stride - across
    return _Layout(radius, left, stride, down, across, down * stride + across, earlier, log2_weights)


def _planes(images: Floats, tile: Tile, layout: _Layout) -> Floats:
    """Room for this tile of one of `images`, with its margin, and a spare row for reads past the last one."""
    return scratch(images.shape[1], (tile.box()[2] + 2 * layout.radius + 1) * layout.stride)


def _work_space(inputs: tuple[Floats, ...], tile: Tile, layout: _Layout) -> tuple[Floats, Floats, Floats]:
    """Planes for the image, the guide and the spread. One spread for a whole image stays one value."""
    image, guide, spread = inputs
    planes = _planes(image, tile, layout)
    return (
        planes,
        planes if guide is image else _planes(guide, tile, layout),
        scratch(1, 1) if spread[0].size == 1 else _planes(spread, tile, layout),
    )


def _inputs(x: Tensor, guide: Tensor, spread: Tensor) -> tuple[Floats, Floats, Floats]:
    images = array(x)
    return images, images if guide is x else array(guide), array(spread)


def _filter(result: Tensor, x: Tensor, guide: Tensor, spread: Tensor, falloff: Tensor, radius: int) -> Tensor:
    """Fill `result` with the means, and a further channel, if it has one, with what normalised them."""
    inputs, tiles, target = _inputs(x, guide, spread), cut(x, _ROWS, _COLUMNS), array(result)
    layout = _layout(tiles[0].box()[3], radius, falloff.item())
    planes = per_thread(lambda: _work_space(inputs, tiles[0], layout))
    ring = per_thread(lambda: scratch(layout.earlier.size * layout.stride))
    row = per_thread(lambda: scratch(x.shape[1] + 1, layout.stride))

    def work(tile: Tile) -> None:
        box, filled, space = tile.box(), planes(), (ring(), row())
        for i in range(tile.images.start, tile.images.stop):
            _fill(inputs, i, box, layout, filled)
            _average(*filled, box, layout, *space, target[i])

    list(in_parallel(work, tiles))
    return result


@operator(lambda x, *rest: x.new_empty(x.shape))
def neighbourhood_mean(x: Tensor, guide: Tensor, spread: Tensor, falloff: Tensor, radius: int) -> Tensor:
    """The images are mirrored at their borders as they are read. `spread` is (B, 1, 1, 1) or (B, 1, H, W)."""
    return _filter(x.new_empty(x.shape), x, guide, spread, falloff, radius)


@operator(lambda grad, *arguments: tuple(tensor.new_empty(tensor.shape) for tensor in arguments[:4]))
def neighbourhood_mean_backward(
    grad: Tensor, x: Tensor, guide: Tensor, spread: Tensor, falloff: Tensor, radius: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    inputs, tiles = _inputs(x, guide, spread), cut(x, _ROWS, _COLUMNS)
    layout = _layout(tiles[0].box()[3], radius, falloff.item())
    found = x.new_empty(x.shape[0], x.shape[1] + 1, *x.shape[2:])
    means = _filter(found, x, guide, spread, falloff, radius).detach().numpy()
    shares = array(grad) * means[:, -1:]
    planes = per_thread(lambda: _work_space(inputs, tiles[0], layout))

    def differentiate(i: int, tile: Tile) -> tuple[tuple[Floats, ...], float]:
        share, mean = (_planes(values, tile, layout) for values in (shares, means))
        height, width = tile.box()[2:]
        for values, target in ((shares, share), (means, mean)):
            inside = target.reshape(len(target), -1, layout.stride)[:, radius:, layout.left :]
            inside[:, :height, :width] = values[i, :, tile.rows, tile.columns]
        _fill(inputs, i, tile.box(), layout, planes())
        parts = share.copy(), scratch(*planes()[1].shape), scratch(*planes()[2].shape)
        return parts, _average_backward(share, mean, *planes(), height, width, layout, *parts)

    def work(tile: Tile) -> list[tuple[tuple[Floats, ...], float]]:
        return [differentiate(i, tile) for i in range(tile.images.start, tile.images.stop)]

    totals, to_falloff = [np.zeros_like(values) for values in inputs], 0.0
    for tile, images in zip(tiles, in_parallel(work, tiles), strict=True):
        for i, (parts, part_to_falloff) in enumerate(images, tile.images.start):
            for whole, part in zip(totals, parts, strict=True):
                _fold(part, tile.box(), layout, whole[i])
            to_falloff += part_to_falloff
    to_x, to_guide, to_spread = map(torch.from_numpy, totals)
    return to_x, to_guide, to_spread, falloff.new_full(falloff.shape, to_falloff)


register_backward(neighbourhood_mean, neighbourhood_mean_backward)


@inlined
def _mirrored(position: int, size: int) -> int:
    period = max(2 * size - 2, 1)
    return position if 0 <= position < size else min(position % period, -position % period)


@inlined
def _copy(source: Floats, start: int, target: Floats, to: int, count: int) -> None:
    whole = count // WIDTH * WIDTH
    for x in range(0, whole, WIDTH):
        store(target, to + x, load(source, start + x))
    for x in range(whole, count):
        target[to + x] = source[start + x]


@kernel
def _fill(inputs: tuple[Floats, ...], i: int, box: Box, layout: _Layout, planes: tuple[Floats, ...]) -> None:
    """Copy a tile of image `i` of each input into its planes, with a mirrored margin."""
    (top, left, height, width), radius = box, layout.radius
    for k in range(len(inputs)):
        image, target = inputs[k][i], planes[k]
        if target.shape[1] == 1:
            target[0, 0] = image[0, 0, 0]
        elif k == 0 or target.ctypes.data != planes[0].ctypes.data:
            for c in range(len(image)):
                for y in range(height + 2 * radius):
                    source = image[c, _mirrored(top + y - radius, image.shape[1])]
                    start = y * layout.stride + layout.left
                    _copy(source, left, target[c], start, width)
                    for x in range(1, radius + 1):
                        target[c, start - x] = source[_mirrored(left - x, len(source))]
                        target[c, start + width - 1 + x] = source[
                            _mirrored(left + width - 1 + x, len(source))
                        ]


@kernel
def _fold(planes: Floats, box: Box, layout: _Layout, image: Floats) -> None:
    """The adjoint of `_fill`, for one input."""
    (top, left, height, width), radius = box, layout.radius
    if planes.shape[1] == 1:
        image[0, 0, 0] += planes[0, 0]
        return
    for c in range(len(image)):
        for y in range(height + 2 * radius):
            target = image[c, _mirrored(top + y - radius, image.shape[1])]
            for x in range(-radius, width + radius):
                target[_mirrored(left + x, len(target))] += planes[c, y * layout.stride + layout.left + x]


@inlined
def _vectors(layout: _Layout, width: int) -> int:
    """How many vectors reach to the end of a row's margin. One count for all shifts is easy to predict."""
    return (layout.left + width + layout.radius + WIDTH - 1) // WIDTH


@inlined
def _distance(guide: Floats, channels: int, p: int, q: int) -> Lanes:
    difference = load(guide, (0, q)) - load(guide, (0, p))
    squares = difference * difference
    for c in range(1, channels):
        difference = load(guide, (c, q)) - load(guide, (c, p))
        squares += difference * difference
    return squares


@inlined
def _mapped_decay(spread: Floats, p: int, q: int) -> Lanes:
    return 2 / maximum(load(spread, (0, p)) + load(spread, (0, q)), _TINY)


@inlined
def _bounded(exponent: Lanes) -> Lanes:
    return maximum(exponent, -LARGEST_EXPONENT * _LOG2_E)


@inlined
def _weigh_row(
    guide: Floats, channels: int, spread: Floats, y: int, width: int, layout: _Layout, ring: Floats
) -> None:
    """The exponents first, and then their powers: two short chains keep the CPU busier than one long one."""
    shifts, row, vectors = len(layout.down), y * layout.stride, _vectors(layout, width)
    first, slope = y % (layout.radius + 1) * shifts * layout.stride, -_LOG2_E / broadcast(spread, (0, 0))
    for j in range(shifts):
        slot, offset, spatial = (
            first + j * layout.stride,
            layout.offsets[j],
            broadcast(layout.log2_weights, j),
        )
        for k in range(vectors):
            p = row + k * WIDTH
            if spread.shape[1] > 1:
                slope = _mapped_decay(spread, p, p + offset) * -_LOG2_E
            store(
                ring, slot + k * WIDTH, _bounded(_distance(guide, channels, p, p + offset) * slope + spatial)
            )
        for k in range(vectors):
            store(ring, slot + k * WIDTH, exp2(load(ring, slot + k * WIDTH)))


@inlined
def _average_row(
    image: Floats, c: int, count: int, y: int, width: int, layout: _Layout, ring: Floats, means: Floats
) -> None:
    """The means of `count` channels from `c` on, one or three. What normalised them goes in the last row."""
    shifts, stride, slot = len(layout.down), layout.stride, y % (layout.radius + 1)
    earlier = layout.earlier[slot]
    for x in range(layout.left, layout.left + width, WIDTH):
        p, weights, second, third = y * stride + x, splat(1), splat(0), splat(0)
        first = load(image, (c, p))
        if count == 3:
            second, third = load(image, (c + 1, p)), load(image, (c + 2, p))
        for j in range(shifts):
            offset = layout.offsets[j]
            after = load(ring, (slot * shifts + j) * stride + x)
            before = load(ring, earlier[j] + x)
            weights += after + before
            first += after * load(image, (c, p + offset)) + before * load(image, (c, p - offset))
            if count == 3:
                second += after * load(image, (c + 1, p + offset)) + before * load(image, (c + 1, p - offset))
                third += after * load(image, (c + 2, p + offset)) + before * load(image, (c + 2, p - offset))
        scale = 1 / weights
        store(means, (len(image), x), scale)
        store(means, (c, x), first * scale)
        if count == 3:
            store(means, (c + 1, x), second * scale)
            store(means, (c + 2, x), third * scale)


@kernel
def _average(
    image: Floats,
    guide: Floats,
    spread: Floats,
    box: Box,
    layout: _Layout,
    ring: Floats,
    means: Floats,
    result: Floats,
) -> None:
    (top, left, height, width), channels = box, len(image)
    for y in range(height + layout.radius):
        if len(guide) == 1:
            _weigh_row(guide, GREY, spread, y, width, layout, ring)
        elif len(guide) == 3:
            _weigh_row(guide, COLOUR, spread, y, width, layout, ring)
        else:
            _weigh_row(guide, len(guide), spread, y, width, layout, ring)
        if y >= layout.radius:
            for c in range(0, channels - 2, 3):
                _average_row(image, c, COLOUR, y, width, layout, ring, means)
            for c in range(channels - channels % 3, channels):
                _average_row(image, c, GREY, y, width, layout, ring, means)
            for c in range(len(result)):
                _copy(means[c], layout.left, result[c, top + y - layout.radius], left, width)


@subroutine
def _pairs_backward(
    share: Floats,
    mean: Floats,
    image: Floats,
    guide: Floats,
    spread: Floats,
    row: int,
    j: int,
    width: int,
    layout: _Layout,
    to_image: Floats,
    to_guide: Floats,
    to_spread: Floats,
) -> Lanes:
    """Differentiate one row of pairs at shift `j`, and return the sum of the gradients to their exponents."""
    offset, spatial = layout.offsets[j], broadcast(layout.log2_weights, j)
    mapped, decay = spread.shape[1] > 1, 1 / broadcast(spread, (0, 0))
    to_exponents, to_spreads = splat(0), splat(0)
    for k in range(_vectors(layout, width)):
        p, q = row + k * WIDTH, row + k * WIDTH + offset
        if mapped:
            decay = _mapped_decay(spread, p, q)
        scaled = _distance(guide, len(guide), p, q) * decay
        weight, to_weight = exp2(_bounded(scaled * -_LOG2_E + spatial)), splat(0)
        for c in range(len(image)):
            here, there = load(share, (c, p)), load(share, (c, q))
            add_to(to_image, (c, p), weight * there)
            add_to(to_image, (c, q), weight * here)
            to_weight += here * (load(image, (c, q)) - load(mean, (c, p)))
            to_weight += there * (load(image, (c, p)) - load(mean, (c, q)))
        to_exponent = where(weight > _SMALLEST_WEIGHT, to_weight * weight, 0)
        to_exponents += to_exponent
        for c in range(len(guide)):
            pull = (load(guide, (c, q)) - load(guide, (c, p))) * (to_exponent * decay * 2)
            add_to(to_guide, (c, p), pull)
            add_to(to_guide, (c, q), -pull)
        to_pair = to_exponent * decay * minimum(scaled, LARGEST_EXPONENT)
        if mapped:
            add_to(to_spread, (0, p), to_pair * 0.5)
            add_to(to_spread, (0, q), to_pair * 0.5)
        to_spreads += to_pair
    if not mapped:
        to_spread[0, 0] += total(to_spreads)
    return to_exponents


@kernel
def _average_backward(
    share: Floats,
    mean: Floats,
    image: Floats,
    guide: Floats,
    spread: Floats,
    height: int,
    width: int,
    layout: _Layout,
    to_image: Floats,
    to_guide: Floats,
    to_spread: Floats,
) -> float:
    """`share` is the incoming gradient over the sum of weights, and zero outside the tile."""
    inputs, to_falloff = (share, mean, image, guide, spread), 0.0
    for y in range(height + layout.radius):
        for j in range(len(layout.down)):
            found = _pairs_backward(
                *inputs, y * layout.stride, j, width, layout, to_image, to_guide, to_spread
            )
            to_falloff -= total(found) * (layout.down[j] ** 2 + layout.across[j] ** 2)
    return to_falloff
