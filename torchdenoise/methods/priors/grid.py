"""Applying an estimator to a regular grid of patches, one band of rows at a time."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core.options import integer
from torchdenoise.patches.chunking import chunk_elements, joined, recomputed, spans
from torchdenoise.patches.extraction import extract_patches
from torchdenoise.patches.padding import mirror_pad

#: Takes flat patches (N, C · p · p) and the extra tensors, and returns (N, any · p · p).
Estimator = Callable[..., Tensor]


def checked_stride(stride: int | None, default: int, patch_size: int) -> int:
    if stride is None:
        return min(default, max(patch_size // 2, 1))
    if integer("stride", stride) > patch_size:
        raise ValueError(f"stride must be at most the patch size, {patch_size}; got {stride}")
    return stride


def average_estimates(
    estimate: Estimator,
    image: Tensor,
    *extra: Tensor,
    patch_size: int,
    stride: int,
    shift: tuple[int, int] = (0, 0),
    window: Tensor | None = None,
) -> Tensor:
    """Estimate the patches of a mirrored image (1, C, H, W), and average them where they overlap.

    `shift` moves the grid up and left by less than `stride`. `window` weighs a patch's rows, and its columns.
    """
    height, width = image.shape[2:]
    margin = max(patch_size // 2 - stride // 2, 0)
    top, left = (margin + step for step in shift)
    overhangs = (patch_size - size - margin for size in (top + height, left + width))
    bottom, right = (margin + max(overhang, overhang % stride) for overhang in overhangs)
    padded = mirror_pad(image, (left, right, top, bottom))

    def overlap(band: Tensor, *extra: Tensor) -> Tensor:
        estimates = estimate(_flat_patches(band, patch_size, stride), *extra)
        if window is not None:
            estimates = (
                estimates.unflatten(1, (-1, patch_size**2)) * window.outer(window).flatten()
            ).flatten(1)
        return F.fold(estimates.T[None], (band.shape[2], band.shape[3]), patch_size, stride=stride)

    for rows in _bands(padded, patch_size, stride):
        part = recomputed(overlap, padded[:, :, rows], *extra)
        if rows.start == 0:
            sums = part.new_zeros(*part.shape[:2], *padded.shape[2:])
        sums[:, :, rows] += part
    profile = image.new_ones(patch_size) if window is None else window
    down, across = (_coverage(size, profile, stride) for size in padded.shape[2:])
    return (sums / (down[:, None] * across))[:, :, top : top + height, left : left + width]


def centre_estimates(estimate: Estimator, image: Tensor, *extra: Tensor, patch_size: int) -> Tensor:
    """Estimate the patch around every pixel of a mirrored image (1, C, H, W), and keep its centre."""
    before, after = patch_size // 2, (patch_size - 1) // 2
    padded = mirror_pad(image, (before, after, before, after))

    def centres(band: Tensor, *extra: Tensor) -> Tensor:
        estimates = estimate(_flat_patches(band, patch_size, 1), *extra)
        pixels = estimates[:, before * (patch_size + 1) :: patch_size**2]
        return pixels.T.unflatten(1, (-1, image.shape[3]))[None].clone()

    return joined(
        [recomputed(centres, padded[:, :, rows], *extra) for rows in _bands(padded, patch_size, 1)], 2
    )


def _flat_patches(band: Tensor, patch_size: int, stride: int) -> Tensor:
    return extract_patches(band, patch_size, stride)[0].flatten(2).flatten(0, 1)


def _bands(padded: Tensor, patch_size: int, stride: int) -> list[slice]:
    rows, columns = ((size - patch_size) // stride + 1 for size in padded.shape[2:])
    longest = chunk_elements(padded.device) // (2 * columns * padded.shape[1] * patch_size**2)
    return [
        slice(part.start * stride, (part.stop - 1) * stride + patch_size) for part in spans(rows, longest)
    ]


def _coverage(size: int, profile: Tensor, stride: int) -> Tensor:
    """The total weight of the patches that hold each position along a side."""
    starts = torch.arange(size, device=profile.device)[:, None] - torch.arange(
        len(profile), device=profile.device
    )
    return (profile * ((starts >= 0) & (starts <= size - len(profile)) & (starts % stride == 0))).sum(1)
