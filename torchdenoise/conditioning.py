"""What keeps every method's arithmetic safe: no missing pixels, and values in units of the noise."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., Any])

# Signal over noise is held below this, so that even its fourth power fits in float32.
_LARGEST_CONTRAST = 1e8
# Where sigma is zero in part of an image, the method sees this share of the largest sigma instead.
SMALLEST_SIGMA = 1e-3
# Powers of two, so that Python's floats and float32 tensors draw the same line.
_TAME_CONTRAST, _LEAST_TAME_SIGMA, _GREATEST_TAME_SIGMA = 2.0**8, 2.0**-13, 2.0**17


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


def in_any_units(denoise: Method) -> Method:
    """Mark a `_denoise` that takes tame images as they are: scaling would be much of a quick method's time.

    The mark is on the function, so a subclass that overrides it gets noise units again.
    """
    vars(denoise)["in_any_units"] = True
    return denoise


def is_tame(values: tuple[Any, Any], sigmas: tuple[Any, Any]) -> Any:
    """Whether float32 serves an image in its own units, given the least and greatest value and sigma.

    They are numbers, or tensors with one entry for each image. If a whole batch is tame, each image is.
    """
    (least, greatest), (low, high) = values, sigmas
    return (
        (least >= -_TAME_CONTRAST * low)
        & (greatest <= _TAME_CONTRAST * low)
        & (low >= _LEAST_TAME_SIGMA)
        & (high <= _GREATEST_TAME_SIGMA)
        & (high <= _TAME_CONTRAST * low)
    )


def tame_images(x: Tensor, sigma: Tensor) -> Tensor:
    """`is_tame` for each image, as (B, 1, 1, 1)."""
    values, sigmas = (
        (t.amin((1, 2, 3), True), t.amax((1, 2, 3), True)) for t in (x.detach(), sigma.detach())
    )
    tame: Tensor = is_tame(values, sigmas)
    return tame
