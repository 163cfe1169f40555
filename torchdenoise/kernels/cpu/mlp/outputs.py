"""From the parities of a grid of patches to their windowed sum."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdenoise.kernels.cpu.mlp.inputs import quadrant_offsets
from torchdenoise.kernels.cpu.support.runtime import Floats, array, kernel
from torchdenoise.kernels.operators import operator


@kernel
def mlp_add_patches(
    noise: Floats,
    transposed: NDArray[np.bool_],
    window: Floats,
    offsets: NDArray[np.uint32],
    down: int,
    across: int,
    sums: Floats,
) -> None:
    (rows, columns), quarter = transposed.shape, len(window)
    for n in range(noise.shape[1]):
        row, column = n // columns % rows, n % columns
        order, corner = offsets[int(transposed[row, column])], np.uint64(row * down + column * across)
        for channel in range(sums.shape[1]):
            plane = sums[n // (rows * columns), channel]
            for i in range(quarter):
                k, weight = np.uint64(channel * quarter + i), window[i]
                a, b, c, d = noise[0, n, k], noise[1, n, k], noise[2, n, k], noise[3, n, k]
                a, b, c, d = a + b, a - b, c + d, c - d
                plane[corner + order[i]] += weight * (a + c)
                plane[corner + order[quarter + i]] += weight * (b + d)
                plane[corner + order[2 * quarter + i]] += weight * (a - c)
                plane[corner + order[3 * quarter + i]] += weight * (b - d)


def _empty_sums(noise: Tensor, transposed: Tensor, window: Tensor, stride: int) -> Tensor:
    (rows, columns), size = transposed.shape, window.shape[0]
    planes = noise.shape[1] // (rows * columns), 4 * noise.shape[2] // size**2
    sides = (rows - 1) * stride + size, (columns - 1) * stride + size
    return window.new_empty(*planes, *sides)


@operator(_empty_sums)
def overlap_parities(noise: Tensor, transposed: Tensor, window: Tensor, stride: int) -> Tensor:
    """The sums (B, C, h, w) of a grid of patches under a `window` (p, p) that has the symmetry of a square.

    `noise` (4, B · rows · columns, C · p² / 4) holds their parities. Some are `transposed` (rows, columns).
    """
    sums = _empty_sums(noise, transposed, window, stride).zero_()
    size, width = len(window), sums.shape[3]
    # Halved, as the transform from parities is.
    quadrant = array(window[: size // 2, : size // 2].flatten() / 2)
    grid = quadrant_offsets(size, 1, 0, width), stride * width, stride
    mlp_add_patches(array(noise.float()), array(transposed), quadrant, *grid, sums.flatten(2).numpy())
    return sums
