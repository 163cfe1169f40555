"""Between an image and its next coarser scale, where white noise is half as strong."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core import progress
from torchdenoise.patches.padding import corner, mirror_pad
from torchdenoise.patches.shifts import cell_means

_FLAT_SHARE, _AROUND = 0.8, 5
# The variance of the detail, in σ², at which `_smoothness` is a half.
_HALF_SMOOTH = 0.15


def halved(x: Tensor) -> Tensor:
    """The means of 2×2 pixels, of images (B, C, H, W) or stacks (B, C, T, H, W)."""
    # A CPU adds slices ten times as fast as it pools. Elsewhere, pooling saves launches.
    if x.is_cpu and not torch.compiler.is_compiling() and x.shape[-2] % 2 == x.shape[-1] % 2 == 0:
        return cell_means(x, 2)
    return F.avg_pool2d(x.flatten(1, -3), 2, ceil_mode=True).unflatten(1, x.shape[1:-2])


def doubled(x: Tensor) -> Tensor:
    """Images or stacks at twice the height and width, by bilinear interpolation."""
    return F.interpolate(x.flatten(1, -3), scale_factor=2, mode="bilinear").unflatten(1, x.shape[1:-2])


def with_coarse(fine: Tensor, coarse: Tensor, share: Tensor | float) -> Tensor:
    """Move the low frequencies of one estimate by this share of the way to an estimate of its `halved`."""
    return fine + corner(doubled((coarse - halved(fine)) * share), *fine.shape[-2:])


def at_two_scales(
    denoise: Callable[..., Tensor], x: Tensor, sigma: Tensor, pilot: Tensor | None = None
) -> Tensor:
    """`denoise(x, sigma)`, whose flat areas take their low frequencies from denoising the `halved` image.

    A patch is too small to tell slow waves of noise from a flat area's own shading. A `pilot` becomes the
    third argument, at each scale.
    """
    pilots = () if pilot is None else (pilot,)
    with progress.stage(0, 5):  # A quarter of the pixels.
        coarse = denoise(halved(x), halved(sigma.square()).sqrt() / 2, *map(halved, pilots))
    fine = denoise(x, sigma, *pilots)
    return with_coarse(fine, coarse, _FLAT_SHARE * _smoothness(fine, sigma))


def _smoothness(clean: Tensor, sigma: Tensor) -> Tensor:
    """At the coarser scale: 1 where an estimate is flat, falling to 0 as its detail passes σ."""

    def around(x: Tensor) -> Tensor:
        return F.avg_pool2d(mirror_pad(x, _AROUND // 2), _AROUND, 1)

    coarse = halved(clean)
    detail = ((coarse - around(coarse)) / halved(sigma)).square().mean(1, keepdim=True)
    return 1 / (1 + around(detail) / _HALF_SMOOTH)
