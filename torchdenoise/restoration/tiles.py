"""A task's way over one frame: its units and noise are measured whole, and it is solved tile by tile."""

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdenoise.core import progress
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.warning import warn
from torchdenoise.files.values import thinned, wrong_units
from torchdenoise.noise import SensorNoise, estimate_sensor_noise
from torchdenoise.noise.transforms.white import GreyAsColour
from torchdenoise.patches.chunking import within_memory
from torchdenoise.pipeline.config import Config
from torchdenoise.pipeline.model import Model
from torchdenoise.pipeline.normalisation import Normalisation
from torchdenoise.pipeline.transforms import sensor_levels
from torchdenoise.restoration.operators.base import Operator
from torchdenoise.restoration.solver import PlugAndPlay
from torchdenoise.restoration.tasks import Frame, Task

#: The values in a tile of the result, over all the frames that make it.
TILE_VALUES = 3 * 2**19
# Tiles start at multiples of this, which keeps a mosaic's pattern and a JPEG's blocks.
_ALIGNMENT = 32
# The schedules were tuned on photographs that fill about two thirds of their range.
_HEADROOM = 1.5


def restore_frame(frame: Any, out: Any, sigma: Any, channel: int, task: Task, config: Config) -> None:
    """Set `out` from `frame` (1, C, H, W), or (1, C, T, H, W) of a burst: arrays, or tensors of floats."""
    options, scale = config.options, task.scale
    units = Normalisation.fit(frame, config.no_data, config.white, from_zero=options.stabilise)
    x = units.normalise(frame)
    if isinstance(sigma, float) and units.span in (1, 255) and (doubt := wrong_units(sigma, units.span)):
        warn(doubt)
    sigma = None if sigma is None else sigma / units.span
    if options.stabilise:
        known = dict(zip(SensorNoise._fields, sensor_levels(options, units, channel), strict=True))
        sigma = estimate_sensor_noise(x.flatten(2, -2), **known, mosaic=task.makes_colour)
    used_range = _used_range(x)
    work = task.fit(Frame(x, sigma, partial(_solve, config, used_range), units, used_range))

    side = math.isqrt(TILE_VALUES // out.shape[1] // math.prod(x.shape[2:-2])) // scale
    overlap = math.ceil(task.overlap / _ALIGNMENT) * _ALIGNMENT
    for own in progress.over(product(*(_pieces(size, max(side, 4 * overlap)) for size in x.shape[-2:]))):
        read = [_widened(at, overlap, size) for at, size in zip(own, x.shape[-2:], strict=True)]
        rows, columns = (_scaled(at, scale, wide.start) for at, wide in zip(own, read, strict=True))
        clean = work((..., *read))[..., rows, columns]
        # The way back to the frame's units takes its gaps and its precision from the input, on the same grid.
        first: Any = (slice(None), slice(None), *[0] * (x.ndim - 4), *own)
        before, values = (_repeated(source[first], scale, clean.shape[1]) for source in (x, frame))
        if task.fills:
            before, values = before.nan_to_num(0, 0, 0), _filled(values, before.isfinite(), units.black)
        units.restore(clean, before, values, out[(..., *(_scaled(at, scale) for at in own))])


def _solve(
    config: Config,
    used_range: float,
    operator: Operator,
    y: Tensor,
    sigma: Sigma,
    initial: Tensor | None = None,
) -> Tensor:
    options, device = config.options, config.device
    solver = PlugAndPlay(operator, GreyAsColour(Model(options)), data_range=used_range).to(device)
    start = None if initial is None else initial.to(device)
    clean: Tensor = within_memory(lambda: solver(y.to(device), options.strength * sigma, initial=start))
    return clean.to(y.device)


def _used_range(x: Tensor) -> float:
    """How much of 0..1 a frame fills. The solver's levels would swamp a dim one."""
    sample = thinned(x.detach())
    sample = sample[sample.isfinite()].float()
    low, high = sample.quantile(sample.new_tensor([0.001, 0.999])).tolist() if len(sample) else (0, 0)
    return min(_HEADROOM * (high - low), 1.0) or 1.0


def _pieces(size: int, most: int) -> list[slice]:
    step = math.ceil(size / math.ceil(size / most) / _ALIGNMENT) * _ALIGNMENT
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def _widened(span: slice, by: int, size: int) -> slice:
    return slice(max(span.start - by, 0), min(span.stop + by, size))


def _scaled(span: slice, scale: int, origin: int = 0) -> slice:
    return slice(scale * (span.start - origin), scale * (span.stop - origin))


def _repeated(values: Any, scale: int, channels: int) -> Any:
    repeat = torch.repeat_interleave if isinstance(values, Tensor) else np.repeat
    for axis, times in enumerate((1, channels // values.shape[1], scale, scale)):
        values = repeat(values, times, axis) if times > 1 else values
    return values


def _filled(values: Any, known: Tensor, black: float) -> Any:
    if isinstance(values, Tensor):
        return torch.where(known, values, black)
    return np.where(known, np.ma.getdata(values), values.dtype.type(black))
