"""The twin of sliding DCT shrinkage, and its backward. A vector holds eight neighbouring 8×8 blocks.

Work goes down strips of eight blocks. The transform along a row is shared by the eight blocks above one
another that contain the row, so a block costs only the transforms of its columns, with no transposition.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.kernels.runtime import (
    Floats,
    Ints,
    array,
    compact,
    inlined,
    kernel,
    operator,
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
    clear,
    exp2,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from torchdenoise.kernels.team import Team, claimed, fork
from torchdenoise.kernels.threads import run_all
from torchdenoise.kernels.tiling import boxes, locate
from torchdenoise.kernels.windows import read_box, write_box

PATCH_SIZE = WIDTH
RULES = ("hard", "empirical", "wiener")
#: The width of the sigmoid through which a hard threshold learns, as a share of the squared threshold.
STEP_WIDTH = 0.2

_HARD, _EMPIRICAL, _WIENER = range(3)
_HALO, _BAND, _COLUMNS = PATCH_SIZE - 1, 144, 288
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))
_ROOT_8, _LOG2_E = math.sqrt(8), math.log2(math.e)

# The work space is flat, so that its strides are constants. A row of a strip has a vector per frequency.
_ROW = PATCH_SIZE * WIDTH
_STRIP, _BLOCK = (_BAND + 2 * _HALO) * _ROW, PATCH_SIZE * _ROW
_NOISY, _GUIDE, _SUMS, _TOTALS, _TO_NOISY, _TO_GUIDE, _BLOCKS = range(0, 7 * _STRIP, _STRIP)
_OF_NOISY, _OF_GUIDE, _OF_GRAD, _GAINS, _END = range(_BLOCKS, _BLOCKS + 5 * _BLOCK, _BLOCK)

Eight = tuple[Lanes, ...]


class _Settings(NamedTuple):
    rule: int
    guided: bool
    weighted: bool


def _jobs(planes: int, rows: int, columns: int) -> list[tuple[slice, int, int]]:
    """Bands of rows (planes, top, bottom). Small images share a job."""
    bands = -(-rows // _BAND)
    together = max(2**16 // (rows * columns), 1)
    return [
        (slice(first, first + together), rows * band // bands, rows * (band + 1) // bands)
        for first in range(0, planes, together)
        for band in range(bands)
    ]


def _empty_sums(noisy: Tensor, *arguments: object) -> tuple[Tensor, Tensor]:
    shape = (*noisy.shape[:2], noisy.shape[2] - 2 * _HALO, noisy.shape[3] - 2 * _HALO)
    return noisy.new_empty(shape), noisy.new_empty(shape)


@operator(_empty_sums)
def dct_shrink(
    noisy: Tensor, guide: Tensor, level: Tensor, rule: str, guided: bool, weighted: bool
) -> tuple[Tensor, Tensor]:
    """The weighted sums of the blocks' estimates, and of their weights. `guide` counts only if `guided`."""
    sums, totals = _empty_sums(noisy)
    _fill((sums, totals), noisy, guide, level, _Settings(RULES.index(rule), guided, weighted), divided=False)
    return sums, totals


def dct_means(noisy: Tensor, guide: Tensor, level: Tensor, rule: str, guided: bool, weighted: bool) -> Tensor:
    """The quotient of `dct_shrink` on the mirrored images, without the copies that its backward needs."""
    means = noisy.new_empty(noisy.shape)
    _fill((means, means), noisy, guide, level, _Settings(RULES.index(rule), guided, weighted), divided=True)
    return means


def _fill(
    outputs: tuple[Tensor, Tensor],
    noisy: Tensor,
    guide: Tensor,
    level: Tensor,
    settings: _Settings,
    *,
    divided: bool,
) -> None:
    images, channels, height, width = outputs[0].shape
    tiles = boxes(height, width, _BAND, _COLUMNS)
    team = Team(images * channels * len(tiles))
    inputs = (
        array(noisy),
        array(guide),
        compact(level.expand(images, channels, height + _HALO, width + _HALO)),
    )
    planes = team.space(5, int(tiles[0, 2]) + 2 * _HALO, pitch(int(tiles[0, 3]) + 2 * _HALO))
    team.run(
        _shrink, inputs, tiles, settings, divided, (planes, team.space(_END)), tuple(map(array, outputs))
    )


