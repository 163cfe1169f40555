"""The middle of a frame's way: the layer that the options ask for, built for the noise and on the device."""

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from itertools import accumulate, chain
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchdenoise.core.denoiser import Denoiser
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.stacks import StackDenoiser, frame_sigmas
from torchdenoise.core.white_noise import estimate_sigma
from torchdenoise.pipeline.options import FILE_OPTIONS, LOCAL_METHODS, VOLUME_METHODS, Options
from torchdenoise.registry import create

_CPU = torch.device("cpu")
_KEPT_LAYERS = 4


class Reading(NamedTuple):
    """The noise that a layer finds in one frame, kept for the tiles of that frame."""

    channels: int
    #: A sigma; or for a layer with an estimator, what `readings.read_channels_noise` returns.
    noise: Any


@dataclass(frozen=True)
class Model:
    """Denoises a frame (1, C, H, W), or a volume (1, C, T, H, W), on 0..1."""

    options: Options
    #: Multiplies the noise that the layer is told of, or finds.
    strength: float = 1.0
    #: One for each frame, if the layer is not to measure the noise on what it gets.
    readings: Sequence[Reading | None] = ()

    def __call__(self, x: Tensor, sigma: Sigma | None = None) -> Tensor:
        level = float(sigma.detach().abs().mean()) if isinstance(sigma, Tensor) else sigma
        layer = layer_for(self.options, level and level * self.strength, x.device)
        noise = [reading.noise for reading in self.readings if reading and reading.channels == x.shape[1]]
        noise = noise if len(noise) == math.prod(x.shape[2:-2]) else []
        if (unit := layer.data_range) != 1:
            x, sigma = x * unit, None if sigma is None else sigma * unit
        # A camera that stalls, or a change of frame rate, repeats frames with their noise.
        is_new = _new_frames(x, sigma) if getattr(layer, "needs_distinct_frames", False) else []
        if all(is_new):
            clean = self._denoise(layer, x, sigma, noise)
        else:
            kept, places = [t for t, new in enumerate(is_new) if new], [n - 1 for n in accumulate(is_new)]
            sigma = sigma[:, :, kept] if _is_by_frame(sigma) else sigma  # type: ignore[index]
            clean = self._denoise(layer, x[:, :, kept], sigma, noise and [noise[t] for t in kept])[
                :, :, places
            ]
        return clean if unit == 1 else clean / unit

    def read(self, x: Tensor) -> Reading | None:
        """The noise of one frame. None if the layer was built with a sigma, or measures each tile itself."""
        layer = layer_for(self.options, None, x.device)
        frame = x.flatten(2, -2) * layer.data_range
        if layer.sigma is not None:
            return None
        if hasattr(layer, "estimator"):
            from torchdenoise.methods.blind.readings import read_channels_noise

            return Reading(x.shape[1], read_channels_noise(layer, frame))
        return None if layer._blind_factor else Reading(x.shape[1], _white_sigma(layer, frame))

    def _denoise(self, layer: Denoiser, x: Tensor, sigma: Sigma | None, noise: list[Any]) -> Tensor:
        sigma, strength = layer.sigma if sigma is None else sigma, self.strength
        if sigma is None and layer._blind_factor:
            from torchdenoise.methods.blind.readings import denoise_under

            layer = _adapted(layer, x.device, strength)
            known = list(zip(*noise, strict=True)) if x.ndim == 5 else noise and noise[0]
            return denoise_under(layer, x, known) if noise else layer(x)
        if sigma is None and noise:
            sigma = torch.cat(noise).to(x).view(1, 1, *x.shape[2:-2], 1, 1)
        if sigma is None and strength != 1:
            sigma = frame_sigmas(x) if x.ndim == 5 else _white_sigma(layer, x)
        clean: Tensor = layer(x, sigma if sigma is None or strength == 1 else strength * sigma)
        # A fixed filter takes no notice of sigma, and its smallest size may still be too much.
        return torch.lerp(x, clean, strength) if strength < 1 and layer._filters_huge_pixels else clean


