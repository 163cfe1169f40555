"""How much say the networks get against the filter. Images are (B, C, H, W), in units of their contrast."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.noise.estimation.blind import ramp
from torchdenoise.patches.padding import corner

_REGION = 16
# Where two results nearly agree, a blend of them is better than either.
_CORRECTORS_SAY, _REFINERS_SAY = 0.75, 0.55
# Between these correlations with its opposite, a few pixels on, a change is no noise but a pattern.
_STRIPED, _LAGS = (0.5, 0.7), 4
# Between these shares of the energy that is removed, the two networks' difference shows a wrong estimate.
_FAILED = 0.05, 0.2
# Between these deviations of all that would be removed, an image stops being a clean one with fine texture.
_NOISY = 0.1, 0.2


def corrected(removed: Tensor, change: Tensor, strength: Tensor, processed: Tensor) -> Tensor:
    """What the filter `removed`, less a share of the corrector's `change`."""
    proposed = removed - change
    # At any strength, it removes the noise that the filter missed.
    missed = (1 - _energy(removed) / _energy(proposed)).relu()
    say = missed + (1 - missed) * _CORRECTORS_SAY * _say_at(strength)
    # It never saw the filter with the margin for a finished JPEG.
    say = say * (1 - 0.65 * processed.view(-1, 1, 1, 1))
    return _mixed(removed, proposed, say * noisiness(proposed) * (1 - _stripiness(change)))


def noisiness(removed: Tensor) -> Tensor:
    """(B, 1, 1, 1): 1, or down to 0 for an image from which next to nothing would be removed."""
    return ramp((removed.square().mean((1, 2, 3), keepdim=True) + 1e-12).sqrt(), *_NOISY)


def blended(removed: Tensor, by_refiner: Tensor, strength: Tensor) -> Tensor:
    """The MLP relies on the estimate, so it has no say where it differs much from the corrector."""
    failed = ramp(_energy(removed - by_refiner) / _energy(removed), *_FAILED)
    return _mixed(removed, by_refiner, _REFINERS_SAY * _say_at(strength) * (1 - failed))


def _stripiness(change: Tensor) -> Tensor:
    """For each region, 1 if the corrector has taken fine stripes for noise. The filter keeps them."""
    grey = change.mean(1, keepdim=True)
    later = F.pad(grey, (0, _LAGS, 0, _LAGS))
    shifts = [shift for lag in range(1, _LAGS + 1) for shift in ((lag, 0), (0, lag))]
    products = [_means(grey * corner(later[..., i:, j:], *grey.shape[2:])) for i, j in [(0, 0), *shifts]]
    around = F.avg_pool2d(torch.cat(products, 1), 3, 1, 1)
    striped = ramp(-around[:, 1:].amin(1, keepdim=True) / (around[:, :1] + 1e-12), *_STRIPED)
    return F.max_pool2d(striped, 3, 1, 1)


def _means(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, _REGION, ceil_mode=True)


def _energy(x: Tensor) -> Tensor:
    return _means(x.square().mean(1, keepdim=True)) + 1e-12


def _mixed(first: Tensor, second: Tensor, say: Tensor) -> Tensor:
    return torch.lerp(first, second, F.interpolate(say, first.shape[2:], mode="bilinear"))


def _say_at(strength: Tensor) -> Tensor:
    """A network would undo any strength but the right one, so its say fades above 1."""
    return (2 * strength / (1 + strength**2)) ** 8
