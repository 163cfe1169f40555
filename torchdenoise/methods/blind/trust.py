"""How much say the networks get against the filter. Images are (B, C, H, W), in units of their contrast."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.noise.estimation.blind import ramp

_REGION = 16
# Where the MLP nearly agrees with the corrector, a blend of the two is better than either.
_REFINERS_SAY = 0.55
# Between these shares of the energy that is removed, their difference shows that the filter has failed.
_FAILED = 0.05, 0.2
# Between these deviations of all that would be removed, an image stops being a clean one with fine texture.
_NOISY = 0.1, 0.2


def corrected(removed: Tensor, change: Tensor, strength: Tensor, processed: Tensor) -> Tensor:
    """What the filter `removed`, less the corrector's `change`."""
    proposed = removed - change
    # Whatever its say, it removes the noise that the filter missed.
    missed = (1 - _energy(removed) / _energy(proposed)).relu()
    # It never saw the filter with the margin for a finished JPEG.
    say = _say_at(strength) * (1 - processed.view(-1, 1, 1, 1) / 2)
    return _mixed(removed, proposed, (missed + (1 - missed) * say) * noisiness(proposed))


def noisiness(removed: Tensor) -> Tensor:
    """(B, 1, 1, 1): 1, or down to 0 for an image from which next to nothing would be removed."""
    return ramp((removed.square().mean((1, 2, 3), keepdim=True) + 1e-12).sqrt(), *_NOISY)


def blended(removed: Tensor, by_refiner: Tensor, strength: Tensor) -> Tensor:
    """The MLP relies on the estimate, so it has no say where it differs much from the corrector."""
    failed = ramp(_energy(removed - by_refiner) / _energy(removed), *_FAILED)
    return _mixed(removed, by_refiner, _REFINERS_SAY * _say_at(strength) * (1 - failed))


def _energy(x: Tensor) -> Tensor:
    return F.avg_pool2d(x.square().mean(1, keepdim=True), _REGION, ceil_mode=True) + 1e-12


def _mixed(first: Tensor, second: Tensor, say: Tensor) -> Tensor:
    return torch.lerp(first, second, F.interpolate(say, first.shape[2:], mode="bilinear"))


def _say_at(strength: Tensor) -> Tensor:
    """A network would undo any strength but the right one, so its say fades above 1."""
    return (2 * strength / (1 + strength**2)) ** 8
