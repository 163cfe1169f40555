"""Checks for constructor arguments. Each returns the value, or says what it got and what it accepts."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, Literal, TypeVar, cast, get_args

from torchdenoise.core.warning import warn

T = TypeVar("T")
Preset = Literal["fast", "default", "best"]
PRESETS: tuple[Preset, ...] = ("fast", "default", "best")
#: The colours of the first 2×2 pixels of a Bayer mosaic.
Pattern = Literal["RGGB", "BGGR", "GRBG", "GBRG"]
PATTERNS: tuple[Pattern, ...] = get_args(Pattern)
#: Above this sigma, on 0..255, the methods that adapt their structure take the one for strong noise.
STRONG_NOISE = 37


def one_of(name: str, value: T, accepted: Collection[T]) -> T:
    if value not in tuple(accepted):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, accepted))}; got {value!r}")
    return value


def integer(name: str, value: int, minimum: int = 1, *, odd: bool = False) -> int:
    accepted = f"{'an odd' if odd else 'an'} integer of at least {minimum}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be {accepted}; got {value!r}")
    if value < minimum or (odd and value % 2 == 0):
        raise ValueError(f"{name} must be {accepted}; got {value!r}")
    return int(value)


def positive(name: str, value: float, *, or_zero: bool = False) -> float:
    accepted = "a finite number, zero or above" if or_zero else "a finite number above zero"
    # Estimators return tensors. One that is being learnt is refused, for it would lose its gradient here.
    holds_one = not isinstance(value, int | float) and getattr(value, "shape", None) in ((), (1,))
    if holds_one and not getattr(value, "requires_grad", False):
        value = cast(Any, value).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {accepted}; got {value!r}")
    if not (0 <= value < math.inf) or (value == 0 and not or_zero):
        raise ValueError(f"{name} must be {accepted}; got {value!r}")
    return float(value)


def flag(name: str, value: bool) -> bool:
    if isinstance(value, str):  # "False" and "no" are true.
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def warn_if_given(name: str, value: float | None, reason: str) -> None:
    """For a positive number that the other options leave with nothing to do. A bad one is still refused."""
    if value is not None:
        positive(name, value)
        warn(f"{name}={value!r} has no effect {reason}")


def given(value: T | None, default: T) -> T:
    """`value`, unless the caller left it out."""
    return default if value is None else value
