"""What training makes small."""

import torch
from torch import Tensor

from torchdenoise.methods.mlp.denoising import WINDOW_SPREAD, turned
from torchdenoise.methods.mlp.network import window
from torchdenoise.patches.aggregation import add_patches
from torchdenoise.patches.extraction import patch_indices
from torchdenoise.train.sampler import Batch, mosaic_stride

#: Under this squared error, in units of σ², a smoother scene gets no more weight.
LOSS_FLOOR = 0.005
# A patch that stands alone must also learn its rim, on which its neighbours will lean.
_LONE_SPREAD = 0.35


def scene_losses(estimate: Tensor, batch: Batch, floor: float) -> Tensor:
    """For each scene, √(its mean squared error + floor), in units of σ.

    The root gives smooth scenes, whose errors are small, the weight that PSNR's logarithm gives them.
    """
    errors = (estimate - batch.noise().to(estimate.device)).unflatten(0, batch.places.shape[:2])
    if batch.mosaic > 1:
        errors = turned(errors, batch.places[..., 3].bool().to(errors.device))
        squares = _averaged_squares(errors, batch.mosaic, mosaic_stride(batch.config))
    else:
        squares = errors.square() * window(errors.shape[-1], _LONE_SPREAD, errors)
    return (squares.flatten(1).mean(1) + floor).sqrt()


def _averaged_squares(errors: Tensor, mosaic: int, stride: int) -> Tensor:
    """The squared error that is left once overlapping patches are averaged, weighted by their coverage.

    Patches that are judged together learn to make errors that cancel.
    """
    scenes, _, channels, size, _ = errors.shape
    side, weights = size + (mosaic - 1) * stride, window(size, WINDOW_SPREAD, errors)
    sums = errors.new_zeros(scenes, channels, side, side)
    indices = patch_indices(sums, size, stride)
    add_patches(sums, errors * weights, indices)
    totals = add_patches(torch.zeros_like(sums[:1, :1]), weights.expand_as(errors[:1, :, :1]), indices[:1])
    return sums.square() / (totals * totals.mean())
