"""A small U-Net that sees position: it corrects a filter's result, or else the noisy image itself.

It works on a Laplacian pyramid. Each scale is divided by its own local contrast on the way in, and multiplied
by it on the way out. So the network commutes with scale and offset, and treats shadows and highlights alike.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdenoise.patches.scales import doubled, halved

# The channels at each scale, with a first estimate and without one.
_GUIDED_WIDTHS, _WIDTHS = (48, 64, 64, 64), (32, 64, 64, 64)
#: The sides of an image must be multiples of this.
MULTIPLE = 2 ** len(_WIDTHS)
# A cell is 2×2 pixels of three channels. It comes with 8 logarithms of ratios of energy.
_CELL, _RATIOS = 12, 8
# In units of the image's typical contrast, squared.
_FAINTEST = 1e-8


class Correction(NamedTuple):
    #: (B, 3, H, W): what to add to the first estimate, or to the image if there is none.
    change: Tensor
    #: For each scale, (B, 3, H / 2ˢ⁺¹, W / 2ˢ⁺¹): the noise's deviation within each cell. It guides training.
    sigmas: list[Tensor]


class _Convolution(nn.Module):
    """Its weights are a matrix, as the optimiser takes them, and it follows its input's dtype."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        self.weight = nn.Parameter(torch.empty(1, size * size * inputs, outputs))
        self.bias = nn.Parameter(torch.zeros(1, 1, outputs))
        if not self.weight.is_meta:
            self.weight.data.normal_(0, gain / math.sqrt(size * size * inputs))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight[0].T.to(x).contiguous().unflatten(1, (self.size, self.size, -1)).movedim(3, 1)
        return F.conv2d(x, weight, self.bias[0, 0].to(x), self.stride, (self.size - 1) // 2)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _Convolution(width, width, gain=1.4), _Convolution(width, width, gain=0.5)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(F.silu(self.first(x)))


class _Scale(NamedTuple):
    """One scale in cells. Pixels are (B, 3, 4, h, w)."""

    features: Tensor
    #: (B, 1, h, w)
    contrast: Tensor
    #: The first estimate less its next coarser scale.
    detail: Tensor
    removed: Tensor | None


class Corrector(nn.Module):
    """One that is `guided` takes a first estimate."""

    def __init__(self, *, guided: bool) -> None:
        super().__init__()
        self.guided = guided  # Older pickles lack it, and `NoiseClinic` replaces those.
        widths = _GUIDED_WIDTHS if guided else _WIDTHS
        pairs = list(pairwise(widths))
        inputs, outputs = (1 + guided) * _CELL + _RATIOS, _CELL + (2 + guided) * 3
        self.see = nn.ModuleList(_Convolution(inputs, width) for width in widths)
        self.down = nn.ModuleList(_Convolution(fine, coarse, 2, 2) for fine, coarse in pairs)
        self.encode = nn.ModuleList(_Residual(width) for width in widths[1:])
        self.up = nn.ModuleList(_Convolution(coarse, 4 * fine, 1, gain=0.5) for fine, coarse in pairs)
        self.decode = nn.ModuleList(_Residual(fine) for fine, _ in pairs)
        self.answer = nn.ModuleList(_Convolution(width, outputs, 1, gain=0.01) for width in widths)

    def forward(
        self, x: Tensor, pilot: Tensor | None, expected: Sequence[Tensor], products: torch.dtype
    ) -> Correction:
        """Images are (B, 3, H, W), in opponent channels; a grey one has zeros for chroma.

        Args:
            x: the noisy image.
            pilot: the first estimate.
            expected: for each scale, (B, 6, h, w): the variance that the noise curves give each cell, in
                each channel's low and high frequencies.
            products: the dtype of the convolutions.
        """
        scales = _pyramid(x, pilot, expected, products)
        states = [self.see[0](scales[0].features)]
        for i, scale in enumerate(scales[1:]):
            states.append(self.encode[i](self.see[i + 1](scale.features) + self.down[i](F.silu(states[i]))))
        state = states.pop()
        change, sigma = _read_out(self.answer[-1](state), scales.pop())
        sigmas = [sigma]
        for i in reversed(range(len(scales))):
            state = self.decode[i](_plus_shuffled(states.pop(), self.up[i](state)))
            finer, sigma = _read_out(self.answer[i](state), scales.pop())
            change = finer + doubled(change)
            sigmas.insert(0, sigma)
        return Correction(change, sigmas)


def _plus_shuffled(fine: Tensor, coarse: Tensor) -> Tensor:
    """Add each quarter of the channels of `coarse` to one of 2×2 places. Channels stay last in memory."""
    places = coarse.movedim(1, 3).unflatten(3, (2, 2, -1)).transpose(2, 3)
    return (fine.movedim(1, 3).reshape(places.shape) + places).flatten(3, 4).flatten(1, 2).movedim(3, 1)


def _cells(x: Tensor) -> Tensor:
    return F.pixel_unshuffle(x, 2).unflatten(1, (-1, 4))


def _around(x: Tensor) -> Tensor:
    """A mean over 5×5, weighted to the middle."""
    x = F.pad(x, (2, 2, 2, 2), mode="replicate")
    for _ in range(2):
        x = x[..., :-2, :] + x[..., 1:-1, :] + x[..., 2:, :]
        x = x[..., :-2] + x[..., 1:-1] + x[..., 2:]
    return x / 81


def _pyramid(x: Tensor, pilot: Tensor | None, expected: Sequence[Tensor], dtype: torch.dtype) -> list[_Scale]:
    image, removed = (x, None) if pilot is None else (pilot, x - pilot)
    scales = []
    for number, told in enumerate(expected, 1):
        coarse = halved(image)
        # The last scale takes in the slow waves too.
        detail = _cells(image - doubled(_around(coarse) if number == len(expected) else coarse))
        level = detail.square().mean((1, 2))[:, None]
        energy, cells, residue = _around(level) + _FAINTEST, None, []
        if removed is not None:
            cells = _cells(removed)
            level = _around(cells.square().mean((1, 2))[:, None])
            energy, removed = energy + level, cells.mean(2)
            residue = [cells.flatten(1, 2) * (level + 1e-4 * energy).rsqrt()]
        # Against the surroundings, a cell's contrast tells an edge from even noise.
        wide = doubled(_around(halved(energy)))[..., : energy.shape[2], : energy.shape[3]]
        ratios = (torch.cat([told, level, wide], 1) / energy + 1e-4).log() / 3 + 0.5
        contrast = energy.sqrt()
        features = torch.cat([detail.flatten(1, 2) / contrast, *residue, ratios], 1)
        scales.append(
            _Scale(features.to(dtype).contiguous(memory_format=torch.channels_last), contrast, detail, cells)
        )
        image = coarse
    return scales


def _read_out(answer: Tensor, scale: _Scale) -> tuple[Tensor, Tensor]:
    """Drop a share of the detail, give back one of what was removed, and add in proportion to the noise."""
    answer = answer.to(scale.contrast.dtype, memory_format=torch.contiguous_format)
    free, gates = answer[:, :_CELL].unflatten(1, (3, 4)), answer[:, _CELL:, None]
    level, dropped = torch.sigmoid(2 * gates[:, :6] - 1.5).chunk(2, 1)
    sigma = 3 * scale.contrast[:, None] * level
    change = torch.addcmul(free * sigma, dropped, scale.detail, value=-1)
    if scale.removed is not None:
        change = torch.addcmul(change, gates[:, 6:], scale.removed, value=0.5)
    return F.pixel_shuffle(change.flatten(1, 2), 2), sigma[:, :, 0]
