"""NL-Bayes (Lebrun, Buades and Morel, 2013): a Gaussian model for each group of similar patches."""

from functools import partial

import torch
from torch import Tensor

from torchdenoise.colour import from_opponent, luminance, opponent_variance, to_opponent
from torchdenoise.denoiser import Denoiser
from torchdenoise.inputs import Sigma
from torchdenoise.kernels import nl_bayes as twin
from torchdenoise.kernels.backend import use_twin
from torchdenoise.methods.grouping.steps import PerStep, searches
from torchdenoise.options import PRESETS, Preset, one_of, positive
from torchdenoise.patches.groups import Sums, collaborate, filter_groups
from torchdenoise.patches.matching import Matches, Search

# Step 1 inverts a sample covariance, which is singular where the image has no noise. This share of the
# noise variance on its diagonal bounds the correction.
_FIRST_RIDGE = 0.1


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


class NLBayes(Denoiser):
    """Non-local Bayes: two rounds of Wiener filtering under a Gaussian fitted to similar patches.

    Step 1 takes the covariance from the noisy patches, one opponent channel at a time. Step 2 matches again
    on that result and takes the covariance from it, with R, G and B together.

    Args:
        sigma, data_range, learnable: see `Denoiser`.
        preset: "fast", "default" or "best".
        patch_size, window, group_size, stride: one value, or one for each step. Colour images get smaller
            patches than grey ones unless `patch_size` is given.
        beta1, beta2: the strengths. Each step removes noise of variance `beta · σ²`.
        flat_threshold: in step 1, a group with a variance under this multiple of σ² becomes a constant.
            Zero turns the test off.
    """

    name = "nl-bayes"
    accepts_sigma_map = True

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        patch_size: PerStep = None,
        window: PerStep = None,
        group_size: PerStep = None,
        stride: PerStep = None,
        beta1: float = 1.0,
        beta2: float = 1.0,
        flat_threshold: float = 1.05,
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(sigma, data_range=data_range, learnable=learnable)
        self.preset = one_of("preset", preset, PRESETS)
        self.flat_threshold = positive("flat_threshold", flat_threshold, or_zero=True)
        self._grey, self._colour = (
            searches(_structure(preset, self._level, colour), patch_size, window, group_size, stride)
            for colour in (False, True)
        )
        self._add_strength("beta1", beta1)
        self._add_strength("beta2", beta2)

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        first, second = self._colour if x.shape[1] == 3 else self._grey
        variance, opponent = sigma.square(), to_opponent(x)
        step = partial(_estimate, first.patch_size, self._strength("beta1", x), self.flat_threshold)
        pilot = from_opponent(
            collaborate(step, first, luminance(opponent), [opponent], opponent_variance(variance))
        )
        step = partial(_estimate, second.patch_size, self._strength("beta2", x), 0.0)
        return collaborate(step, second, pilot, [x, pilot], variance)


def _estimate(
    patch_size: int,
    beta: Tensor,
    flat: float,
    matches: Matches,
    variance: Tensor,
    noisy: Tensor,
    pilot: Tensor | None = None,
) -> Sums:
    has_pilot = pilot is not None
    noise = beta * variance
    ridge = noise if has_pilot else _FIRST_RIDGE * variance
    # Only colour channels are known to be alike; a joint model of many others would cost their count cubed.
    together = 3 if has_pilot and noisy.shape[1] == 3 else 1
    parts = []
    for start in range(0, noisy.shape[1], together):
        c = slice(start, start + together)
        images = noisy[:, c], (noisy if pilot is None else pilot)[:, c]
        levels = noise[..., c], ridge[..., c], flat * variance[..., c].detach().mean(2, keepdim=True)
        if use_twin("bayes_filter", *images, *levels, differentiable=True):
            parts.append(twin.bayes_filter(*images, *levels, matches.indices, patch_size, has_pilot))
        else:
            parts.append(filter_groups(bayes_filter, patch_size, matches.indices, images, levels))
    return torch.cat([sums for sums, _ in parts], 1), parts[0][1]


def _structure(preset: Preset, level: float, colour: bool) -> tuple[Search, Search]:
    return Search(5, 31, 60, 3), Search(5, 31, 30, 3)
