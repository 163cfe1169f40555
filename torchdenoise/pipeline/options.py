"""A user's options, checked. The module loads neither torch nor NumPy, so that `--help` answers at once."""

import math
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

from safetensors import SafetensorError, safe_open

from torchdenoise.core.options import PATTERNS, PRESETS, Pattern, Preset, one_of, positive
from torchdenoise.registry import DISCRETE_METHOD, check_method

if TYPE_CHECKING:
    import torch

    from torchdenoise.core.denoiser import Denoiser
    from torchdenoise.core.inputs import Sigma
    from torchdenoise.files.values import Array
    from torchdenoise.noise import SensorNoise

#: With neither a method nor a sigma.
BLIND_METHOD = "noise-clinic"
#: For noise that is white, or has been made so: the best that is also quick.
DEFAULT_METHOD = "nl-bayes"
#: For many contrasts of one scene. It has no form for images.
SERIES_METHOD = "series-low-rank"
#: The methods that have a form for stacks: its module and its class.
VOLUME_METHODS = {
    SERIES_METHOD: ("grouping.series", "SeriesLowRank"),
    "nl-means": ("averaging.nl_means_3d", "NLMeans3D"),
    DEFAULT_METHOD: ("grouping.nl_bayes_3d", "NLBayes3D"),
    BLIND_METHOD: ("blind.stack_clinic", "NoiseClinic3D"),
    "bilateral": ("averaging.bilateral_3d", "Bilateral3D"),
    "tv": ("smoothing.tv_3d", "TotalVariation3D"),
}
#: Of those, the ones that search for nothing. They blur what moves, so they take a volume only when asked to.
LOCAL_METHODS = "bilateral", "tv"
# Before there was a choice, `volume` meant NL-means. Calls that pass one of its options still do.
_NL_MEANS_OPTIONS = {"patch_size", "patch_depth", "window", "frames", "h"}
#: The option that takes each trained method's file.
FILE_OPTIONS = {"mlp": "checkpoint", "guided-mlp": "checkpoint", "global-mmse": "database", "epll": "prior"}
_METHOD_OF_FORMAT = {"torchdenoise patch database": "global-mmse", "torchdenoise Gaussian mixture": "epll"}
#: A note on an error that no image is to blame for.
OF_THE_OPTIONS = "The method cannot be built with these options."

Lines = Literal["rows", "columns"]


