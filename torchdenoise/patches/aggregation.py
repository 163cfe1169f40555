"""Putting patches back: each pixel becomes the weighted mean of its estimates."""

import torch
from torch import Tensor

from torchdenoise.patches.chunking import chunk_elements, spans
from torchdenoise.patches.extraction import pixel_indices


def aggregate_patches(
    patches: Tensor, indices: Tensor, size: tuple[int, int], weights: Tensor | None = None
) -> Tensor:
    """Average overlapping patches into an image (B, C, H, W). A pixel that no patch covers is zero.

    Args:
        patches: (B, ..., C, p, p).
        indices: (B, ...), where they go.
        size: (H, W).
        weights: anything that broadcasts to `patches`, such as a window (p, p) or (B, ..., 1, 1, 1).
    """
    if patches.ndim < 5 or patches.shape[:-3] != indices.shape or patches.shape[-1] != patches.shape[-2]:
        raise ValueError(
            "expected patches (B, ..., C, p, p) and indices (B, ...); "
            f"got {tuple(patches.shape)} and {tuple(indices.shape)}"
        )
    weights = (patches.new_ones(()) if weights is None else weights).expand_as(patches)
    sums = patches.new_zeros(patches.shape[0], patches.shape[-3], *size)
    totals = torch.zeros_like(sums)
    longest = chunk_elements(patches.device) // max(patches[:, :1].numel(), 1)
    for part in spans(patches.shape[1], longest):
        add_patches(sums, patches[:, part] * weights[:, part], indices[:, part])
        add_patches(totals, weights[:, part], indices[:, part])
    return sums / torch.where(totals == 0, 1, totals)


def add_patches(image: Tensor, patches: Tensor, indices: Tensor) -> Tensor:
    """Add patches (B, ..., C, p, p) to a contiguous image, in place. The adjoint of `gather_patches`."""
    values = patches.movedim(-3, 1).flatten(2)
    pixels = pixel_indices(indices, patches.shape[-1], image.shape[-1])
    image.flatten(2).scatter_add_(2, pixels.expand_as(values), values)
    return image


def gaussian_profile(size: int, spread: float, like: Tensor) -> Tensor:
    """One side of a window: a Gaussian (size,) of mean one, whose standard deviation is `spread · size`."""
    distance = torch.arange(size, dtype=like.dtype, device=like.device) - (size - 1) / 2
    profile = torch.exp(-0.5 * (distance / (spread * size)) ** 2)
    return profile / profile.mean()
