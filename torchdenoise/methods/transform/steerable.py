"""The full steerable pyramid (Simoncelli and Freeman, 1995), as filters in the layout of `rfft2`.

Scale 0 holds the frequencies above π/2, and each further scale an octave less. The squares of all filters
sum to one, so the adjoint of the transform is its inverse. Scale s ≥ 1 lives on a grid 2^(s−1) times coarser
than the image, where it has the filters of scale 1.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def frequencies(height: int, width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The radius, in units of π, and the angle of every frequency of a grid with even sides."""
    rows = torch.arange(height, dtype=like.dtype, device=like.device).unsqueeze(1)
    down = torch.where(rows < height // 2, rows, rows - height) * (2 / height)
    columns = torch.arange(width // 2 + 1, dtype=like.dtype, device=like.device)
    # The last column is both π and −π. Its conjugate pairs must point in opposite directions.
    across = torch.where((columns == width // 2) & (down < 0), -1, columns * (2 / width))
    return torch.hypot(down, across), torch.atan2(down, across)


def radial_filter(radius: Tensor, scale: int) -> Tensor:
    """A half period of a cosine over the two octaves around the radius 2^−scale."""
    octaves = torch.log2(radius.clamp_min(1e-9)) + scale
    return torch.sin((1 - octaves.clamp(-1, 1 if scale else 0).abs()) * (math.pi / 2))


def angular_filters(angle: Tensor, orientations: int, chosen: slice) -> Tensor:
    """(−i cos(angle − πk/K))^(K−1) for the `chosen` of the K orientations k, normalised. Bands are real.

    The overall sign, which cancels between analysis and synthesis, is left out.
    """
    order, height = orientations - 1, len(angle)
    steps = torch.arange(chosen.start, chosen.stop, dtype=angle.dtype, device=angle.device).view(-1, 1, 1)
    norm = 2**order / math.sqrt(orientations * math.comb(2 * order, order))
    lobes = norm * torch.cos(angle - steps * (math.pi / orientations)) ** order
    # A frequency that is its own conjugate has no phase to turn.
    rows, columns = (torch.arange(size, device=angle.device) for size in angle.shape)
    is_real = (rows.unsqueeze(1) % (height // 2) == 0) & (columns % (len(columns) - 1) == 0) | (
        order % 2 == 0
    )
    return torch.complex(lobes * is_real, lobes * ~is_real)


def halve(spectrum: Tensor) -> Tensor:
    """The orthonormal spectrum on a grid half as fine."""
    quarter = spectrum.shape[-2] // 4
    low = spectrum.narrow(-1, 0, spectrum.shape[-1] // 2 + 1)
    return torch.cat([low.narrow(-2, 0, quarter), low.narrow(-2, 3 * quarter, quarter)], -2)


def double(spectrum: Tensor) -> Tensor:
    """The adjoint of `halve`."""
    upper, lower = spectrum.chunk(2, -2)
    return F.pad(torch.cat([upper, torch.zeros_like(spectrum), lower], -2), (0, spectrum.shape[-1] - 1))
