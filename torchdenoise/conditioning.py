"""What keeps every method's arithmetic safe: no missing pixels, and values in units of the noise."""

import torch
import torch.nn.functional as F
from torch import Tensor

# Signal over noise is held below this, so that even its fourth power fits in float32.
_LARGEST_CONTRAST = 1e8
# Where sigma is zero in part of an image, the method sees this share of the largest sigma instead.
SMALLEST_SIGMA = 1e-3


def fill_missing(x: Tensor, finite: Tensor) -> Tensor:
    """Replace NaN and ±inf by the mean of the finite pixels in the 5×5 neighbourhood, or in the channel."""
    known = torch.where(finite, x, 0)
    present = finite.to(x.dtype)
    overall = known.mean((2, 3), keepdim=True) / present.mean((2, 3), keepdim=True).clamp_min(1e-12)
    share = F.avg_pool2d(present, 5, 1, 2)
    nearby = F.avg_pool2d(known, 5, 1, 2) / share.clamp_min(0.01)
    return torch.where(finite, x, torch.where(share > 0, nearby, overall))


def noise_units(x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Per image, the offset and scale that centre `x` and bring its largest sigma to one.

    Both are constants to autograd, which is exact for a method that commutes with scale and offset.
    """
    x, sigma = x.detach(), sigma.detach()
    each_image = (1, 2, 3)
    # Summing row by row keeps the rounding the same in any batch and on any number of threads.
    offset = x.mean(3, keepdim=True).mean(2, keepdim=True).mean(1, keepdim=True)
    contrast = x.amax(each_image, keepdim=True) - x.amin(each_image, keepdim=True)
    scale = torch.maximum(sigma.amax(each_image, keepdim=True), contrast / _LARGEST_CONTRAST)
    return offset, torch.where(scale < torch.finfo(x.dtype).tiny, 1, scale)
