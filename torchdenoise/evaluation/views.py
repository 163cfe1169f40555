"""What is shown of one image: where to look, and NL-means' weights there."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.methods.averaging.nl_means import NLMeans

_DETAIL_SIDE = 64


class WeightMap(NamedTuple):
    kind: str
    surroundings: Tensor
    weights: Tensor


@dataclass
class View:
    """The middle of an image, as (C, H, W) on 0..1, before and after each method."""

    name: str
    noisy: Tensor
    clean: Tensor | None
    sigma: float
    cropped: bool
    results: dict[str, Tensor] = field(default_factory=dict)
    method_noise: dict[str, Tensor] = field(default_factory=dict)

    def detail(self, image: Tensor) -> Tensor:
        """The square of `image` in which this view has the most going on."""
        energy = self._structure()[0]
        height, width = (min(_DETAIL_SIDE, side) for side in energy.shape)
        sums = F.avg_pool2d(energy.sqrt()[None], (height, width), 8)[0]
        row, column = (8 * index for index in divmod(int(sums.argmax()), sums.shape[1]))
        return image[:, row : row + height, column : column + width]

    def weight_maps(self) -> list[WeightMap]:
        """The weights at the flattest pixel, the clearest edge and the strongest corner or texture."""
        layer = NLMeans(self.sigma, window=21)
        reach = layer.window // 2
        if min(self.noisy.shape[1:]) < layer.window:
            return []
        energy, across = (values[reach:-reach, reach:-reach] for values in self._structure())
        maps = []
        for kind, merit in (("flat", -energy), ("edge", energy - 8 * across), ("corner or texture", across)):
            top, left = divmod(int(merit.argmax()), merit.shape[1])
            around = self.noisy[:, top : top + layer.window, left : left + layer.window]
            weights = layer.weight_map(self.noisy, top + reach, left + reach)
            maps.append(WeightMap(kind, around, weights))
        return maps

    def _structure(self) -> tuple[Tensor, Tensor]:
        """The trace and the smaller eigenvalue of the structure tensor, on the cleanest image at hand."""
        grey = (next(iter(self.results.values())) if self.clean is None else self.clean).mean(0)
        padded = F.pad(grey[None], (1, 1, 1, 1), mode="replicate")[0]
        down, right = padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]
        products = F.pad(torch.stack([down * down, right * right, down * right]), (3, 3, 3, 3))
        a, b, c = F.avg_pool2d(products, 7, 1)
        return a + b, (a + b) / 2 - torch.hypot((a - b) / 2, c)


def middle(image: Tensor, side: int) -> Tensor:
    """A copy of the central square, or of as much of it as there is."""
    top, left = (max(length - side, 0) // 2 for length in image.shape[-2:])
    return image[..., top : top + side, left : left + side].clone()
