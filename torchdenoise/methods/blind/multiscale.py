"""NL-Bayes at several scales, for noise with a variance for each intensity and DCT frequency."""

import math
from functools import partial

import torch
from torch import Tensor

from torchdenoise.core import progress
from torchdenoise.methods.blind.margins import Plan
from torchdenoise.methods.grouping.bayes_filter import bayes_sums
from torchdenoise.noise.estimation.blocks import BLOCK
from torchdenoise.noise.estimation.curves import interpolation_weights
from torchdenoise.patches.colour import from_opponent, to_opponent
from torchdenoise.patches.groups import Sums, collaborate
from torchdenoise.patches.matching import Matches, Search
from torchdenoise.patches.scales import halved, with_coarse

_FIRST_SEARCH, _SECOND_SEARCH = Search(4, 23, 60, 4), Search(6, 27, 54, 4)
# Step 1's ridge, as a multiple of the noise variance.
_FIRST_RIDGE = 0.1


def multiscale_bayes(x: Tensor, plan: Plan) -> Tensor:
    """Denoise grey or RGB images (B, C, H, W)."""
    plan = plan._replace(knots=plan.knots * math.sqrt(x.shape[1]))  # As values of the first opponent channel.
    return from_opponent(_from_coarse_to_fine(to_opponent(x), plan))


def _from_coarse_to_fine(x: Tensor, plan: Plan) -> Tensor:
    last = plan.first.shape[1] == 1
    with progress.stage(0, 3 - last):
        step = partial(_filter, _FIRST_SEARCH.patch_size)
        curves = plan.knots, plan.first[:, 0], plan.flat_below[:, 0]
        clean = collaborate(step, _FIRST_SEARCH, x[:, :1], [x], x[:, :1], per_image=curves)
    with progress.stage(1, 3 - last):
        step = partial(_filter, _SECOND_SEARCH.patch_size)
        curves = plan.knots, plan.second[:, 0], torch.zeros_like(plan.flat_below[:, 0])
        clean = collaborate(step, _SECOND_SEARCH, clean, [x, clean], clean[:, :1], per_image=curves)
    if last:
        return clean
    with progress.stage(2, 3):
        coarse = _from_coarse_to_fine(halved(x), plan.coarser())
    return with_coarse(clean, coarse, plan.blend[:, 0, :, None, None])


def _filter(
    size: int,
    matches: Matches,
    intensity: Tensor,
    knots: Tensor,
    variances: Tensor,
    flat_below: Tensor,
    noisy: Tensor,
    pilot: Tensor | None = None,
) -> Sums:
    """Filter each channel alone, under the noise at each group's mean intensity."""
    shares, variances = interpolation_weights(knots[:, None], intensity[..., 0]), resampled(variances, size)
    parts = []
    for c in range(noisy.shape[1]):
        noise = shares @ variances[:, :, c]
        ridge, model = (_FIRST_RIDGE * noise, None) if pilot is None else (noise, pilot[:, c, None])
        levels = noise, ridge, (shares @ flat_below[:, :, c]).detach()
        parts.append(bayes_sums(noisy[:, c, None], model, levels, matches.indices, size))
    return torch.cat([sums for sums, _ in parts], 1), parts[0][1]


def resampled(variances: Tensor, size: int) -> Tensor:
    """The spectrum (..., 16) of a 4×4 block, at the frequencies of a larger patch: (..., size²)."""
    known, wanted = (
        torch.arange(n, dtype=variances.dtype, device=variances.device) / n for n in (BLOCK, size)
    )
    weights = interpolation_weights(known, wanted)
    return variances @ torch.kron(weights, weights).T
