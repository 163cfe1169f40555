"""Twins of the softmax sums of the global estimator, sixteen queries at a time.

Both kernels add to `peaks` (Q,) and `sums` (Q, 1 + D): Σ w and Σ w · key, with w = exp(score − peak).
A query's result never depends on its neighbours in the lanes, so work may be cut by the number of threads.
"""

import math
from collections.abc import Iterator
from functools import partial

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
    scratch,
    subroutine,
)
from torchdenoise.kernels.simd import (
    WIDTH,
    Lanes,
    bits,
    broadcast,
    exp2,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
    total,
    where,
)
from torchdenoise.kernels.threads import run_all

_LANES = 2 * WIDTH
_LOG2_E = math.log2(math.e)
# Weights below 2⁻³⁰ of the largest are dropped.
_NEGLIGIBLE = -30.0
_NOTHING = -3e38
_CHUNK_ELEMENTS = 2**20
_Space = tuple[Floats, Floats, Floats, Floats, Ints]
_Job = tuple[Ints, Ints, Ints, _Space]


def _empty_summary(
    queries: Tensor, turns: Tensor, keys: Tensor, bias: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    rows, length = queries.shape
    return queries.new_empty(rows), queries.new_empty(rows, 1 + length), turns.new_empty(rows, count)


@operator(_empty_summary)
def choose_clusters(
    queries: Tensor, turns: Tensor, keys: Tensor, bias: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Choose the `count` best scores, as turn · K + cluster, and sum over the others."""
    peaks, sums, chosen = _empty_summary(queries, turns, keys, bias, count)
    points, table = array(queries), (array(turns), array(keys), array(bias))
    outputs = array(peaks.fill_(_NOTHING)), array(sums.zero_()), array(chosen)

    def work(part: slice) -> None:
        space = _work_space(len(turns) * len(keys), keys.shape[1])
        results = outputs[0][part], outputs[1][part], outputs[2][part]
        _choose(points[part], *table, *results, scratch(_LANES, count), space)

    run_all(work, _shares(len(queries)))
    return peaks, sums, chosen


def _empty_sums(queries: Tensor, *others: object) -> tuple[Tensor, Tensor]:
    return queries.new_empty(len(queries)), queries.new_empty(len(queries), 1 + queries.shape[1])


@operator(_empty_sums)
def weigh_clusters(
    queries: Tensor,
    turns: Tensor,
    patches: Tensor,
    scale: Tensor,
    clusters: Tensor | None,
    turn_of: Tensor | None,
    cluster_size: int,
    centred_channels: int,
) -> tuple[Tensor, Tensor]:
    """Sum over the patches of `clusters` (Q, T), in the turns `turn_of`; without them, over everything.

    Args:
        scale: what brings `patches` (N, D) to the units of the queries.
        centred_channels: into how many parts a patch is cut to remove their means; zero keeps them.
    """
    peaks, sums = _empty_sums(queries)
    points, orders, outputs = (
        array(queries),
        array(turns),
        (array(peaks.fill_(_NOTHING)), array(sums.zero_())),
    )
    count = -(-len(patches) // cluster_size)
    jobs = [
        (*_visitors(part, len(turns), clusters, turn_of, count), _work_space(cluster_size, queries.shape[1]))
        for part in _shares(len(queries))
    ]

    def work(some: Ints, keys: Floats, bias: Floats, known: Floats, job: _Job) -> None:
        visitors, starts, stops, space = job
        _visit(points, orders, keys, bias, visitors, starts[some], stops[some], known, *outputs, space)

    visited = np.flatnonzero(sum(stops - starts for _, starts, stops, _ in jobs))
    for chunk in _keys(patches, visited, cluster_size, scale, centred_channels):
        run_all(partial(work, *chunk, outputs[0].copy()), jobs)
    return peaks, sums


def _shares(rows: int) -> list[slice]:
    step = max(-(-rows // torch.get_num_threads()), 4 * _LANES)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def _work_space(keys: int, length: int) -> _Space:
    """Queries by lane, scores, sums by lane, one value for each lane, and the keys that carry weight."""
    by_lane = scratch(length, _LANES), scratch(keys, _LANES), scratch(1 + length, _LANES), scratch(_LANES)
    return *by_lane, np.empty(keys, np.int64)


def _visitors(
    part: slice, turns: int, clusters: Tensor | None, turn_of: Tensor | None, count: int
) -> tuple[Ints, Ints, Ints]:
    """Codes `query · turns + turn`, and where those of each cluster start and stop."""
    if clusters is None or turn_of is None:
        everyone = np.arange(part.start * turns, part.stop * turns)
        return everyone, np.zeros(count, np.int64), np.full(count, len(everyone))
    codes = torch.arange(part.start, part.stop)[:, None] * turns + turn_of[part]
    ordered, order = clusters[part].flatten().sort(stable=True)
    edges = np.searchsorted(array(ordered), np.arange(count + 1))
    return array(codes.flatten()[order]), edges[:-1], edges[1:]


def _keys(
    patches: Tensor, clusters: Ints, size: int, scale: Tensor, centred_channels: int
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Read clusters a few at a time, as float32 keys (n, size, D) and their biases (n, size)."""
    step = max(_CHUNK_ELEMENTS // (size * patches.shape[1]), 1)
    for some in np.split(clusters, range(step, len(clusters), step)):
        rows = (torch.from_numpy(some)[:, None] * size + torch.arange(size)).flatten()
        keys = patches.detach().index_select(0, rows.clamp_max(len(patches) - 1)).float()
        bias = np.empty(len(keys), np.float32)
        _normalise(array(keys), np.float32(scale), centred_channels, bias)
        bias[array(rows) >= len(patches)] = _NOTHING
        yield some, array(keys).reshape(-1, size, patches.shape[1]), bias.reshape(-1, size)


@kernel
def _normalise(keys: Floats, scale: np.float32, channels: int, bias: Floats) -> None:
    length = keys.shape[1] // max(channels, 1)
    whole = length - length % WIDTH
    for i in range(len(keys)):
        squares, rest = splat(0.0), np.float32(0)
        for start in range(0, keys.shape[1], length):
            sums, mean = splat(0.0), np.float32(0)
            for d in range(start, start + whole, WIDTH):
                sums += load(keys, (i, d))
            for d in range(start + whole, start + length):
                mean += keys[i, d]
            mean = (mean + total(sums)) / np.float32(length) if channels else np.float32(0)
            for d in range(start, start + whole, WIDTH):
                values = (load(keys, (i, d)) - mean) * scale
                store(keys, (i, d), values)
                squares += values * values
            for d in range(start + whole, start + length):
                keys[i, d] = (keys[i, d] - mean) * scale
                rest += keys[i, d] * keys[i, d]
        bias[i] = -(total(squares) + rest) / 2


@kernel
def _visit(
    queries: Floats,
    turns: Ints,
    keys: Floats,
    bias: Floats,
    visitors: Ints,
    starts: Ints,
    stops: Ints,
    known: Floats,
    peaks: Floats,
    sums: Floats,
    space: _Space,
) -> None:
    by_lane, scores, lane_sums, lane_peaks, kept = space
    for cluster in range(len(keys)):
        for first in range(starts[cluster], stops[cluster], _LANES):
            last = min(first + _LANES, stops[cluster]) - 1
            for lane in range(_LANES):
                query, turn = divmod(visitors[min(first + lane, last)], len(turns))
                _fill_lane(queries[query], turns[turn], by_lane, lane)
                lane_peaks[lane] = known[query]
            _score(by_lane, keys[cluster], bias[cluster], scores)
            if _weigh(scores, keys[cluster], lane_peaks, kept, lane_sums):
                for lane in range(last + 1 - first):
                    query, turn = divmod(visitors[first + lane], len(turns))
                    peaks[query] = _merge(
                        lane_sums, lane, lane_peaks[lane], turns[turn], sums[query], peaks[query]
                    )


@kernel
def _choose(
    queries: Floats,
    turns: Ints,
    keys: Floats,
    bias: Floats,
    peaks: Floats,
    sums: Floats,
    chosen: Ints,
    best: Floats,
    space: _Space,
) -> None:
    by_lane, scores, lane_sums, lane_peaks, kept = space
    count = len(keys)
    for first in range(0, len(queries), _LANES):
        lanes = min(_LANES, len(queries) - first)
        for turn in range(len(turns)):
            for lane in range(lanes):
                _fill_lane(queries[first + lane], turns[turn], by_lane, lane)
            _score(by_lane, keys, bias, scores[turn * count : (turn + 1) * count])
        _take_best(scores, chosen[first : first + lanes], best, lane_peaks)
        for lane in range(_LANES):
            lane_peaks[lane] = _NOTHING
        for turn in range(len(turns)):
            _weigh(scores[turn * count : (turn + 1) * count], keys, lane_peaks, kept, lane_sums)
            for lane in range(lanes):
                query = first + lane
                peaks[query] = _merge(
                    lane_sums, lane, lane_peaks[lane], turns[turn], sums[query], peaks[query]
                )


@subroutine
def _fill_lane(query: Floats, turn: Ints, by_lane: Floats, lane: int) -> None:
    for d in range(len(turn)):
        by_lane[d, lane] = query[np.uint64(turn[d])]


@subroutine
def _score(by_lane: Floats, keys: Floats, bias: Floats, scores: Floats) -> None:
    """scores = bias + keys · queries, four keys at a time. The last key stands in for those beyond it."""
    last = len(keys) - 1
    for a in range(0, len(keys), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        a0 = a1 = broadcast(bias, a)
        b0 = b1 = broadcast(bias, b)
        c0 = c1 = broadcast(bias, c)
        d0 = d1 = broadcast(bias, d)
        for i in range(keys.shape[1]):
            low, high = load(by_lane, (i, 0)), load(by_lane, (i, WIDTH))
            a0, a1 = _add_products(a0, a1, low, high, broadcast(keys, (a, i)))
            b0, b1 = _add_products(b0, b1, low, high, broadcast(keys, (b, i)))
            c0, c1 = _add_products(c0, c1, low, high, broadcast(keys, (c, i)))
            d0, d1 = _add_products(d0, d1, low, high, broadcast(keys, (d, i)))
        _store_row(scores, a, a0, a1)
        _store_row(scores, b, b0, b1)
        _store_row(scores, c, c0, c1)
        _store_row(scores, d, d0, d1)


@subroutine
def _weigh(scores: Floats, keys: Floats, peaks: Floats, kept: Ints, sums: Floats) -> int:
    """Raise `peaks`, fill `sums` and overwrite `scores`. Returns how many keys carry weight."""
    peak0, peak1 = load(peaks, 0), load(peaks, WIDTH)
    for k in range(len(keys)):
        peak0, peak1 = maximum(load(scores, (k, 0)), peak0), maximum(load(scores, (k, WIDTH)), peak1)
    store(peaks, 0, peak0)
    store(peaks, WIDTH, peak1)
    count, total0, total1 = 0, splat(0.0), splat(0.0)
    for k in range(len(keys)):
        low, high = (load(scores, (k, 0)) - peak0) * _LOG2_E, (load(scores, (k, WIDTH)) - peak1) * _LOG2_E
        if bits(maximum(low, high) > _NEGLIGIBLE):
            low, high = _weight(low), _weight(high)
            _store_row(scores, count, low, high)
            total0, total1, kept[count] = total0 + low, total1 + high, k
            count += 1
    _store_row(sums, 0, total0, total1)
    last = keys.shape[1] - 1
    for a in range(0, keys.shape[1], 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
        for i in range(count):
            low, high, k = load(scores, (i, 0)), load(scores, (i, WIDTH)), kept[i]
            a0, a1 = _add_products(a0, a1, low, high, broadcast(keys, (k, a)))
            b0, b1 = _add_products(b0, b1, low, high, broadcast(keys, (k, b)))
            c0, c1 = _add_products(c0, c1, low, high, broadcast(keys, (k, c)))
            d0, d1 = _add_products(d0, d1, low, high, broadcast(keys, (k, d)))
        _store_row(sums, 1 + a, a0, a1)
        _store_row(sums, 1 + b, b0, b1)
        _store_row(sums, 1 + c, c0, c1)
        _store_row(sums, 1 + d, d0, d1)
    return count


@subroutine
def _take_best(scores: Floats, chosen: Ints, best: Floats, to_beat: Floats) -> None:
    """Move the best rows of each lane from `scores` to `chosen`, by insertion into the sorted `best`."""
    lanes, count = chosen.shape
    for lane in range(_LANES):
        to_beat[lane] = -np.inf if lane < lanes else np.inf
    for lane in range(lanes):
        for place in range(count):
            best[lane, place], chosen[lane, place] = -np.inf, place
    for row in range(len(scores)):
        winners = bits(load(scores, (row, 0)) > load(to_beat, 0))
        winners |= bits(load(scores, (row, WIDTH)) > load(to_beat, WIDTH)) << WIDTH
        while winners:
            lane, place = lowest_bit(winners), count - 1
            winners &= winners - 1
            value = scores[row, lane]
            while place and best[lane, place - 1] < value:
                best[lane, place], chosen[lane, place] = best[lane, place - 1], chosen[lane, place - 1]
                place -= 1
            best[lane, place], chosen[lane, place] = value, row
            to_beat[lane] = best[lane, count - 1]
    for lane in range(lanes):
        for place in range(count):
            scores[chosen[lane, place], lane] = _NOTHING


@subroutine
def _merge(lane_sums: Floats, lane: int, lane_peak: float, turn: Ints, sums: Floats, peak: float) -> float:
    """Add one lane to a query's sums, turned back. Returns the query's new peak."""
    if lane_sums[0, lane] == 0:
        return peak
    share = np.float32(1)
    if lane_peak > peak:
        fade = np.exp(peak - lane_peak)
        for d in range(len(sums)):
            sums[d] *= fade
    elif lane_peak < peak:
        share = np.exp(lane_peak - peak)
    sums[0] += share * lane_sums[0, lane]
    for d in range(len(turn)):
        sums[np.uint64(1 + turn[d])] += share * lane_sums[1 + d, lane]
    return max(peak, lane_peak)


@inlined
def _add_products(sum0: Lanes, sum1: Lanes, low: Lanes, high: Lanes, factor: Lanes) -> tuple[Lanes, Lanes]:
    return sum0 + low * factor, sum1 + high * factor


@inlined
def _store_row(table: Floats, row: int, low: Lanes, high: Lanes) -> None:
    store(table, (row, 0), low)
    store(table, (row, WIDTH), high)


@inlined
def _weight(exponent: Lanes) -> Lanes:
    return where(exponent > _NEGLIGIBLE, exp2(maximum(exponent, _NEGLIGIBLE)), 0.0)
