"""From a user's few choices to the layer that serves one image. Checking them does not import torch."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torchdenoise.options import PRESETS, Preset, one_of, positive
from torchdenoise.registry import check_method, create

if TYPE_CHECKING:
    from torch import Tensor

    from torchdenoise.denoiser import Denoiser
    from torchdenoise.inputs import Sigma

#: With neither a method nor a sigma.
BLIND_METHOD = "noise-clinic"
#: With a sigma and no method: the best that is also quick.
DEFAULT_METHOD = "nl-bayes"
_VOLUME_METHOD = "nl-means"
# The option that takes each trained method's file, and how the other two kinds of file describe themselves.
_TRAINED_METHODS = {"mlp": "checkpoint", "global-mmse": "database", "epll": "prior"}
_METHOD_OF_FORMAT = {"torchdenoise patch database": "global-mmse", "torchdenoise Gaussian mixture": "epll"}


@dataclass
class Recipe:
    """The arguments of `torchdenoise.denoise`, kept so that many images can share one layer."""

    sigma: "Sigma | None" = None
    #: Empty for the default.
    method: "str | Denoiser" = ""
    preset: Preset | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    checkpoint: str | os.PathLike[str] | None = None
    volume: bool = False
    stabilise: bool = False
    gain: float | None = None
    read_noise: float | None = None
    offset: float | None = None
    _built: "tuple[float | None, Denoiser] | None" = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.stabilise |= any(level is not None for level in (self.gain, self.read_noise, self.offset))
        self._check_noise()
        if self.method == "":
            self.method = self._default_method()
        if self.preset is not None:
            self.options = {**self.options, "preset": one_of("preset", self.preset, PRESETS)}
        if isinstance(self.method, str):
            self._check_name(self.method)
        elif not hasattr(self.method, "data_range"):
            raise TypeError(f"method must be a name or one of torchdenoise's layers; got {self.method!r}")
        elif self.options or self.checkpoint is not None:
            raise ValueError("a preset, options or a checkpoint go with a method's name, not with a layer")

    @property
    def is_blind(self) -> bool:
        """Whether the layer finds the noise level by itself."""
        return self.method == BLIND_METHOD or not isinstance(self.method, str)

    def run(self, x: "Tensor", sigma: "Sigma | None") -> "Tensor":
        """Denoise `x`, which is on 0..1, with a layer whose structure suits `sigma`."""
        level = (
            sigma if sigma is None or isinstance(sigma, int | float) else float(sigma.detach().abs().mean())
        )
        layer = self._layer(level).to(x.device)
        if (unit := layer.data_range) == 1:
            return layer(x, sigma)
        return layer(x * unit, None if sigma is None else sigma * unit) / unit

    def check(self) -> None:
        """Raise whatever building the layer would."""
        if self._built is None:
            self._layer(None)

    def _layer(self, level: float | None) -> "Denoiser":
        if not isinstance(self.method, str):
            return self.method
        if self.method in _TRAINED_METHODS:
            level = None  # Their structure is in their file, which is then read only once.
        if self._built is None or self._built[0] != level:
            self._built = level, self._build(self.method, level).eval().requires_grad_(False)
        return self._built[1]

    def _build(self, name: str, level: float | None) -> "Denoiser":
        if self.volume:
            from torchdenoise.methods.averaging.nl_means_3d import NLMeans3D

            return NLMeans3D(level, **self.options)
        file = {} if self.checkpoint is None else {_TRAINED_METHODS[name]: self.checkpoint}
        return create(name, level, **{**self.options, **file})

    def _default_method(self) -> str:
        if self.checkpoint is not None:
            return _METHOD_OF_FORMAT.get(_declared_format(self.checkpoint), "mlp")
        if self.volume:
            return _VOLUME_METHOD
        return BLIND_METHOD if self.sigma is None and not self.stabilise else DEFAULT_METHOD

    def _check_noise(self) -> None:
        if isinstance(self.sigma, int | float):
            positive("sigma", self.sigma, or_zero=True)
        if self.gain is not None:
            positive("gain", self.gain)
        if self.read_noise is not None:
            positive("the read noise", self.read_noise, or_zero=True)
        if self.offset is not None and not math.isfinite(self.offset):
            raise ValueError(f"offset must be a finite number; got {self.offset!r}")
        if self.stabilise and self.sigma is not None:
            raise ValueError("give either a sigma or variance stabilisation (gain, read noise), not both")

    def _check_name(self, name: str) -> None:
        check_method(name)
        if self.volume and name != _VOLUME_METHOD:
            raise ValueError(f"only {_VOLUME_METHOD} denoises a stack as a volume; got {name!r}")
        if self.checkpoint is not None and name not in _TRAINED_METHODS:
            raise ValueError(f"{name} takes no checkpoint; {', '.join(_TRAINED_METHODS)} do")
        if self.checkpoint is not None and not os.path.exists(self.checkpoint):
            raise FileNotFoundError(f"{os.fspath(self.checkpoint)}: no such checkpoint")


def _declared_format(path: str | os.PathLike[str]) -> str:
    """What a safetensors file says that it is. If it says nothing, loading it will give the error."""
    try:
        with open(path, "rb") as file:
            header = file.read(min(int.from_bytes(file.read(8), "little"), 2**20))
        return str(json.loads(header)["__metadata__"]["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return ""
