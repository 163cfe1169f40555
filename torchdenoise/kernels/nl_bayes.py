"""The twin of NL-Bayes' group filter, and its backward. Each lane holds another group.

With the members as rows, the filter is `Y - (Y - m) A⁻¹ diag(noise)`, where `A = S + diag(ridge)`.
"""

import numpy as np
import torch
from torch import Tensor

from torchdenoise.kernels.groups import Band, by_lane, centre, count_patches, gather, scatter, sum_bands
from torchdenoise.kernels.linalg import Matrix, cholesky, get, matrix, multiply, put, solve, transposed
from torchdenoise.kernels.runtime import (
    Floats,
    Ints,
    kernel,
    operator,
    own,
    per_thread,
    register_backward,
    subroutine,
    widened,
)
from torchdenoise.kernels.simd import WIDTH, Lanes, load, maximum, splat, store, where

#: The ridge is at least this many roundings of the covariance's trace, or Cholesky could fail.
ROUNDINGS = 4
_RIDGE_FLOOR = ROUNDINGS * float(np.finfo(np.float32).eps)

Work = tuple[Matrix, ...]


def _empty_sums(noisy: Tensor, *arguments: object) -> tuple[Tensor, Tensor]:
    return noisy.new_empty(noisy.shape), noisy.new_empty(noisy.shape[0], 1, *noisy.shape[2:])


def _work_space(members: int, length: int) -> Work:
    """The noisy group, the pilot group, the covariance, the mean patches, and three more for the backward."""
    group, square = (members, length), (length, length)
    return tuple(matrix(*shape) for shape in (group, group, square, (2, length), group, group, square))


@operator(_empty_sums)
def bayes_filter(
    noisy: Tensor,
    pilot: Tensor,
    noise: Tensor,
    ridge: Tensor,
    flat_below: Tensor,
    indices: Tensor,
    patch_size: int,
    has_pilot: bool,
) -> tuple[Tensor, Tensor]:
    """`noise` and `ridge` are (B, groups, C); `flat_below` is (B, groups, 1)."""
    images = widened(noisy)
    pilots = widened(pilot) if has_pilot else images
    levels, channels = by_lane(torch.cat([noise, ridge, flat_below], 2)), noisy.shape[1]
    work_space = per_thread(lambda: _work_space(indices.shape[2], channels * patch_size**2))

    def work(band: Band) -> None:
        _filter(
            images[band.image], pilots[band.image], has_pilot, levels[band.image], band.groups.start,
            band.places, patch_size, band.sums[:-1], band.sums[-1], band.origin, work_space(),
        )  # fmt: skip

    sums = sum_bands(work, indices, noisy, images.shape[-1], patch_size, channels + 1)
    return own(sums[:, :-1]), own(sums[:, -1:])


def _empty_gradients(grad: Tensor, *arguments: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in arguments[:4])


