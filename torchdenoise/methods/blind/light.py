"""Giving back the light that was removed with the noise. Images are (B, C, H, W)."""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.noise.estimation.blind import ramp
from torchdenoise.patches.padding import mirror_pad
from torchdenoise.patches.scales import doubled, halved

_REGION = 8
# Between these heights above all that is 4 pixels away, in deviations of the noise, a spot becomes a source.
_SOURCE = 0.4, 1.0


def without_light(removed: Tensor) -> Tensor:
    """Noise has no mean, so give back that of what was removed: most where most was removed.

    Lone photons match few patches, and would otherwise lose some of their light.
    """
    activity = F.avg_pool2d(removed.square(), _REGION, ceil_mode=True)
    activity = F.interpolate(activity, removed.shape[2:], mode="bilinear")
    share = removed.mean((2, 3), keepdim=True) / (activity.mean((2, 3), keepdim=True) + 1e-12)
    return torch.addcmul(removed, activity, share, value=-1)


def without_sources(removed: Tensor, x: Tensor) -> Tensor:
    """Around a star or a spot of dye, give back the low frequencies of what was removed from `x`.

    Shrinking such a source lowers its error, but it is there to be measured.
    """
    coarse = halved(removed)
    clean = mirror_pad((halved(x) - coarse).mean(1, keepdim=True), 2)
    rows, columns = _greatest_of_five(clean, 3), _greatest_of_five(clean, 2)
    ring = torch.stack([rows[..., :-4, :], rows[..., 4:, :], columns[..., :-4], columns[..., 4:]]).amax(0)
    noise = _smoothed(_smoothed(halved(removed.square()).mean(1, keepdim=True))).add(1e-12).sqrt()
    height = (clean[..., 2:-2, 2:-2] - ring) / noise
    is_source = F.pad(ramp(height, *_SOURCE), (2, 2, 2, 2))
    light = _smoothed(coarse * _greatest_of_five(_greatest_of_five(is_source, 2), 3))
    return removed - doubled(light)[..., : x.shape[2], : x.shape[3]]


def _greatest_of_five(x: Tensor, dim: int) -> Tensor:
    """On a CPU, max pooling is several times slower."""
    return reduce(torch.maximum, (x.narrow(dim, start, x.shape[dim] - 4) for start in range(5)))


def _smoothed(x: Tensor) -> Tensor:
    x = mirror_pad(x, 1)
    x = x[..., :-2, :] + 2 * x[..., 1:-1, :] + x[..., 2:, :]
    return (x[..., :-2] + 2 * x[..., 1:-1] + x[..., 2:]) / 16
