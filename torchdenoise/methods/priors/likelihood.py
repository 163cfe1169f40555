"""Which of many zero-mean Gaussians explains a patch best, as one matrix product."""

import torch
from torch import Tensor

from torchdenoise.patches.chunking import chunk_elements, joined


def likeliest(patches: Tensor, precisions: Tensor, log_scales: Tensor) -> Tensor:
    """argmax over k of log_scales[k] − ½ zᵀ precisions[k] z, for patches z (N, D). Returns (N,).

    `log_scales` is (K,), or (N, K) if it differs from patch to patch.

    A quadratic form is linear in the products z[i] · z[i + shift], and by symmetry half of the cyclic shifts
    suffice. That halves the arithmetic of whitening each patch under each component.
    """
    length = patches.shape[1]
    shifts = torch.arange(length // 2 + 1, device=patches.device)
    pixels = torch.arange(length, device=patches.device)[:, None]
    once = (shifts == 0) | (2 * shifts == length)
    entries = precisions.flatten(1).index_select(1, (pixels * length + (pixels + shifts) % length).flatten())
    coefficients = entries * torch.where(once, -0.5, -1.0).expand(length, -1).flatten()

    def choose(z: Tensor, offsets: Tensor) -> Tensor:
        shifted = torch.cat([z, z[:, : length // 2]], 1).unfold(1, len(shifts), 1)
        return torch.addmm(offsets, (z[:, :, None] * shifted).flatten(1), coefficients.T).argmax(1)

    longest = max(chunk_elements(patches.device) // coefficients.shape[1], 1)
    offsets = log_scales.expand(len(patches), -1).split(longest)
    return joined(list(map(choose, patches.split(longest), offsets)), 0)


def likeliest_of(
    patches: Tensor, noise: Tensor, log_weights: Tensor, variances: Tensor, axes: Tensor
) -> Tensor:
    """`likeliest`, where component k has the covariance `axes[k] @ diag(variances[k] + noise) @ axes[k].T`.

    If `axes` is smaller than a patch, it is for the first entries, and the others are independent.
    """
    coupled, variances = axes.shape[1], variances + noise
    precisions = (axes / variances[:, None, :coupled]) @ axes.mT
    log_scales = log_weights - variances.log().sum(1) / 2
    if coupled < patches.shape[1]:
        log_scales = torch.addmm(log_scales, patches[:, coupled:].square(), -0.5 / variances[:, coupled:].T)
    return likeliest(patches[:, :coupled], precisions, log_scales)