def _empty_gradients(grad_sums: Tensor, grad_totals: Tensor, *arguments: Tensor) -> tuple[Tensor, ...]:
    return tuple(torch.empty_like(tensor, memory_format=torch.contiguous_format) for tensor in arguments[:3])


@operator(_empty_gradients)
def dct_shrink_backward(
    grad_sums: Tensor,
    grad_totals: Tensor,
    noisy: Tensor,
    guide: Tensor,
    level: Tensor,
    rule: str,
    guided: bool,
    weighted: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    height, width = noisy.shape[2:]
    settings = _Settings(RULES.index(rule), guided, weighted)
    grads = [F.pad(grad, (_HALO,) * 4) for grad in (grad_sums, grad_totals)]
    inputs = [t.flatten(0, 1) for t in (noisy, guide, *grads)]
    levels = level.expand(*noisy.shape[:2], height - _HALO, width - _HALO).flatten(0, 1)
    to_noisy, to_guide, to_level = (noisy.new_empty(noisy.shape) for _ in range(3))
    outputs = [t.flatten(0, 1).numpy() for t in (to_noisy, to_guide, to_level)]

    def work(job: tuple[slice, int, int]) -> None:
        planes, top, bottom = job
        first, last = max(top - _HALO, 0), min(bottom, height - _HALO)
        band, band_guide, to_sums, to_totals = (widened(t[planes, first : last + _HALO]) for t in inputs)
        found = scratch(3, *band.shape)
        _shrink_backward(
            to_sums, to_totals, band, band_guide if guided else band, widened(levels[planes, first:last]),
            width - _HALO, settings, found, scratch(_END),
        )  # fmt: skip
        for output, part in zip(outputs, found, strict=True):
            output[planes, top:bottom] = part[:, top - first : bottom - first, :width]

    run_all(work, _jobs(*outputs[0].shape))
    return to_noisy, to_guide, to_level[..., :-_HALO, :-_HALO].sum_to_size(level.shape).contiguous()


register_backward(dct_shrink, dct_shrink_backward, outputs=2)


@inlined
def _odd_half(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Eight:
    """The odd frequencies of the DCT: a symmetric matrix, which so serves both directions."""
    return (
        _C1 * a + _C3 * b + _C5 * c + _C7 * d,
        _C3 * a - _C7 * b - _C1 * c - _C5 * d,
        _C5 * a - _C1 * b + _C7 * c + _C3 * d,
        _C7 * a - _C5 * b + _C3 * c - _C1 * d,
    )


@inlined
def _dct(x: Eight) -> Eight:
    s0, s1, s2, s3 = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    f1, f3, f5, f7 = _odd_half(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    outer, inner, a, b = s0 + s3, s1 + s2, s0 - s3, s1 - s2
    return _C4 * (outer + inner), f1, _C2 * a + _C6 * b, f3, _C4 * (outer - inner), f5, _C6 * a - _C2 * b, f7


@inlined
def _inverse_dct(f: Eight) -> Eight:
    d0, d1, d2, d3 = _odd_half(f[1], f[3], f[5], f[7])
    outer, inner = _C4 * (f[0] + f[4]), _C4 * (f[0] - f[4])
    a, b = _C2 * f[2] + _C6 * f[6], _C6 * f[2] - _C2 * f[6]
    s0, s1, s2, s3 = outer + a, inner + b, inner - b, outer - a
    return s0 + d0, s1 + d1, s2 + d2, s3 + d3, s3 - d3, s2 - d2, s1 - d1, s0 - d0


@inlined
def _read(memory: Floats, at: int, step: int) -> Eight:
    return (
        load(memory, at), load(memory, at + step), load(memory, at + 2 * step), load(memory, at + 3 * step),
        load(memory, at + 4 * step), load(memory, at + 5 * step), load(memory, at + 6 * step),
        load(memory, at + 7 * step),
    )  # fmt: skip


@inlined
def _write(work: Floats, at: int, values: Eight) -> None:
    for i in range(PATCH_SIZE):
        store(work, at + i * WIDTH, values[i])


@subroutine
def _analyse_rows(image: Floats, x: int, work: Floats, strip: int) -> None:
    for y in range(len(image)):
        _write(work, strip + y * _ROW, _dct(_read(image[y], x, 1)))


@subroutine
def _analyse_columns(work: Floats, source: int, block: int) -> None:
    for v in range(PATCH_SIZE):
        _write(work, block + v * _ROW, _dct(_read(work, source + v * WIDTH, _ROW)))


@subroutine
def _add_columns(work: Floats, block: int, weight: Lanes, target: int) -> None:
    for v in range(PATCH_SIZE):
        column = _inverse_dct(_read(work, block + v * _ROW, WIDTH))
        for y in range(PATCH_SIZE):
            add_to(work, target + y * _ROW + v * WIDTH, weight * column[y])


@subroutine
def _add_rows(work: Floats, strip: int, image: Floats, x: int) -> None:
    """Move a finished strip into the image, and leave it at zero."""
    for at in range(strip, strip + len(image) * _ROW, _ROW):
        _write(work, at, _inverse_dct(_read(work, at, WIDTH)))
    # Rows go innermost: a load that overlaps the store just before it would stall.
    for i in range(PATCH_SIZE):
        for y in range(len(image)):
            add_to(image, (y, x + i), load(work, strip + y * _ROW + i * WIDTH))
            store(work, strip + y * _ROW + i * WIDTH, 0)


@inlined
def _gain(energy: Lanes, level: Lanes, rule: int) -> Lanes:
    if rule == _HARD:
        return where(energy > level, 1, 0)
    if rule == _WIENER:
        return energy / (energy + level)
    return 1 - level / maximum(energy, level)


@subroutine
def _filter_block(work: Floats, y: int, level: Lanes, rule: int, guided: bool) -> Lanes:
    """Leave the spectra and the gains of the blocks at row `y`, and return Σ g²."""
    _analyse_columns(work, _NOISY + y * _ROW, _OF_NOISY)
    if guided:
        _analyse_columns(work, _GUIDE + y * _ROW, _OF_GUIDE)
    guide = _OF_GUIDE if guided else _OF_NOISY
    for at in range(0, _BLOCK, WIDTH):
        store(work, _GAINS + at, _gain(load(work, guide + at) * load(work, guide + at), level, rule))
    store(work, _GAINS, 1)
    squares = splat(0)
    for at in range(_GAINS, _GAINS + _BLOCK, _ROW):
        g = _read(work, at, WIDTH)
        squares += (g[0] * g[0] + g[1] * g[1] + g[2] * g[2] + g[3] * g[3]) + (
            g[4] * g[4] + g[5] * g[5] + g[6] * g[6] + g[7] * g[7]
        )
    return squares


@subroutine
def _apply_gains(work: Floats, block: int) -> None:
    for at in range(0, _BLOCK, WIDTH):
        store(work, block + at, load(work, block + at) * load(work, _GAINS + at))


@inlined
def _level(levels: Floats, plane: int, y: int, x: int) -> Lanes:
    # The floor serves the surplus lanes past the end of a row, whose level is zero.
    return maximum(load(levels, (plane, y, x)), 1e-18)


@kernel
def _shrink(
    team: Ints,
    inputs: tuple[Floats, ...],
    tiles: Ints,
    settings: _Settings,
    divided: bool,
    spaces: tuple[Floats, Floats],
    outputs: tuple[Floats, ...],
) -> None:
    """A thread's planes hold a tile of the image, the guide and the levels, and its sums and totals."""
    planes, work = fork(team, spaces)
    (rule, guided, weighted), channels = settings, inputs[0].shape[1]
    missing = _HALO - (inputs[0].shape[2] - outputs[0].shape[2]) // 2  # The margin that is left to mirror.
    for job in claimed(team):
        plane, (top, left, height, width) = locate(job, tiles)
        i, c, rows = plane // channels, plane % channels, height + 2 * _HALO
        for k in range(1 + guided):
            read_box(inputs[k][i, c], (top - missing, left - missing, rows, width + 2 * _HALO), planes[k], 0)
        read_box(inputs[2][i, c], (top, left, height + _HALO, width + _HALO), planes[2], 0)
        clear(planes[3:])
        for x in range(0, width + _HALO, WIDTH):
            _analyse_rows(planes[0, :rows], x, work, _NOISY)
            if guided:
                _analyse_rows(planes[1, :rows], x, work, _GUIDE)
            for y in range(height + _HALO):
                squares = _filter_block(work, y, _level(planes, 2, y, x), rule, guided)
                weight = 1 / squares if weighted else splat(1)
                _apply_gains(work, _OF_NOISY)
                _add_columns(work, _OF_NOISY, weight, _SUMS + y * _ROW)
                for row in range(y, y + PATCH_SIZE):  # A constant row has only its first frequency.
                    add_to(work, _TOTALS + row * _ROW, weight * _ROOT_8)
            _add_rows(work, _SUMS, planes[3, :rows], x)
            _add_rows(work, _TOTALS, planes[4, :rows], x)
        for y in range(_HALO, _HALO + height if divided else 0):
            for x in range(_HALO, _HALO + width, WIDTH):
                store(planes, (3, y, x), load(planes, (3, y, x)) / load(planes, (4, y, x)))
        for k in range(1 if divided else 2):
            write_box(planes[3 + k], _HALO, _HALO, outputs[k][i, c], (top, left, height, width))


@subroutine
def _through_gains(work: Floats, level: Lanes, through_weight: Lanes, rule: int, guided: bool) -> Lanes:
    """Leave the gradient to the guide's spectrum in `_OF_GUIDE`, and return the gradient to the level."""
    guide, to_level, sharpness = _OF_GUIDE if guided else _OF_NOISY, splat(0), 1 / (STEP_WIDTH * level)
    for at in range(WIDTH, _BLOCK, WIDTH):
        value, gain = load(work, guide + at), load(work, _GAINS + at)
        to_gain, energy = load(work, _OF_NOISY + at) * load(work, _OF_GRAD + at), value * value
        if rule == _HARD:
            tail = exp2(-minimum(abs(energy - level) * sharpness * _LOG2_E, 60))
            to_level -= to_gain * tail * sharpness / ((1 + tail) * (1 + tail))
            continue
        to_gain += through_weight * gain
        if rule == _WIENER:
            to_gain /= energy + level
            to_level -= to_gain * gain
        else:
            to_gain = where(energy > level, to_gain / maximum(energy, level), 0)
            to_level -= to_gain
        store(work, _OF_GUIDE + at, 2 * value * (1 - gain) * to_gain)
    store(work, _OF_GUIDE, 0)
    return to_level


@kernel
def _shrink_backward(
    to_sums: Floats,
    to_totals: Floats,
    noisy: Floats,
    guide: Floats,
    levels: Floats,
    columns: int,
    settings: _Settings,
    found: Floats,
    work: Floats,
) -> None:
    """`found` receives the gradients to the noisy image, the guide and the levels."""
    rule, guided, weighted = settings
    for plane in range(len(noisy)):
        for x in range(0, columns, WIDTH):
            _analyse_rows(noisy[plane], x, work, _NOISY)
            _analyse_rows(guide[plane], x, work, _GUIDE)
            _analyse_rows(to_sums[plane], x, work, _SUMS)
            _analyse_rows(to_totals[plane], x, work, _TOTALS)
            for y in range(levels.shape[1]):
                level = _level(levels, plane, y, x)
                squares = _filter_block(work, y, level, rule, guided)
                weight = 1 / squares if weighted else splat(1)
                _analyse_columns(work, _SUMS + y * _ROW, _OF_GRAD)
                to_weight = splat(0)
                if weighted and rule != _HARD:
                    for row in range(y, y + PATCH_SIZE):
                        to_weight += load(work, _TOTALS + row * _ROW) * _ROOT_8
                    for at in range(0, _BLOCK, WIDTH):
                        estimate = load(work, _GAINS + at) * load(work, _OF_NOISY + at)
                        to_weight += estimate * load(work, _OF_GRAD + at)
                to_level = _through_gains(work, level, -2 * weight * to_weight, rule, guided)
                store(found, (2, plane, y, x), weight * to_level)
                _apply_gains(work, _OF_GRAD)
                _add_columns(work, _OF_GRAD, weight, _TO_NOISY + y * _ROW)
                if rule != _HARD:
                    _add_columns(work, _OF_GUIDE, weight, (_TO_GUIDE if guided else _TO_NOISY) + y * _ROW)
            _add_rows(work, _TO_NOISY, found[0, plane], x)
            _add_rows(work, _TO_GUIDE, found[1, plane], x)
