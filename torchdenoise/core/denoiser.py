"""The base class: the contract that every layer keeps, written once."""

import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchdenoise.core.conditioning import SMALLEST_SIGMA, condition, is_tame, without_gaps
from torchdenoise.core.constants import WithConstants, built_on_the_cpu
from torchdenoise.core.execution import known_range, known_true, replaying_choice, with_fallback
from torchdenoise.core.inputs import (
    Sigma,
    as_batch,
    broadcast_sigma,
    check_sigma,
    in_layout_of,
    is_map,
    refuse_target,
)
from torchdenoise.core.options import flag, positive
from torchdenoise.core.steering import as_steering, check_steering, in_noise_units, part_of
from torchdenoise.core.warning import warn
from torchdenoise.core.white_noise import estimate_sigma

_TYPICAL_LEVEL = 25.0
_LOG_STRENGTH_LIMIT = math.log(1e4)
_FIXED_POINT = 2.0**52


class Call(NamedTuple):
    """The arguments of one call of a layer, checked and brought to one form."""

    x: Tensor
    batch: Tensor
    #: `batch`, with its missing pixels filled.
    image: Tensor
    #: None where every pixel is known to be finite.
    finite: Tensor | None
    #: As `known_range` gives them.
    values: tuple[float, float]
    #: None if it was given nowhere.
    sigma: Tensor | None

    def known_sigma(self) -> Tensor:
        return _white_sigma(self.image) if self.sigma is None else self.sigma

    def result(self, clean: Tensor) -> Tensor:
        """`clean` in the form of `x`, and with its missing pixels."""
        clean = clean if self.finite is None else torch.where(self.finite, clean, self.batch)
        return in_layout_of(self.x, clean.to(self.x.dtype).reshape(self.x.shape))


class Limit(NamedTuple):
    """The value of a strength beyond which the layer's structure holds it back."""

    value: float
    #: What to build the layer with instead.
    remedy: str