@dataclass
class Options:
    """The arguments of `torchdenoise.denoise`. What is None is left to the image's file, or to a default."""

    sigma: "Sigma | Array | SensorNoise | None" = None
    _: KW_ONLY
    method: "str | Denoiser | None" = None
    strength: float = 1.0
    chroma_strength: float | None = None
    preset: Preset | None = None
    options: Mapping[str, Any] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    axes: str | None = None
    dtype: Any = None
    volume: bool | None = None
    stabilise: bool = False
    gain: "Sigma | None" = None
    read_noise: "Sigma | None" = None
    offset: "Sigma | None" = None
    impulses: bool = False
    stripes: Lines | None = None
    rician: bool = False
    bayer: Pattern | None = None
    device: "str | torch.device | None" = None

    def __post_init__(self) -> None:
        if isinstance(self.sigma, tuple) and hasattr(self.sigma, "gain"):
            self.gain, self.read_noise, self.offset = self.sigma
            self.sigma = None
        self.stabilise |= any(level is not None for level in (self.gain, self.read_noise, self.offset))
        self._check_levels()
        self._check_kinds_of_noise()
        self._check_method()
        self.dtype = None if self.dtype is None else _dtype_name(self.dtype)
        self.axes = None if self.axes is None else _checked_axes(self.axes)

    @property
    def is_series(self) -> bool:
        return getattr(self.method, "name", self.method) == SERIES_METHOD

    @property
    def has_photon_noise(self) -> bool:
        return self.stabilise or (self.bayer is not None and self.sigma is None)

    @property
    def chosen_method(self) -> "str | Denoiser":
        if self.method is not None:
            return self.method
        if self.volume and _NL_MEANS_OPTIONS & set(self.options or ()):
            return "nl-means"
        is_white = self.sigma is not None or self.has_photon_noise or self.rician
        return DEFAULT_METHOD if is_white else BLIND_METHOD

    @property
    def is_blind(self) -> bool:
        """Whether the layer finds the noise level by itself."""
        method = self.chosen_method
        follows_frames = bool(self.volume) and method == DEFAULT_METHOD
        if method in (BLIND_METHOD, "blind-bls-gsm") or follows_frames or not isinstance(method, str):
            return True
        # A trained network knows by how much the usual estimate misses its own kind of noise.
        file = self.checkpoint or (self.options or {}).get("checkpoint")
        return FILE_OPTIONS.get(method) == "checkpoint" and file is not None

    @property
    def is_automatic(self) -> bool:
        """Whether neither a method nor a level is given, for a picture that is no mosaic."""
        return self.sigma is None and self.method in (None, BLIND_METHOD) and self.bayer is None

    @property
    def is_discrete(self) -> bool:
        return self.method == DISCRETE_METHOD

    @property
    def changes_nothing(self) -> bool:
        return (isinstance(self.sigma, float) and self.sigma == 0) or not (
            self.strength or self.chroma_strength
        )

    def with_volume_by_default(self) -> "Options":
        """For a file whose frames belong together. A method with no form for stacks goes frame by frame."""
        method = self.chosen_method
        searches = method in VOLUME_METHODS and method not in LOCAL_METHODS
        suits = searches if isinstance(method, str) else hasattr(type(method), "reach")
        return self if self.volume is not None else replace(self, volume=suits, method=method)

    def __str__(self) -> str:
        """A line for a file's history."""
        unsaid = "method", "options", "checkpoint", "axes", "dtype", "device"
        chosen = {name: value for name, value in vars(self).items() if name not in unsaid}
        said = (
            f"{name}={value if isinstance(value, str | int | float) else '...'}"
            for name, value in (chosen | dict(self.options or {})).items()
            if value is not None and value is not False and (name, repr(value)) != ("strength", "1.0")
        )
        method = self.chosen_method
        return ", ".join(
            [f"denoised with {method if isinstance(method, str) else type(method).__name__}", *said]
        )

    def _check_levels(self) -> None:
        if isinstance(self.sigma, str):
            raise TypeError(f"sigma is a number; got {self.sigma!r}. Write method={self.sigma!r}")
        if hasattr(self.sigma, "variances"):
            raise TypeError("noise curves are no sigma; with no sigma, they are estimated and used")
        self.strength = positive("strength", self.strength, or_zero=True)
        if self.chroma_strength is not None:
            self.chroma_strength = positive("chroma_strength", self.chroma_strength, or_zero=True)
        # An estimator's tensors are checked where they are used. Their gain may be zero.
        if _is_number(self.sigma):
            self.sigma = positive("sigma", self.sigma, or_zero=True)  # type: ignore[arg-type]
        if _is_number(self.gain):
            positive("gain", self.gain)  # type: ignore[arg-type]
        if _is_number(self.read_noise):
            positive("the read noise", self.read_noise, or_zero=True)  # type: ignore[arg-type]
        if _is_number(self.offset) and not math.isfinite(self.offset):  # type: ignore[arg-type]
            raise ValueError(f"offset must be a finite number; got {self.offset!r}")

    def _check_kinds_of_noise(self) -> None:
        for name in "impulses", "rician":
            one_of(name, getattr(self, name), (False, True))
        if self.stripes is not None:
            one_of("stripes", self.stripes, get_args(Lines))
        if self.bayer is not None:
            self.bayer = one_of("bayer", str(self.bayer).upper(), PATTERNS)  # type: ignore[arg-type]
        if self.stabilise and self.sigma is not None:
            raise ValueError("give either a sigma or variance stabilisation (gain, read noise), not both")
        if self.rician and (self.stabilise or self.bayer):
            raise ValueError("rician is for magnitude images, and stabilise and bayer for photons; give one")

    def _check_method(self) -> None:
        if self.method in (None, ""):
            self.method = None if self.checkpoint is None else _method_of_file(self.checkpoint)
        if self.preset is not None:
            self.options = {**(self.options or {}), "preset": one_of("preset", self.preset, PRESETS)}
        name = self.chosen_method
        if not isinstance(name, str):
            if not hasattr(name, "data_range"):
                raise TypeError(f"method must be a name or one of torchdenoise's layers; got {name!r}")
            if self.options or self.checkpoint is not None:
                raise ValueError(
                    "a preset, options or a checkpoint go with a method's name, not with a layer"
                )
            return
        if name == DISCRETE_METHOD:
            self._check_discrete()
        elif not self.is_series:
            check_method(name)
        if self.volume and name not in VOLUME_METHODS:
            raise ValueError(f"only {', '.join(VOLUME_METHODS)} denoise a stack as a volume; got {name!r}")
        if self.checkpoint is not None and name not in FILE_OPTIONS:
            raise ValueError(f"{name} takes no checkpoint; {', '.join(FILE_OPTIONS)} do")
        if self.checkpoint is not None and not os.path.exists(self.checkpoint):
            raise FileNotFoundError(f"{os.fspath(self.checkpoint)}: no such checkpoint")

    def _check_discrete(self) -> None:
        if self.sigma is not None or self.chroma_strength is not None:
            raise ValueError(
                "dude has no sigma and no chroma_strength; its noise level is the option flip_rate"
            )
        if self.stabilise or self.impulses or self.stripes or self.rician or self.bayer:
            raise ValueError(
                "dude is for flipped labels: stabilise, impulses, stripes, rician and bayer do not apply"
            )


def _is_number(level: object) -> bool:
    """Whether it is given, and is neither a tensor nor an array."""
    return level is not None and not hasattr(level, "__len__")


def _dtype_name(dtype: Any) -> str:
    import numpy as np

    try:
        found = np.dtype(str(dtype).removeprefix("torch.") if hasattr(dtype, "is_signed") else dtype)
    except TypeError:
        found = np.dtype(object)
    if found.kind not in "uif":
        raise ValueError(f"dtype must be a type of integers or floats, such as float32; got {dtype!r}")
    return found.name


def _checked_axes(axes: str) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    if not set("YX") <= set(letters) <= set("TZCYXS") or len(set(letters)) < len(letters):
        raise ValueError(f"axes must have Y and X, and any of T, Z, C and S, each once; got {axes!r}")
    return letters


def _method_of_file(path: str | os.PathLike[str]) -> str:
    """By what a safetensors file says that it is. If it says nothing, loading it will give the error."""
    try:
        with safe_open(
            os.path.join(path, "model.safetensors") if os.path.isdir(path) else path, "numpy"
        ) as file:
            metadata = file.metadata() or {}
    except (OSError, SafetensorError):
        return "mlp"
    if metadata.get("format") in _METHOD_OF_FORMAT:
        return _METHOD_OF_FORMAT[metadata["format"]]
    from torchdenoise.methods.mlp.model_file import method_of

    return method_of(metadata)
