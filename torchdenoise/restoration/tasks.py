"""Each kind of restoration: what it measures on a whole frame, and the work that then does a tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core.inputs import Sigma
from torchdenoise.core.options import Pattern
from torchdenoise.core.warning import warn
from torchdenoise.core.white_noise import estimate_sigma
from torchdenoise.files.values import Array, thinned
from torchdenoise.noise import SensorNoise, estimate_sensor_noise
from torchdenoise.noise.estimation.scattered import estimate_scattered_sigma
from torchdenoise.pipeline.normalisation import Normalisation
from torchdenoise.restoration.kernels import shifted_kernels
from torchdenoise.restoration.operators.base import Schedule
from torchdenoise.restoration.operators.convolution import Convolution
from torchdenoise.restoration.operators.jpeg import Quantisation
from torchdenoise.restoration.operators.mask import Mask, interpolated
from torchdenoise.restoration.operators.mosaic import Mosaic
from torchdenoise.restoration.registration import aligned, find_shifts
from torchdenoise.restoration.spreading import spread_colours

#: The index of a tile: an ellipsis, its rows and its columns.
Region = tuple[Any, ...]
TileWork = Callable[[Region], Tensor]

#: A hole that is wider than this many pixels gets no more than a smooth fill.
WIDEST_HOLE = 32
_CELL = 8
# In weak noise, deblurring gains by more steps and by feedback. In strong noise they only smooth.
_WEAK_NOISE = 4.5 / 255
_IN_WEAK_NOISE = Schedule(
    steps=20, floor=0.5 / 255, least_noise=0.3 / 255, margin=1.8, weight=0.36, feedback=0.45, averaged=0.4
)
# In a narrower window the noise would raise its own level, and bright specks would lose their light.
_LIGHT_WINDOW = 11
# Frames of a burst also differ by errors in their shifts, which act as this much noise.
_BURST_NOISE = 0.7 / 255


class Frame(NamedTuple):
    #: (1, C, H, W) on 0..1, with NaN for its gaps, and what is known of its noise.
    x: Tensor
    sigma: Sigma | SensorNoise | None
    #: `solve(operator, y, sigma, initial=None)` runs `PlugAndPlay` on the device.
    solve: Callable[..., Tensor]
    units: Normalisation
    #: How much of 0..1 its values fill.
    used_range: float


class Task:
    #: For a file's history.
    done: ClassVar[str]
    #: Whether one channel becomes three, whether all frames make one image, and whether gaps get values.
    makes_colour: ClassVar[bool] = False
    merges_frames: ClassVar[bool] = False
    fills: ClassVar[bool] = False
    #: The result has this many times the rows and columns.
    scale = 1
    overlap = 32

    def fit(self, frame: Frame) -> TileWork:
        raise NotImplementedError


@dataclass
class Deblurring(Task):
    """Of a blur, and with a `scale` of a reduction too."""

    done = "deblurred"
    kernel: Tensor
    scale: int = 1

    def __post_init__(self) -> None:
        self.overlap = max(32, 2 * max(self.kernel.shape)) // self.scale

    def fit(self, frame: Frame) -> TileWork:
        x, sigma, solve, *_ = frame
        if any(k > self.scale * side for k, side in zip(self.kernel.shape, x.shape[2:], strict=True)):
            raise ValueError(
                f"the kernel, {tuple(self.kernel.shape)}, exceeds the image, {tuple(x.shape[2:])}"
            )
        # One sigma would be that of the shadows, and the noise of bright areas would be sharpened.
        level = estimate_sensor_noise(x) if sigma is None else sigma
        operator = Convolution(self.kernel, self.scale)
        middle = thinned(x.detach()).nanmean().view(1, 1, 1, 1)
        typical = _sigma_at(level, middle, (...,)) if isinstance(level, SensorNoise) else level
        if self.scale == 1 and torch.as_tensor(typical).mean() < _WEAK_NOISE * frame.used_range:
            operator.schedule = _IN_WEAK_NOISE
        return lambda at: solve(operator, x[at], _sigma_at(level, x, at))


class Upscaling(Deblurring):
    done = "upscaled"


class BurstUpscaling(Deblurring):
    """Its frame is (1, C, T, H, W)."""

    done, merges_frames = "upscaled from a burst", True

    def fit(self, frame: Frame) -> TileWork:
        x, sigma, solve, *_ = frame
        frames = x[0].transpose(0, 1)
        level = estimate_sigma(frames).median() if sigma is None else _sigma_at(sigma, frames[:1], (...,))
        level = torch.as_tensor(level).mean()
        level = (level**2 + _BURST_NOISE**2) ** 0.5
        shifts = find_shifts(frames.detach().mean(1, keepdim=True))
        y = aligned(frames, shifts, float(level)).transpose(0, 1)[None]
        if len(frames) > 1 and y[:, :, 1:].isnan().float().mean() > 0.5:
            warn("most of the burst does not match its first frame under any shift, and is left out")
        operator = Convolution(
            shifted_kernels(self.kernel, self.scale * (shifts.round() - shifts)), self.scale
        )
        return lambda at: solve(operator, y[at], level)


class Inpainting(Task):
    done, fills, overlap = "inpainted", True, 48

    def fit(self, frame: Frame) -> TileWork:
        x, sigma, solve, *_ = frame
        known = x.isfinite()
        if not known.flatten(2).any(2).all():
            raise ValueError("no pixel is known, so there is nothing to fill the rest from")
        level = estimate_scattered_sigma(x) if sigma is None else sigma
        # A tile may lie within a hole, so a rough fill of the whole comes first.
        sums, shares = (F.avg_pool2d(v, _CELL, ceil_mode=True) for v in (x.nan_to_num(0, 0, 0), known.to(x)))
        rough = interpolated(sums / shares.clamp_min(1e-6), shares > 0)
        reach = WIDEST_HOLE // _CELL // 2
        is_far = F.max_pool2d(shares, 2 * reach + 1, 1, reach) == 0
        if is_far.any():
            warn(f"a hole is over {WIDEST_HOLE} pixels wide, and its middle gets only a smooth fill")

        def work(at: Region) -> Tensor:
            rows, columns = (torch.arange(part.start, part.stop, device=x.device) // _CELL for part in at[1:])
            far, fill = (values[:, :, rows][..., columns] for values in (is_far, rough))
            initial = interpolated(torch.where(far, fill, x[at]), known[at] | far)
            return solve(Mask(known[at]), x[at], _sigma_at(level, x, at), initial)

        return work


@dataclass
class Demosaicking(Task):
    done, makes_colour = "demosaicked", True
    pattern: Pattern

    def fit(self, frame: Frame) -> TileWork:
        x, sigma, solve, *_ = frame
        level = estimate_sensor_noise(x, mosaic=True) if sigma is None else sigma
        return lambda at: solve(Mosaic(self.pattern), x[at], _sigma_at(level, x, at))


@dataclass
class Deblocking(Task):
    done = "deblocked"
    tables: Tensor
    subsampling: Sequence[int]

    def fit(self, frame: Frame) -> TileWork:
        x, _, solve, *_ = frame
        if x.shape[1] != len(self.tables):
            raise ValueError(
                f"the JPEG has {len(self.tables)} components, and the image {x.shape[1]} channels"
            )
        operator = Quantisation(self.tables, self.subsampling).to(x.device)
        # The noise that the coarsest steps stand for, by the law of Foi, Katkovnik and Egiazarian (2007).
        level = (0.69 * float(self.tables[0, :3, :3].float().mean()) ** 1.3) ** 0.5 / 255
        return lambda at: solve(operator, operator.measured(x[at]), level, x[at])


@dataclass
class Colourising(Task):
    done, makes_colour = "colourised", True
    #: (1, 3, H, W), masked where there is no hint.
    hints: Array

    def fit(self, frame: Frame) -> TileWork:
        if self.hints.shape[2:] != frame.x.shape[2:]:
            raise ValueError(
                f"the colours are {self.hints.shape[2:]}, and the image {tuple(frame.x.shape[2:])}"
            )
        # Hints are in the image's units, unless they plainly have their own.
        own = Normalisation.fit(self.hints, None, None, from_zero=False)
        is_own = self.hints.dtype == "uint8" or not 0.01 < own.span / frame.units.span < 100
        hints = (own if is_own and frame.units.black == 0 else frame.units).normalise(self.hints)
        # A hint may reach across the whole image, so it is not cut.
        colour = spread_colours(frame.x, hints.to(frame.x))
        return lambda at: colour[at]


def _sigma_at(level: Sigma | SensorNoise, x: Tensor, at: Region) -> Sigma:
    """That of a tile. A sensor's noise is a map, by the light around each pixel."""
    if not isinstance(level, SensorNoise):
        return level[at] if isinstance(level, Tensor) and level.shape[-2:] == x.shape[-2:] else level
    gain, read_noise, offset = level
    light = (x[at] - offset).nan_to_num(0, 0, 0)
    light = F.avg_pool2d(light, _LIGHT_WINDOW, 1, _LIGHT_WINDOW // 2, count_include_pad=False)
    # Where no photon came, a part of one still may have.
    return (gain * torch.maximum(light, 0.3 * gain) + read_noise**2).sqrt()