def layer_for(options: Options, level: float | None = None, device: torch.device = _CPU) -> Denoiser:
    """A layer whose structure suits noise of `level`, on 0..1."""
    method, settings = options.chosen_method, dict(options.options or {})
    if not isinstance(method, str):
        if options.volume and not isinstance(method, StackDenoiser):
            raise ValueError(
                f"volume needs a layer for stacks, such as NLBayes3D; got {type(method).__name__}"
            )
        return _adapted(method, device)
    if options.is_discrete or (options.volume and method in LOCAL_METHODS):
        settings.pop("preset", None)  # They have no trade-off to make.
    if options.is_discrete:
        from torchdenoise.methods.dude import DUDE

        return cast(Denoiser, DUDE(**settings))
    if options.checkpoint is not None:
        settings[FILE_OPTIONS[method]] = options.checkpoint
    # The structure of a trained method is in its file, which is then read only once.
    level, file = (None, settings.get(FILE_OPTIONS[method])) if method in FILE_OPTIONS else (level, None)
    is_plain = all(isinstance(value, str | int | float | os.PathLike | None) for value in settings.values())
    build = _built if is_plain else _built.__wrapped__
    return build(method, bool(options.volume), level, device, _stamp(file), **settings)


@lru_cache(_KEPT_LAYERS, typed=True)
@torch.inference_mode(False)
def _built(
    name: str, volume: bool, level: float | None, device: torch.device, _: object, /, **settings: Any
) -> Denoiser:
    """Frames, files and calls mostly share a layer, whose weights then go to the device only once."""
    if volume:
        module, class_name = VOLUME_METHODS[name]
        layer: Denoiser = getattr(import_module(f"torchdenoise.methods.{module}"), class_name)(
            level, **settings
        )
    else:
        layer = create(name, level, **settings)
    return layer.eval().requires_grad_(False).to(device)


def _stamp(file: object) -> tuple[int, ...]:
    """What changes when a file, or one in a folder, is replaced."""
    status = os.stat(file) if isinstance(file, str | os.PathLike) and os.path.exists(file) else None
    return (status.st_ino, status.st_size, status.st_mtime_ns) if status else ()


def _adapted(layer: Denoiser, device: torch.device, strength: float = 1.0) -> Denoiser:
    """The layer, or a copy that is on `device` and stronger. Gradients still reach the layer's parameters."""
    tensors = list(chain(layer.parameters(), layer.buffers()))
    if strength == 1 and all(tensor.device == device for tensor in tensors):
        return layer
    copies = {id(tensor): tensor.to(device) for tensor in tensors}
    if strength != 1 and layer._blind_factor:
        name, power = layer._blind_factor
        key = id(getattr(layer, f"log_{name}"))
        copies[key] = copies[key] + power * math.log(strength)
    return copy.deepcopy(layer, copies)


def _white_sigma(layer: Denoiser, x: Tensor) -> Tensor:
    """(B,). A trained model knows by how much the estimate misses its own kind of noise."""
    return estimate_sigma(x) if isinstance(layer, StackDenoiser) else layer._estimate_sigma(x).flatten()


def _is_by_frame(sigma: Sigma | None) -> bool:
    return isinstance(sigma, Tensor) and sigma.ndim == 5 and sigma.shape[2] > 1


def _new_frames(x: Tensor, sigma: Any) -> list[bool]:
    """For each frame of a volume, whether it or its sigma differs from the one before it."""
    is_new = x.new_zeros(x.shape[2], dtype=torch.bool)
    for frames in (values.unbind(2) for values in ([x, sigma] if _is_by_frame(sigma) else [x])):
        for t in range(1, len(frames)):
            is_new[t] |= ~torch.isclose(frames[t], frames[t - 1], 0, 0, equal_nan=True).all()
    return [True, *is_new.tolist()[1:]]
