"""Non-local means (Buades, Coll and Morel, 2005): each patch becomes the mean of the patches like it."""

import math
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchdenoise.denoiser import Denoiser
from torchdenoise.inputs import Sigma, as_batch, broadcast_sigma
from torchdenoise.kernels import nl_means as twin
from torchdenoise.kernels.backend import use_twin
from torchdenoise.noise.white import estimate_sigma
from torchdenoise.options import PRESETS, Preset, given, integer, one_of
from torchdenoise.patches import map_tiles, mirror_pad, shifted_distances, shifted_views
from torchdenoise.patches.padding import trim
from torchdenoise.patches.shifts import separable_sum

# A patch's own weight is `share · (the largest other weight) + floor`. The floor keeps a patch that resembles
# no other as it is.
_CENTRE_WEIGHTS = {"max": (1.0, 1e-6), "one": (0.0, 1.0), "zero": (0.0, 1e-6)}


def patch_weights(
    x: Tensor, expected: Tensor, decay: Tensor, window: int, taps: list[float], centre: tuple[float, float]
) -> Tensor:
    """w = exp(−decay · max(d² − expected, 0)) for every shift, normalised: (B, window, window, H, W).

    `x` has a margin of `window // 2 + len(taps) // 2` around the maps `expected` and `decay`, (B, 1, H, W).
    """
    excess = (shifted_distances(x, len(taps), window, taps).flatten(1, 2) - expected).relu()
    weights = torch.exp((excess * -decay).clamp_min(-twin.LARGEST_EXPONENT))
    itself = (torch.arange(window**2, device=x.device) == window**2 // 2)[:, None, None]
    weights = weights.masked_fill(itself, 0)
    weights = torch.where(itself, centre[0] * weights.amax(1, keepdim=True) + centre[1], weights)
    return (weights / weights.sum(1, keepdim=True)).unflatten(1, (window, window))


def nl_means(
    x: Tensor,
    expected: Tensor,
    decay: Tensor,
    window: int,
    taps: list[float],
    spread: int,
    centre: tuple[float, float],
) -> Tensor:
    """Average patches of `spread` × `spread` pixels under `patch_weights`, and then their overlaps.

    All three images have a margin of `window // 2 + len(taps) // 2 + spread // 2` around the result.
    """
    reach = window // 2 + len(taps) // 2
    weights = patch_weights(x, trim(expected, reach), trim(decay, reach), window, taps, centre)
    weights = separable_sum(weights, [1 / spread] * spread)
    neighbours = shifted_views(trim(x, len(taps) // 2 + spread // 2), window)
    return (weights[:, None] * neighbours).sum((2, 3))


class NLMeans(Denoiser):
    """Non-local means, with the weights exp(−max(d² − 2σ², 0) / (hσ)²).

    d² is the mean squared difference of two patches, over pixels and channels.

    Args:
        sigma, data_range, learnable: see `Denoiser`.
        preset: "fast", "default" or "best".
        mode: "patchwise" estimates whole patches and averages their overlaps. "pixelwise" estimates centre
            pixels, and weights the distance by a Gaussian of standard deviation `patch_size / 4`.
        patch_size, window: odd sides. Colour images get smaller patches unless `patch_size` is given.
        h: the strength.
        centre_weight: a patch's weight in its own mean: "max", the largest of the others; "one"; or "zero".
    """

    name = "nl-means"
    accepts_sigma_map = True

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        mode: Literal["patchwise", "pixelwise"] = "patchwise",
        patch_size: int | None = None,
        window: int | None = None,
        h: float | None = None,
        centre_weight: Literal["max", "one", "zero"] = "max",
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(sigma, data_range=data_range, learnable=learnable)
        self.preset = one_of("preset", preset, PRESETS)
        self.mode = one_of("mode", mode, ("patchwise", "pixelwise"))
        self.centre_weight = one_of("centre_weight", centre_weight, _CENTRE_WEIGHTS)
        grey_size, colour_size, default_window, default_h = _defaults(preset, self._level, mode)
        self.patch_size = integer("patch_size", given(patch_size, grey_size), odd=True)
        self._colour_patch_size = given(patch_size, colour_size)
        self.window = integer("window", given(window, default_window), 3, odd=True)
        self._add_strength("h", given(h, default_h))

    def weight_map(self, x: Tensor, row: int, column: int, sigma: Sigma | None = None) -> Tensor:
        """The weights with which the patch centred at (`row`, `column`) averages its window.

        Returns:
            (B, window, window), without B if `x` has none. They sum to one, and the pixel is in the middle.
        """
        batch = as_batch(x)
        height, width = batch.shape[2:]
        if not (0 <= row < height and 0 <= column < width):
            raise IndexError(f"pixel ({row}, {column}) is outside the image of {height}×{width}")
        sigma = given(sigma, self.sigma)
        level = broadcast_sigma(estimate_sigma(x) if sigma is None else sigma, batch, batched=x.ndim == 4)
        level = level.expand(-1, -1, height, width)[:, :, row, column, None, None].clamp_min(1e-15)
        taps = self._taps(batch)
        reach = self.window // 2 + len(taps) // 2
        around = mirror_pad(batch, reach)[:, :, row : row + 2 * reach + 1, column : column + 2 * reach + 1]
        weights = patch_weights(
            around, *self._maps(level), self.window, taps, _CENTRE_WEIGHTS[self.centre_weight]
        )
        return weights[..., 0, 0] if x.ndim == 4 else weights[0, ..., 0, 0]

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        taps, centre = self._taps(x), _CENTRE_WEIGHTS[self.centre_weight]
        spread = len(taps) if self.mode == "patchwise" else 1
        halo = self.window // 2 + len(taps) // 2 + spread // 2
        maps = [values.expand(-1, -1, *x.shape[2:]) for values in self._maps(sigma)]
        if use_twin("nl_means", x, *maps, differentiable=True):
            expected, decay = (mirror_pad(values, spread // 2) for values in maps)
            return twin.nl_means(mirror_pad(x, halo), expected, decay, self.window, taps, spread, *centre)
        average = partial(nl_means, window=self.window, taps=taps, spread=spread, centre=centre)
        return map_tiles(average, [x, *maps], halo=halo, cost=self.window**2 * x.shape[1])

    def _maps(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        variance = sigma.square().mean(1, keepdim=True)
        return 2 * variance, 1 / (self._strength("h", sigma).square() * variance)

    def _taps(self, x: Tensor) -> list[float]:
        size = self._colour_patch_size if x.shape[1] == 3 else self.patch_size
        if self.mode == "patchwise":
            return [1 / size] * size
        bell = [math.exp(-0.5 * ((i - size // 2) / (size / 4)) ** 2) for i in range(size)]
        return [value / sum(bell) for value in bell]


def _defaults(preset: Preset, level: float, mode: str) -> tuple[int, int, int, float]:
    return 5, 3, 21, 0.5
