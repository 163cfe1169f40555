"""The operators that only a GPU has: the gather and aggregation around PyTorch's own products and solves."""

import torch
from torch import Tensor

from torchdenoise.kernels.operators import gpu_operator


@gpu_operator
def gather_groups(x: Tensor, indices: Tensor, patch_size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each group less its mean patch (B, G, k, C·p²), and the mean and variance of its channels (B, G, C)."""
    per_channel = *indices.shape[:2], x.shape[1]
    centred = x.new_empty(*indices.shape, x.shape[1] * patch_size**2)
    return centred, x.new_empty(per_channel), x.new_empty(per_channel)


@gpu_operator
def add_corrections(
    x: Tensor, indices: Tensor, removed: Tensor, levels: Tensor, flat: Tensor, patch_size: int
) -> tuple[Tensor, Tensor]:
    """For each pixel, the sum of what its patches lose, and their number (B, 1, H, W).

    A group loses `removed` (B, G, k, C·p²), or where it is `flat` (B, G, 1), all but its `levels` (B, G, C).
    """
    return x.new_empty(x.shape), x.new_empty(x.shape[0], 1, *x.shape[2:])


@gpu_operator
def add_and_bound(x: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """`x + change` in float32, and its layer norm with eps = 1 in the dtype of `change`."""
    return x.new_empty(x.shape, dtype=torch.float32), change.new_empty(x.shape)


@gpu_operator
def gate_orbits(raised: Tensor) -> Tensor:
    """SwiGLU of parities (8, N, 2 · units): to the basis of orbits, through the gate, and back."""
    return raised.new_empty(*raised.shape[:2], raised.shape[2] // 2)
