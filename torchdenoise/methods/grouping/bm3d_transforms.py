"""BM3D's fixed transforms, as float64 matrices with one basis vector in each row."""

import math

import torch
from torch import Tensor

# The analysis low-pass filter of the spline wavelet bior1.5, times 128·√2. Its high-pass filter is Haar's.
_BIOR15_LOW = (3, -3, -22, 22, 128, 128, 22, -22, -3, 3)


def bior15_matrix(size: int) -> Tensor:
    """The full periodic decomposition of a power-of-two length, coarsest first, with rows of unit norm."""
    approximation = torch.eye(size, dtype=torch.float64)
    details: list[Tensor] = []
    while len(approximation) > 1:
        details.insert(0, approximation[0::2] - approximation[1::2])
        taps = [tap * approximation.roll(4 - i, 0)[0::2] for i, tap in enumerate(_BIOR15_LOW)]
        approximation = torch.stack(taps).sum(0)
    rows = torch.cat([approximation, *details])
    return rows / rows.norm(dim=1, keepdim=True)


def haar_matrices(group_size: int) -> Tensor:
    """(levels, k, k): entry l transforms the first 2^l members and zeroes the rest. Row 0 is their mean."""
    matrices = torch.zeros(group_size.bit_length(), group_size, group_size, dtype=torch.float64)
    for level, matrix in enumerate(matrices):
        rows = matrix[: 2**level].copy_(torch.eye(2**level, group_size))
        for step in (2**i for i in range(level)):
            a, b = rows[0 :: 2 * step].clone(), rows[step :: 2 * step].clone()
            rows[0 :: 2 * step], rows[step :: 2 * step] = (a + b) / math.sqrt(2), (a - b) / math.sqrt(2)
    return matrices


def kaiser_window(size: int) -> Tensor:
    """(size, size): the aggregation weights, which fade towards a patch's border."""
    profile = torch.kaiser_window(size, periodic=False, beta=2.0, dtype=torch.float64)
    return profile[:, None] * profile