class Denoiser(WithConstants):
    """A denoiser as a layer: `layer(x, sigma=None)`.

    The base class deals with shapes, dtypes, sigma, missing pixels and scaling. A method implements
    `_denoise`, and sees only the simple case that its docstring describes.

    Args:
        sigma: the noise's standard deviation in the units of the image, used when a call gives none.
            With no sigma in either place, it is estimated for each image.
        data_range: the distance from black to white. `sigma / data_range` chooses the patch size, window
            and other structure, once, when the layer is built.
        learnable: make the strengths parameters. Each is stored as its logarithm, `log_<name>`, so that it
            stays positive under any optimiser step.
    """

    #: The name under which `torchdenoise.create` builds the method.
    name: ClassVar[str]
    #: Whether sigma may vary from pixel to pixel.
    accepts_sigma_map: ClassVar[bool] = False
    #: Whether a call may give `guide=`, or `pilot=`. `_denoise` then gets it under that name.
    accepts_guide: ClassVar[bool] = False
    accepts_pilot: ClassVar[bool] = False
    #: False for a method whose prior is in absolute units: it gets the image unscaled.
    _in_noise_units: ClassVar[bool] = True
    #: True for a method whose arithmetic ignores sigma: no pixel is too large for it.
    _filters_huge_pixels: ClassVar[bool] = False
    #: For a layer that measures its noise in a way of its own: the strength that multiplies what it finds,
    #: and the power of sigma that this is.
    _blind_factor: ClassVar[tuple[str, int] | None] = None

    sigma: Sigma | None
    #: Older pickles have none.
    _limits: tuple[tuple[str, Limit], ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls) and cls.__module__.startswith("torchdenoise."):
            cls.__init__ = built_on_the_cpu(cls.__init__)  # type: ignore[method-assign]

    def __init__(
        self, sigma: Sigma | None = None, *, data_range: float = 1.0, learnable: bool = False
    ) -> None:
        super().__init__()
        self.data_range = positive("data_range", data_range)
        self.learnable = flag("learnable", learnable)
        self._strength_names: tuple[str, ...] = ()

        sigma = None if sigma is None else check_sigma(sigma)
        if isinstance(sigma, Tensor) and not isinstance(sigma, nn.Parameter):
            self.register_buffer("sigma", sigma, persistent=False)
        else:
            self.sigma = sigma
        typical = _mean_magnitude(sigma) if isinstance(sigma, Tensor) else sigma
        #: Sigma on the papers' scale of 0..255. Rounded, so that 15 / 255 is on the right side of "σ ≤ 15".
        self._level = _TYPICAL_LEVEL if typical is None else round(255 * typical / self.data_range, 3)

    @with_fallback
    def forward(
        self,
        x: Tensor,
        sigma: Sigma | None = None,
        *,
        guide: Tensor | None = None,
        pilot: Tensor | None = None,
    ) -> Tensor:
        """Denoise `x`, of shape (B,C,H,W), (C,H,W) or (H,W). A complex one is denoised as its two parts.

        Pixels that are NaN, infinite, or so large that their rounding exceeds sigma come back as they are.

        Args:
            sigma: a number, or a tensor or array of shape (), (B,), (B,C), (B,1,1,1) or (B,1,H,W). Pixels
                where it is zero come back as they are.
            guide: with `accepts_guide`, the image or features on which likeness is measured, in the units of
                `x`. It has the same height and width, any number of channels, and a batch of B or 1.
            pilot: with `accepts_pilot`, an estimate of the clean image in the shape and units of `x`. It
                replaces the method's first step.
        """
        return self._call(x, sigma, self._steering(guide, pilot))

    def _steering(self, guide: Tensor | None, pilot: Tensor | None) -> dict[str, Tensor]:
        """Those that were given, by name."""
        if guide is not None and not self.accepts_guide:
            hint = "it takes pilot=" if self.accepts_pilot else "bilateral and the NL-means family take one"
            raise TypeError(f"{self.name} has no use for a guide; {hint}")
        if pilot is not None and not self.accepts_pilot:
            hint = "it takes guide=" if self.accepts_guide else "two-step methods such as nl-bayes take one"
            raise TypeError(f"{self.name} has no use for a pilot; {hint}")
        return {name: image for name, image in (("guide", guide), ("pilot", pilot)) if image is not None}

    @replaying_choice
    def _call(self, x: Tensor, sigma: Sigma | None, steering: dict[str, Tensor]) -> Tensor:
        if sigma is not None:
            refuse_target()
        if self.learnable and self._limits:
            self._warn_of_limits(lambda strength: known_range(strength)[0])
        if isinstance(x, Tensor):
            for name, image in steering.items():
                check_steering(name, image, x)
            if x.is_complex():
                real, imaginary = (
                    self._call(
                        part(x.resolve_conj()), sigma, {k: part_of(k, v, part) for k, v in steering.items()}
                    )
                    for part in (torch.real, torch.imag)
                )
                return in_layout_of(x, torch.complex(real, imaginary))
        if steering:
            batch = self._checked(x, None)[0]
            steering = {name: as_steering(name, image, batch) for name, image in steering.items()}
        if (call := self._prepare(x, sigma)) is None:
            return x.clone()
        with full_precision(x.device):
            if steering:
                level = self._estimate_sigma(call.image) if call.sigma is None else call.sigma
                return call.result(self._denoise_scaled(call.image, level, **steering))
            if call.sigma is None:
                return call.result(self._denoise_blind(call.image))
            as_it_is = call.finite is None and self._takes_any_units()
            if as_it_is and is_tame(call.values, known_range(call.sigma)):
                return call.result(self._denoise(call.image, call.sigma))
            return call.result(self._denoise_scaled(call.image, call.sigma))

    def _prepare(self, x: Tensor, sigma: Sigma | None) -> Call | None:
        """None if there is nothing to do: no image, or no noise."""
        sigma = self.sigma if sigma is None else check_sigma(sigma)
        batch, level = self._checked(x, sigma)
        if batch.shape[0] == 0 or (not isinstance(sigma, Tensor) and sigma == 0):
            return None
        learnt = self.learnable or isinstance(sigma, nn.Parameter)
        if level is not None and level.requires_grad and self._only_thresholds and not learnt:
            level = level.detach()
            if not torch.compiler.is_compiling():
                warn(f"the hard threshold of {self.name} gives sigma a gradient only with learnable=True")
        image, finite, values = without_gaps(batch)
        return Call(x, batch, image, finite, values, level)

    def _checked(self, x: Tensor, sigma: Sigma | None) -> tuple[Tensor, Tensor | None]:
        batch = as_batch(x)
        level = None if sigma is None else broadcast_sigma(sigma, batch, batched=x.ndim == 4)
        if level is not None and is_map(level) and not self.accepts_sigma_map:
            raise ValueError(
                f"{self.name} has no per-pixel form, so it cannot take a sigma map of shape "
                f"{tuple(level.shape)}; give one sigma per image or per channel"
            )
        return batch, level

    def strengths(self) -> dict[str, float]:
        """The current strengths, by the names that the constructor gives them.

        It warns of one that has outgrown the layer's window or iterations.
        """
        self._warn_of_limits(float)
        return {name: float(self._strength(name).detach()) for name in self._strength_names}

    def _warn_of_limits(self, read: Callable[[Tensor], float]) -> None:
        if torch.compiler.is_compiling():
            return
        for name, (limit, remedy) in self._limits:
            if read(self._strength(name).detach()) > limit:
                warn(f"the {name} of {self.name} is held back beyond {limit:.3g}; use {remedy}")

    @property
    def _only_thresholds(self) -> bool:
        """Whether sigma acts through hard thresholds alone, so that only their surrogate has a gradient."""
        return False

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        """The method itself. It must commute with scale and offset, and must not change its arguments.

        Args:
            x: (B, C, H, W), not empty, finite, float32 or float64, of any size from 1×1. Each image is
                centred, on its mean unless outliers move that far, and divided by its largest sigma.
            sigma: (B, 1 or C, 1, 1), or (B, 1 or C, H, W) with `accepts_sigma_map`; within 0.001..1.

        A method that accepts a guide or a pilot adds an optional argument of that name. It arrives as a
        finite batch in the units of `x`.
        """
        raise NotImplementedError

    def _denoise_blind(self, x: Tensor) -> Tensor:
        """Denoise a finite batch, in its own units, when no sigma is given anywhere."""
        return self._denoise_scaled(x, self._estimate_sigma(x))

    def _estimate_sigma(self, x: Tensor) -> Tensor:
        return _white_sigma(x.detach() if self._only_thresholds else x)

    def _denoise_scaled(self, x: Tensor, sigma: Tensor, **steering: Tensor) -> Tensor:
        # A tame image gets the same result, to the bit, in any batch.
        keep_tame = self._takes_any_units() and not steering
        safe = condition(x, sigma, keep_tame=keep_tame, keep_huge=self._filters_huge_pixels)
        if self._in_noise_units:
            steering = {name: in_noise_units(name, image, sigma, safe) for name, image in steering.items()}
            clean = self._denoise((safe.image - safe.offset).div_(safe.scale), safe.level, **steering)
            offset = safe.offset
            if steering and self.learnable:
                # DistributedDataParallel needs a gradient for the strengths of a step that was replaced.
                offset = offset + 0 * sum(self._strength(name, x) for name in self._strength_names)
            clean = torch.addcmul(offset, clean, safe.scale)
        else:
            clean = self._denoise(safe.image, torch.maximum(sigma, SMALLEST_SIGMA * safe.scale))
        clean = safe.restored(clean, x)
        return clean if known_true((sigma != 0).all()) else torch.where(sigma == 0, x, clean)

    def _takes_any_units(self) -> bool:
        return hasattr(type(self)._denoise, "in_any_units")

    def _add_strength(self, name: str, value: float, limit: Limit | None = None) -> None:
        """Declare a positive, continuous setting. It is in the `state_dict` whether learnable or not."""
        logarithm = torch.tensor(math.log(positive(name, value)))
        if self.learnable:
            self.register_parameter(f"log_{name}", nn.Parameter(logarithm))
        else:
            self.register_buffer(f"log_{name}", logarithm)
        self._strength_names += (name,)
        if limit is not None and value < limit.value:  # Otherwise the caller meant it.
            self._limits += ((name, limit),)

    def _strength(self, name: str, like: Tensor | None = None) -> Tensor:
        """A strength as a 0-d tensor within 1e-4..1e4, with the dtype and device of `like`."""
        logarithm: Tensor = getattr(self, f"log_{name}")
        logarithm = logarithm if like is None else logarithm.to(like)
        return logarithm.clamp(-_LOG_STRENGTH_LIMIT, _LOG_STRENGTH_LIMIT).exp()

    def _add_constant(self, name: str, value: Tensor) -> None:
        """Keep a table of values below 2048 in magnitude, such as a transform, as a buffer.

        It is held in fixed point: `.half()` would round a float buffer, and MPS has no float64.
        """
        self.register_buffer(f"_{name}", (value.double() * _FIXED_POINT).round().long(), persistent=False)

    def _constant(self, name: str, like: Tensor) -> Tensor:
        table: Tensor = getattr(self, f"_{name}")
        return table.to(like) / _FIXED_POINT

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if (learnt := state_dict.get(f"{prefix}sigma")) is not None and not isinstance(
            self.sigma, nn.Parameter
        ):
            devices = (tensor.device for tensor in self.buffers() if not tensor.is_meta)
            del self.sigma
            self.register_buffer("sigma", learnt.detach().to(next(devices, learnt.device), copy=True))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def extra_repr(self) -> str:
        shown = []
        for name in inspect.signature(type(self).__init__).parameters:
            value = getattr(self, name, None)
            if name in self._strength_names and not (strength := self._strength(name)).is_meta:
                value = float(strength.detach())
            if isinstance(value, float):
                shown.append(f"{name}={value:.4g}")
            elif isinstance(value, int | str | tuple):
                shown.append(f"{name}={value!r}")
        return ", ".join(shown)


def _mean_magnitude(sigma: Tensor) -> float | None:
    """Without the gaps and the spikes of a map."""
    if sigma.is_meta:
        raise ValueError(
            "sigma chooses the layer's structure, so it needs a value; make it with device='cpu'"
        )
    values = sigma.detach()[sigma.isfinite()].cpu().double().abs()
    if len(values) and (median := values.median()) > 0:
        values = values[SMALLEST_SIGMA * values <= median]
    return float(values.mean()) if len(values) else None


def _white_sigma(x: Tensor) -> Tensor:
    # With its frames one below another, a stack is an image to the estimator.
    return estimate_sigma(x.flatten(2, -2)).view(-1, *[1] * (x.ndim - 1))


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    # A traced graph may later run under autocast.
    needed = device.type != "meta" and (
        torch.compiler.is_compiling() or torch.is_autocast_enabled(device.type)
    )
    return torch.autocast(device.type, enabled=False) if needed else nullcontext()
