"""Simulated shots for the corrector, with all that it is told of them, and batches of their crops."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from noise_clinic import with_clipping_bias
from simulator import Chance, Photographs, simulate
from torch import Tensor

from torchdenoise import NoiseClinic
from torchdenoise.methods.blind.correction import band_curves, three_channels
from torchdenoise.methods.blind.multiscale import multiscale_bayes
from torchdenoise.noise.estimation.blind import in_contrast_units, read_noise
from torchdenoise.patches.colour import to_opponent

_SIDE, _CROP_SIDE, _BATCH_SIZE = 160, 112, 8
# Photographs are not quite clean, so an error below this deviation is no gain.
_HARMLESS = 0.8 / 255
# Nor is one far below the noise's variance. Smooth scenes get there, and would drown the others' gradients.
_SMALL_ERROR = 0.04
# A render's sky has no noise, and can hide all the rest from the estimator. A crop seldom shows both.
_MISSED = 0.5


class Example(NamedTuple):
    """One shot, in units of its contrast."""

    #: (2 or 3, C, H, W): the noisy image, the clean one, and the filter's result if the network is guided.
    images: Tensor
    #: What multiplies each squared error, to bring it to units of the least error that counts.
    weights: Tensor
    knots: Tensor
    curves: Tensor


class Batch(NamedTuple):
    #: (B, 3 or 4, 3, H, W): the weights, and then the images in opponent channels.
    planes: Tensor
    intensity: Tensor
    knots: Tensor
    curves: Tensor


@torch.no_grad()
def draw(clinic: NoiseClinic, photographs: Photographs, chance: Chance, *, guided: bool) -> Example:
    channels = chance.among({1: 1, 3: 1})
    shot = simulate(chance, photographs, (_SIDE, _SIDE), channels, 1)
    while abs(shot.images).max() > 100:  # The layer sets absurd pixels aside.
        shot = simulate(chance, photographs, (_SIDE, _SIDE), channels, 1)
    clean, noisy = torch.from_numpy(shot.images).movedim(3, 1).contiguous().split(1)
    x, safe = in_contrast_units(noisy)
    estimate = read_noise(clinic.estimator, x)
    # The estimator errs more on real instruments than on those that it learnt from.
    missed = shot.instrument == "path_tracer" and chance.of(_MISSED)
    error = chance.scale(1e-4, 0.03) if missed else chance.scale(0.5, 1.6) if chance.of(0.25) else 1
    estimate = estimate._replace(variances=error * estimate.variances)
    clean = ((clean if shot.wide_range else with_clipping_bias(noisy, clean)) - safe.offset) / safe.scale
    noise = (x - clean).square().mean(1, keepdim=True)
    if shot.wide_range:
        floor = _SMALL_ERROR * F.avg_pool2d(noise, 15, 1, 7, count_include_pad=False) + 1e-8
    else:
        floor = _SMALL_ERROR * noise.mean((2, 3), keepdim=True) + (_HARMLESS / safe.scale) ** 2
    images = [x, clean]
    if guided:
        images.append(torch.lerp(x, multiscale_bayes(x, clinic.margins(estimate)), estimate.presence))
    return Example(torch.cat(images), 1 / (channels * floor), estimate.knots, band_curves(estimate))


def batches(chance: Chance, examples: Sequence[Example], count: int) -> Iterator[Batch]:
    for chosen in chance.rng.integers(len(examples), size=(count, _BATCH_SIZE)):
        crops = (_cropped(chance, examples[index]) for index in chosen)
        yield Batch(*map(torch.stack, zip(*crops, strict=True)))


def _cropped(chance: Chance, example: Example) -> tuple[Tensor, ...]:
    """Also flipped and turned, with red and blue exchanged."""
    top, left = (chance.whole(0, _SIDE - _CROP_SIDE) for _ in range(2))
    flips, turn = [dim for dim in (2, 3) if chance.of(0.5)], chance.of(0.5)

    def varied(planes: Tensor) -> Tensor:
        planes = planes[..., top : top + _CROP_SIDE, left : left + _CROP_SIDE]
        return (planes.mT if turn else planes).flip(flips)

    images = varied(example.images.flip(1) if chance.of(0.5) else example.images)
    weights = varied(example.weights.expand_as(example.images[:1]))
    planes = three_channels(torch.cat([weights, to_opponent(images)]))
    return planes, images[0].mean(0, keepdim=True), example.knots[0], example.curves[0]