@operator(_empty_gradients)
def bayes_filter_backward(
    grad: Tensor,
    noisy: Tensor,
    pilot: Tensor,
    noise: Tensor,
    ridge: Tensor,
    flat_below: Tensor,
    indices: Tensor,
    patch_size: int,
    has_pilot: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    grads, images, pilots = widened(grad), widened(noisy), widened(pilot)
    levels, channels = by_lane(torch.cat([noise, ridge, flat_below], 2)), noisy.shape[1]
    level_grads = np.zeros_like(levels)
    work_space = per_thread(lambda: _work_space(indices.shape[2], channels * patch_size**2))

    def work(band: Band) -> None:
        _filter_backward(
            grads[band.image], images[band.image], pilots[band.image], has_pilot, levels[band.image],
            band.groups.start, band.places, patch_size, band.sums[:channels], band.sums[channels:], band.origin,
            level_grads[band.image], work_space(),
        )  # fmt: skip

    to_images = sum_bands(work, indices, noisy, images.shape[-1], patch_size, 2 * channels)
    to_levels = torch.from_numpy(level_grads)[:, :-1, :-WIDTH].transpose(1, 2)
    (to_noisy, to_pilot), (to_noise, to_ridge) = to_images.chunk(2, 1), to_levels.chunk(2, 2)
    return own(to_noisy), own(to_pilot), own(to_noise), own(to_ridge)


register_backward(bayes_filter, bayes_filter_backward)


@subroutine
def _model(
    noisy: Floats,
    pilot: Floats,
    has_pilot: bool,
    levels: Floats,
    group: int,
    places: Ints,
    first: int,
    size: int,
    work: Work,
) -> tuple[Lanes, Lanes]:
    """Centre eight groups and factor their A. Returns 1 in the lanes that are flat, and the ridge's floor.

    `means[0]` becomes the mean patch, and `means[1]` the mean of each of its channels.
    """
    patches, model, factor, means = work[0], work[1], work[2], work[3]
    channels, members, area = noisy.shape[0], places.shape[1], size * size
    length = channels * area
    if has_pilot:
        gather(pilot, places, first, size, model)
        centre(model, members, length, means)
    gather(noisy, places, first, size, patches)
    squares = centre(patches, members, length, means)
    for c in range(channels):
        level = splat(0)
        for i in range(c * area, (c + 1) * area):
            level += get(means, 0, i)
        level /= area
        for i in range(c * area, (c + 1) * area):
            squares += (get(means, 0, i) - level) * (get(means, 0, i) - level) * members
            put(means, 1, i, level)

    samples = model if has_pilot else patches
    multiply(transposed(samples), samples, factor, (length, members, length), 1 / max(members - 1, 1), True)
    trace = splat(0)
    for i in range(length):
        trace += get(factor, i, i)
    floor = trace * _RIDGE_FLOOR
    for i in range(length):
        put(factor, i, i, get(factor, i, i) + maximum(load(levels, (channels + i // area, group)), floor))
    cholesky(factor, length)
    return where(squares < load(levels, (2 * channels, group)) * (members * length), 1, 0), floor


@subroutine
def _copy(source: Matrix, target: Matrix, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            put(target, i, j, get(source, i, j))


@kernel
def _filter(
    noisy: Floats,
    pilot: Floats,
    has_pilot: bool,
    levels: Floats,
    start: int,
    places: Ints,
    size: int,
    sums: Floats,
    counts: Floats,
    origin: int,
    work: Work,
) -> None:
    patches, solved, factor, means = work[0], work[1], work[2], work[3]
    members, area = places.shape[1], size * size
    length = noisy.shape[0] * area
    for first in range(0, len(places), WIDTH):
        flat, _ = _model(noisy, pilot, has_pilot, levels, start + first, places, first, size, work)
        _copy(patches, solved, members, length)
        solve(factor, transposed(solved), length, members)
        for c in range(noisy.shape[0]):
            noise = load(levels, (c, start + first))
            for member in range(members):
                for i in range(c * area, (c + 1) * area):
                    estimate = get(means, 0, i) + get(patches, member, i) - noise * get(solved, member, i)
                    put(solved, member, i, where(flat > 0, get(means, 1, i), estimate))
        scatter(solved, places, first, size, sums, origin)
    count_patches(places, size, counts, origin)


@kernel
def _filter_backward(
    grad: Floats,
    noisy: Floats,
    pilot: Floats,
    has_pilot: bool,
    levels: Floats,
    start: int,
    places: Ints,
    size: int,
    to_noisy: Floats,
    to_pilot: Floats,
    origin: int,
    to_levels: Floats,
    work: Work,
) -> None:
    """With G the estimates' gradient, Z = (Y - m) A⁻¹ and U = G diag(noise) A⁻¹, A's gradient is Uᵀ Z."""
    z, model, factor, means, g, u, to_covariance = work
    channels, members, area = noisy.shape[0], places.shape[1], size * size
    length = channels * area
    for first in range(0, len(places), WIDTH):
        group = start + first
        flat, floor = _model(noisy, pilot, has_pilot, levels, group, places, first, size, work)
        if not has_pilot:
            _copy(z, model, members, length)
        solve(factor, transposed(z), length, members)

        gather(grad, places, first, size, g)
        for c in range(channels):
            noise, whole, to_noise = where(flat > 0, 0, load(levels, (c, group))), splat(0), splat(0)
            for member in range(members):
                for i in range(c * area, (c + 1) * area):
                    whole += get(g, member, i)
                    to_noise -= get(g, member, i) * get(z, member, i)
                    put(u, member, i, noise * get(g, member, i))
            store(to_levels, (c, group), where(flat > 0, 0, to_noise))
            put(means, 1, c, whole / (members * area))
        solve(factor, transposed(u), length, members)
        centre(u, members, length, means)  # The mean patch takes its share of the gradient.
        for c in range(channels):
            for member in range(members):
                for i in range(c * area, (c + 1) * area):
                    put(
                        g, member, i, where(flat > 0, get(means, 1, c), get(g, member, i) - get(u, member, i))
                    )
        scatter(g, places, first, size, to_noisy, origin)

        multiply(transposed(u), z, to_covariance, (length, members, length), 1.0, False)
        for c in range(channels):
            to_ridge = splat(0)
            for i in range(c * area, (c + 1) * area):
                to_ridge += get(to_covariance, i, i)
            store(
                to_levels,
                (channels + c, group),
                where(load(levels, (channels + c, group)) > floor, to_ridge, 0),
            )
        for i in range(length):
            for j in range(i + 1):
                both = get(to_covariance, i, j) + get(to_covariance, j, i)
                put(to_covariance, i, j, both)
                put(to_covariance, j, i, both)
        multiply(model, to_covariance, g, (members, length, length), 1 / max(members - 1, 1), False)
        scatter(g, places, first, size, to_pilot if has_pilot else to_noisy, origin)
