"""The twins of one level of a separable two-channel filter bank, in polyphase form.

A level of 512×512 takes under a millisecond, so it stays on the calling thread.
"""

import numpy as np
from torch import Tensor

from torchdenoise.kernels.runtime import Floats, array, kernel, operator, scratch, subroutine
from torchdenoise.kernels.simd import WIDTH, broadcast, load, splat, store


def _lag(filters: Tensor, step: int, dilation: int) -> int:
    return (filters.shape[1] // step - 1) * dilation


def _polyphase(filters: Tensor, step: int) -> Floats:
    """(2, step, L / step): every `step`-th tap, for each place to start."""
    return array(filters.view(2, -1, step).mT)


def _empty_bands(
    x: Tensor, filters: Tensor, step: int, dilation: int, margins: list[int]
) -> tuple[Tensor, Tensor]:
    sides = x.shape[2] + sum(margins[2:]), x.shape[3] + sum(margins[:2])
    shape = [side // step - _lag(filters, step, dilation) for side in sides]
    return x.new_empty(*x.shape[:2], *shape), x.new_empty(*x.shape[:2], 3, *shape)


@operator(_empty_bands)
def analyse_bands(
    x: Tensor, filters: Tensor, step: int, dilation: int, margins: list[int]
) -> tuple[Tensor, Tensor]:
    """`margins` (left, right, top, bottom) are mirrored first, with the edge repeated."""
    low, details = _empty_bands(x, filters, step, dilation, margins)
    planes = array(x.flatten(0, 1))
    if any(margins):
        planes = np.pad(planes, [(0, 0), margins[2:], margins[:2]], "symmetric")
    width = planes.shape[2]
    _analyse(
        planes.reshape(len(planes), -1), _polyphase(filters, step), dilation,
        array(low.flatten(0, 1)), array(details.flatten(0, 1)), scratch(width), scratch(width // step),
    )  # fmt: skip
    return low, details


def _empty_image(low: Tensor, details: Tensor, filters: Tensor, step: int, dilation: int) -> Tensor:
    lag = _lag(filters, step, dilation)
    return low.new_empty(*low.shape[:2], *(step * (side - lag) for side in low.shape[2:]))


@operator(_empty_image)
def synthesise_bands(low: Tensor, details: Tensor, filters: Tensor, step: int, dilation: int) -> Tensor:
    x = _empty_image(low, details, filters, step, dilation)
    _synthesise(
        array(low.flatten(2).flatten(0, 1)), array(details.flatten(3).flatten(0, 1)),
        _polyphase(filters, step)[..., ::-1].copy(), dilation,
        array(x.flatten(0, 1)), scratch(2, low.shape[3]), scratch(x.shape[3] // step),
    )  # fmt: skip
    return x


@subroutine
def _correlate(target: Floats, add: bool, source: Floats, start: int, stride: int, taps: Floats) -> None:
    """`target[i]` becomes, or with `add` gains, `Σ taps[k] · source[start + k · stride + i]`."""
    i = 0
    while i + 2 * WIDTH <= len(target):
        left, right = (load(target, i), load(target, i + WIDTH)) if add else (splat(0), splat(0))
        for k in range(len(taps)):
            tap, at = broadcast(taps, k), start + k * stride + i
            left, right = left + tap * load(source, at), right + tap * load(source, at + WIDTH)
        store(target, i, left)
        store(target, i + WIDTH, right)
        i += 2 * WIDTH
    for rest in range(i, len(target)):
        value = target[rest] if add else np.float32(0)
        for k in range(len(taps)):
            value += taps[k] * source[np.uint64(start + k * stride + rest)]
        target[rest] = value


@kernel
def _analyse(
    x: Floats, filters: Floats, dilation: int, low: Floats, details: Floats, line: Floats, picked: Floats
) -> None:
    step, width = filters.shape[1], len(line)
    for plane in range(len(x)):
        for y in range(low.shape[1]):
            for vertical in range(2):
                for phase in range(step):
                    start, stride = (step * y + phase) * width, step * dilation * width
                    _correlate(line, phase > 0, x[plane], start, stride, filters[vertical, phase])
                for phase in range(step):
                    for i in range(len(picked)):
                        picked[i] = line[np.uint64(step * i + phase)]
                    for horizontal in range(2):
                        band = 2 * vertical + horizontal
                        row = details[plane, band - 1, y] if band else low[plane, y]
                        _correlate(row, phase > 0, picked, 0, dilation, filters[horizontal, phase])


@kernel
def _synthesise(
    low: Floats, details: Floats, filters: Floats, dilation: int, x: Floats, lines: Floats, picked: Floats
) -> None:
    step, width = filters.shape[1], lines.shape[1]
    for plane in range(len(x)):
        for y in range(x.shape[1]):
            for band in range(4):
                source, taps = details[plane, band - 1] if band else low[plane], filters[band // 2, y % step]
                _correlate(lines[band % 2], band >= 2, source, y // step * width, dilation * width, taps)
            row = x[plane, y]
            for phase in range(step):
                for horizontal in range(2):
                    _correlate(
                        picked, horizontal > 0, lines[horizontal], 0, dilation, filters[horizontal, phase]
                    )
                for i in range(len(picked)):
                    row[np.uint64(step * i + phase)] = picked[i]
