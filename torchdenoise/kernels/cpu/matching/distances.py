"""Squared distances from a run of references. A vector holds horizontal shifts of one reference."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdenoise.kernels.cpu.support.runtime import Floats, Ints, inlined, subroutine
from torchdenoise.kernels.cpu.support.simd import where
from torchdenoise.kernels.cpu.support.wide import WIDTH, broadcast, lane_numbers, load, splat, store

#: References along a row that share their strips. Their distances should fit in the L2 cache.
RUN = 32
#: Vertical shifts that are taken together, so that each pixel that is loaded serves them all.
LINES = 6


class Windows(NamedTuple):
    #: Slabs of `height` × `width`, one below another; with half a window on either side, and `LINES` below.
    image: Floats
    height: int
    width: int
    size: int
    window: int
    searched: NDArray[np.bool_]
    own: int
    lefts: Ints
    #: What `strips_of` returns.
    edges: Ints
    spans: Ints


def strips_of(lefts: Ints, size: int) -> tuple[Ints, Ints]:
    """Cut the columns into strips that overlapping patches share: their edges, and each patch's span of them.

    A patch is cut alike whichever neighbours it has, so its rounding does not depend on the region.
    """
    stride = int(np.diff(lefts).max(initial=1))
    edges = np.unique(lefts[:, None] + np.r_[0:size:stride, size:0:-stride])
    return edges, np.searchsorted(edges, lefts[:, None] + [0, size])


@subroutine
def run_distances(
    windows: Windows, top: int, first: int, count: int, strip_sums: Floats, sums: Floats
) -> None:
    """Each row of `sums` gets one reference's tall window, line by line, and then infinity.

    So does a candidate outside its slab. Stores overshoot, and are ordered so that later ones mend that.
    """
    window, reach, height = windows.window, windows.window // 2, windows.height
    here, done = windows.own * height + top, 0
    strips = windows.spans[first, 0], windows.spans[first + count - 1, 1]
    for slab in range(len(windows.searched)):
        if not windows.searched[slab]:
            continue
        start, stop = max(reach - top, 0), min(height - windows.size + reach + 1 - top, window)
        _rule_out(sums, count, done, (slab * window + start) * window)
        for line in range(start, stop, LINES):
            for dx in range((window - 1) // WIDTH * WIDTH, -1, -WIDTH):
                _strip_distances(windows, here, slab * height + top + line - reach, dx, strips, strip_sums)
                _add_strips(windows, first, count, dx, strip_sums, sums, (slab * window + line) * window + dx)
        done = (slab * window + stop) * window
    _rule_out(sums, count, done, sums.shape[1] - WIDTH)


@subroutine
def _rule_out(sums: Floats, count: int, start: int, stop: int) -> None:
    for i in range(count):
        for place in range(start, stop, WIDTH):
            store(sums, (i, place), np.inf)


@inlined
def _strip_distances(
    windows: Windows, here: int, there: int, dx: int, strips: tuple[int, int], out: Floats
) -> None:
    image, reach = windows.image, windows.window // 2
    for strip in range(strips[0], strips[1]):
        s0 = s1 = s2 = s3 = s4 = s5 = splat(0)
        for c in range(image.shape[0]):
            for x in range(windows.edges[strip], windows.edges[strip + 1]):
                v0, v1 = load(image, (c, there, x + dx)), load(image, (c, there + 1, x + dx))
                v2, v3 = load(image, (c, there + 2, x + dx)), load(image, (c, there + 3, x + dx))
                v4 = load(image, (c, there + 4, x + dx))
                for y in range(windows.size):
                    pixel = broadcast(image, (c, here + y, x + reach))
                    v5 = load(image, (c, there + y + 5, x + dx))
                    d0, d1, d2 = pixel - v0, pixel - v1, pixel - v2
                    d3, d4, d5 = pixel - v3, pixel - v4, pixel - v5
                    s0, s1, s2 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2
                    s3, s4, s5 = s3 + d3 * d3, s4 + d4 * d4, s5 + d5 * d5
                    v0, v1, v2, v3, v4 = v1, v2, v3, v4, v5
        store(out, (strip, 0, 0), s0)
        store(out, (strip, 1, 0), s1)
        store(out, (strip, 2, 0), s2)
        store(out, (strip, 3, 0), s3)
        store(out, (strip, 4, 0), s4)
        store(out, (strip, 5, 0), s5)


@inlined
def _add_strips(
    windows: Windows, first: int, count: int, dx: int, strip_sums: Floats, sums: Floats, place: int
) -> None:
    window, shift = windows.window, lane_numbers() + (dx - windows.window // 2)
    for i in range(count):
        left = windows.lefts[first + i]
        outside = where(shift < -left, np.inf, where(shift > windows.width - windows.size - left, np.inf, 0))
        s0 = s1 = s2 = s3 = s4 = s5 = outside
        for strip in range(windows.spans[first + i, 0], windows.spans[first + i, 1]):
            s0, s1 = s0 + load(strip_sums, (strip, 0, 0)), s1 + load(strip_sums, (strip, 1, 0))
            s2, s3 = s2 + load(strip_sums, (strip, 2, 0)), s3 + load(strip_sums, (strip, 3, 0))
            s4, s5 = s4 + load(strip_sums, (strip, 4, 0)), s5 + load(strip_sums, (strip, 5, 0))
        store(sums, (i, place), s0)
        store(sums, (i, place + window), s1)
        store(sums, (i, place + 2 * window), s2)
        store(sums, (i, place + 3 * window), s3)
        store(sums, (i, place + 4 * window), s4)
        store(sums, (i, place + 5 * window), s5)
