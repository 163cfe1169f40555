"""A Bayer mosaic: each pixel measures one of R, G and B."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core.conditioning import fill_missing
from torchdenoise.core.options import PATTERNS, Pattern, one_of
from torchdenoise.patches.padding import mirror_pad, trim
from torchdenoise.patches.shifts import separable_sum
from torchdenoise.restoration.operators.base import Operator, Schedule
from torchdenoise.restoration.operators.mask import towards


class Mosaic(Operator):
    """From RGB (B, 3, H, W) to (B, 1, H, W). `pattern` has the colours of the first 2×2 pixels."""

    schedule = Schedule(steps=24, start=40 / 255, least_noise=0, weight=0.5, feedback=0.65, averaged=0.5)

    def __init__(self, pattern: Pattern) -> None:
        super().__init__()
        self.pattern = one_of("pattern", str(pattern).upper(), PATTERNS)

    def forward(self, x: Tensor) -> Tensor:
        return (x * self._sites(x)).sum(1, keepdim=True)

    def initial(self, y: Tensor) -> Tensor:
        """Green along the smoother direction (Hamilton and Adams), and the others as differences from it."""
        y, sites = fill_missing(y, y.isfinite()), self._sites(y)
        padded, estimates, roughness = mirror_pad(y, 2), [], []
        for dim in -2, -1:
            far, near, next_, last = (trim(padded.roll(shift, dim), 2) for shift in (2, 1, -1, -2))
            estimates.append((near + next_) / 2 + (2 * y - far - last) / 4)
            change = (near - next_).abs() + (2 * y - far - last).abs()
            roughness.append(F.avg_pool2d(mirror_pad(change, 2), 5, 1).square() + 1e-12)
        between = torch.lerp(estimates[0], estimates[1], roughness[0] / (roughness[0] + roughness[1]))
        green = torch.where(sites[1], y, between)
        differences = separable_sum(mirror_pad((y - green) * sites, 1), [0.5, 1.0, 0.5])
        return green + differences

    def solve(self, y: Tensor, z: Tensor, ridge: Tensor) -> Tensor:
        return towards(y, z, self._sites(z), ridge)

    def _sites(self, like: Tensor) -> Tensor:
        """(3, H, W): where each colour is measured."""
        rows, columns = (torch.arange(side, device=like.device) % 2 for side in like.shape[-2:])
        place = 2 * rows[:, None] + columns
        return torch.stack(
            [(place == self.pattern.index(c)) | (place == self.pattern.rindex(c)) for c in "RGB"]
        )
