"""From the noise that is there to the noise that the filter should be told.

They differ. Similar patches share some of their noise, which then passes for signal: the more so where it is
correlated or one-sided, and where the image is smooth. And a doubtful estimate is best used with care.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdenoise.noise.estimation.blind import Estimate, ramp
from torchdenoise.noise.estimation.blocks import BLOCK, frequencies
from torchdenoise.noise.estimation.network import WIDTH, Dense, bounded

# Where learning starts: the factor of the variances, and the bound of a flat group over its noise.
_MARGIN, _FLAT = 1.25, 1.35
# For each channel: three bands for each of the two steps, the bound, and the share of the coarser scale.
_SETTINGS = 8
# From no sign of a finished JPEG to a sure one. The variance of the high frequencies of chroma, and of
# luminance, over that of luminance's low ones; and that of chroma over luminance's, at quarter size.
_NO_FINE_CHROMA, _SOFT, _BLOTCHY = (0.03, 0.015), (0.65, 0.5), (0.04, 0.1)


class Plan(NamedTuple):
    """What the multiscale filter is told, in opponent channels."""

    #: (B, K): rising values of the mean over the channels.
    knots: Tensor
    #: (B, scales, K, C, 16): the variances that each step removes.
    first: Tensor
    second: Tensor
    #: (B, scales, K, C, 1): in step 1, a group with less variance becomes a constant.
    flat_below: Tensor
    #: (B, scales, C): how far a scale takes its low frequencies from the next.
    blend: Tensor

    def coarser(self) -> "Plan":
        return Plan(self.knots, *(values[:, 1:] for values in self[1:]))


class Margins(nn.Module):
    """One linear map of the estimator's state, trained through the filter for the least error."""

    def __init__(self) -> None:
        super().__init__()
        self.grey, self.colour = Dense(WIDTH, _SETTINGS, 0.0), Dense(WIDTH, 3 * _SETTINGS, 0.0)

    def forward(self, estimate: Estimate, strength: Tensor | float = 1.0) -> Plan:
        variances = estimate.variances * strength**2
        head = self.colour if variances.shape[3] == 3 else self.grey
        settings = head(bounded(estimate.state)).unflatten(3, (-1, _SETTINGS))
        first, second, flat, blend = (1.5 * settings.tanh()).split([3, 3, 1, 1], 4)
        bands = (frequencies(variances) > 0).long() + (frequencies(variances) >= BLOCK - 1)
        return Plan(
            estimate.knots,
            _MARGIN * variances * first.index_select(4, bands).exp(),
            _MARGIN * variances * second.index_select(4, bands).exp(),
            _FLAT * variances.mean(4, keepdim=True) * (flat / 2).exp(),
            torch.sigmoid(1 + 3 * blend.mean((2, 4))),
        )


def processing(estimate: Estimate) -> Tensor:
    """(B,): 1 for a camera's finished JPEG, or down to 0. Shared grain lacks fine chroma noise too."""
    if estimate.variances.shape[3] != 3:
        return torch.zeros_like(estimate.presence)
    fine, _, coarse, *_ = estimate.variances.mean(2).unbind(1)
    high = (frequencies(fine) >= BLOCK - 1).to(fine)
    low = (frequencies(fine) > 0).to(fine) - high
    highs = fine @ high / high.sum() / (fine[:, :1] @ low / low.sum())
    blotches = coarse[:, 1:, 1:].mean((1, 2)) / coarse[:, 0, 1:].mean(1)
    return (
        ramp(highs[:, 1:].mean(1), *_NO_FINE_CHROMA) * ramp(highs[:, 0], *_SOFT) * ramp(blotches, *_BLOTCHY)
    )


def allowing_for_processing(plan: Plan, processed: Tensor) -> Plan:
    """More, for the images that were `processed`.

    Noise reduction and compression wipe weak frequencies from the flat blocks, where the noise is measured,
    but not from the rest. Real cameras do so more than the simulated ones that set the margins.
    """
    if plan.first.shape[3] != 3:
        return plan

    def raised(variances: Tensor) -> Tensor:
        luminance, chroma = variances.split([1, 2], 3)
        more = torch.cat([2 * luminance, 4 * chroma], 3) + 0.1 * luminance.mean(4, keepdim=True)
        return torch.lerp(variances, more, processed.view(-1, 1, 1, 1, 1))

    return plan._replace(first=raised(plan.first), second=raised(plan.second))
