"""The Wiener filter of a group under its own Gaussian model, formula (4.7) of Colom et al. (2014)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdenoise.kernels import nl_bayes as twin
from torchdenoise.kernels.backend import use_twin
from torchdenoise.patches.groups import Sums, filter_groups


def bayes_filter(
    noisy: Tensor, pilot: Tensor, noise: Tensor, ridge: Tensor, flat_below: Tensor
) -> tuple[Tensor, Tensor]:
    """x̂ = y − noise · (S + ridge)⁻¹ (y − m), with m the mean of `noisy` and S the covariance of `pilot`.

    A group whose variance is under `flat_below` becomes one constant for each channel.

    Args:
        noisy, pilot: groups (B, G, k, C, p, p).
        noise, ridge: variances (B, G, C).
        flat_below: (B, G, 1).
    """
    members, area = noisy.shape[2], noisy.shape[-1] ** 2
    y, x = noisy.flatten(3), pilot.flatten(3)
    x = x - x.mean(2, keepdim=True)
    covariance = x.mT @ x / max(members - 1, 1)
    trace = covariance.detach().diagonal(0, -2, -1).sum(-1, keepdim=True)
    ridge = torch.maximum(ridge, twin.ROUNDINGS * torch.finfo(y.dtype).eps * trace)
    factor, _ = torch.linalg.cholesky_ex(covariance + ridge.repeat_interleave(area, 2).diag_embed())
    half = torch.linalg.solve_triangular(factor.mT, y - y.mean(2, keepdim=True), upper=True, left=False)
    solved = torch.linalg.solve_triangular(factor, half, upper=False, left=False)
    estimates = noisy - noise[:, :, None, :, None, None] * solved.reshape(noisy.shape)

    level = noisy.mean((2, 4, 5), keepdim=True)
    flat = (noisy - level).detach().square().mean((2, 3, 4, 5)) < flat_below[..., 0]
    return torch.where(flat[:, :, None, None, None, None], level, estimates), noisy.new_ones(())


def bayes_sums(
    noisy: Tensor, pilot: Tensor | None, levels: Sequence[Tensor], indices: Tensor, patch_size: int
) -> Sums:
    """Run `bayes_filter`, whose last three arguments are `levels`, on every group of an image."""
    images = noisy, noisy if pilot is None else pilot
    if use_twin("bayes_filter", *images, *levels, differentiable=True):
        noise, ridge, flat_below = levels
        return twin.bayes_filter(*images, noise, ridge, flat_below, indices, patch_size, pilot is not None)
    return filter_groups(bayes_filter, patch_size, indices, images, levels)
