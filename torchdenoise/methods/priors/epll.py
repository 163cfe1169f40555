"""Expected patch log-likelihood (Zoran and Weiss, 2011): make every patch likely under a Gaussian mixture."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchdenoise.core.conditioning import without_outliers
from torchdenoise.core.denoiser import Denoiser
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.options import PRESETS, Preset, given, one_of, positive
from torchdenoise.methods.priors.blocks import blocks_by_label
from torchdenoise.methods.priors.grid import average_estimates, checked_stride
from torchdenoise.methods.priors.likelihood import likeliest_of
from torchdenoise.methods.priors.mixture import GaussianMixture, shipped_mixture
from torchdenoise.methods.priors.planes import each_plane
from torchdenoise.patches.aggregation import gaussian_profile

_STRIDES = {"fast": 4, "default": 2, "best": 1}
_SHORTCUT_STRIDES = {"fast": 4, "default": 3}
_BETAS = (1.0, 4.0, 8.0, 16.0, 32.0)
_WINDOW_SPREAD = 0.35


def mixture_filter(
    patches: Tensor, noise: Tensor, log_weights: Tensor, variances: Tensor, axes: Tensor, *outline: Tensor
) -> Tensor:
    """ẑ = Σ (Σ + noise · I)⁻¹ z for each centred patch z of (N, D), under its likeliest component.

    Component k has the covariance `axes[k] @ diag(variances[k]) @ axes[k].T`. `noise` is a variance, ().
    If the mixture's `outline` is given, that chooses the component.
    """
    means = patches.mean(1, keepdim=True)
    centred = patches - means
    with torch.no_grad():
        seen, *model = (centred @ outline[0].T, *outline[1:]) if outline else (centred, variances, axes)
        labels = likeliest_of(seen, noise, log_weights, *model)
    filters = (axes * (variances / (variances + noise))[:, None]) @ axes.mT
    blocks = blocks_by_label(labels, len(filters))
    grouped = centred.index_select(0, blocks.items.flatten()).unflatten(0, blocks.items.shape)
    return (grouped @ filters.index_select(0, blocks.labels)).flatten(0, 1).index_select(
        0, blocks.slots
    ) + means


class EPLL(Denoiser):
    """EPLL by half-quadratic splitting. It starts from x = y.

    For each β: filter the patches of x as if their noise were hσ / √β, average them into x̄, and set
    x = (y + βx̄) / (1 + β).

    Args:
        sigma, learnable: see `Denoiser`.
        data_range: the distance from black to white. The prior is in absolute units, so this must be right.
        preset: "fast", "default" or "best": a stride of 4, 2 or 1. With no `prior` or `stride`, the first two
            take shortcuts: a stride of 4 or 3, a cheaper choice of component, and a window on each patch.
        prior: a `GaussianMixture` or the path of one. The default is fitted on natural photographs.
        stride: the step of the patch grid, which moves from pass to pass.
        betas: one β for each pass.
        h: the strength.
    """

    name = "epll"
    _in_noise_units = False
    # Layers pickled by release 0.1.0 lack their own.
    _takes_shortcuts = False

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        prior: GaussianMixture | str | os.PathLike[str] | None = None,
        stride: int | None = None,
        betas: Sequence[float] | None = None,
        h: float = 1.0,
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(sigma, data_range=data_range, learnable=learnable)
        self.preset = one_of("preset", preset, PRESETS)
        self._takes_shortcuts = prior is None and stride is None and preset in _SHORTCUT_STRIDES
        if isinstance(prior, str | os.PathLike):
            prior = GaussianMixture.load(prior)
        elif prior is None:
            prior = shipped_mixture()
        elif not isinstance(prior, GaussianMixture):
            raise TypeError(f"prior must be a GaussianMixture or the path of one; got {type(prior).__name__}")
        self.patch_size = prior.patch_size
        strides = _SHORTCUT_STRIDES if self._takes_shortcuts else _STRIDES
        self.stride = checked_stride(stride, strides[preset], self.patch_size)
        self.betas = tuple(positive("each of betas", beta) for beta in given(betas, _BETAS))
        if not self.betas:
            raise ValueError("betas must hold at least one number; got none")
        self._add_strength("h", h)
        variances, axes = prior._spectrum
        self._add_constant("log_weights", prior.weights.log())
        self._add_constant("log_variances", variances.log())
        self._add_constant("axes", axes)
        if self._takes_shortcuts:
            basis, variances, axes = prior._outline
            self._add_constant("outline_basis", basis)
            self._add_constant("outline_log_variances", variances.log())
            self._add_constant("outline_axes", axes)

    @classmethod
    def load(cls, path: str | os.PathLike[str], sigma: Sigma | None = None, **options: Any) -> Self:
        """The layer for a saved mixture. `options` go to the constructor."""
        return cls(sigma, prior=path, **options)

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        constant, strength, window = partial(self._constant, like=x), self._strength("h", x), None
        prior = [constant("log_weights"), constant("log_variances").exp(), constant("axes")]
        if self._takes_shortcuts:
            prior += (
                constant("outline_basis"),
                constant("outline_log_variances").exp(),
                constant("outline_axes"),
            )
            window = gaussian_profile(self.patch_size, _WINDOW_SPREAD, x)

        def restore(noisy: Tensor, level: Tensor) -> Tensor:
            clean = noisy
            for step, beta in enumerate(self.betas):
                average = average_estimates(
                    mixture_filter, clean, (strength * level).square() / beta, *prior,
                    patch_size=self.patch_size, stride=self.stride, shift=_grid_shift(step, self.stride),
                    window=window,
                )  # fmt: skip
                clean = torch.lerp(noisy, average, beta / (1 + beta))
            return clean

        # The prior would spread a share of an outlier over its patches, and that share is still large.
        usual = without_outliers(x, sigma)
        clean = each_plane(restore, usual / self.data_range, sigma / self.data_range, opponent=True)[:, 0]
        return torch.where(usual == x, clean * self.data_range, x)


def _grid_shift(step: int, stride: int) -> tuple[int, int]:
    """Visit the four half-stride shifts, diagonal first, and then the same one pixel further on."""
    if stride % 2:  # It has no half, so take one diagonal after another.
        return step % stride, (step + step // stride) % stride
    down, across = ((0, 0), (1, 1), (0, 1), (1, 0))[step % 4]
    return (down * (stride // 2) + step // 4) % stride, (across * (stride // 2) + step // 4) % stride
