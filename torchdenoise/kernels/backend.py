"""The one place that chooses between a compiled twin and the PyTorch path."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchdenoise.options import one_of

Backend = Literal["auto", "torch", "numba"]
_BACKENDS: tuple[Backend, ...] = ("auto", "torch", "numba")


class _Choice(threading.local):
    def __init__(self) -> None:
        self.backend: str | None = None
        self.logs: tuple[dict[str, str], ...] = ()


_choice = _Choice()


@contextmanager
def use_backend(backend: Backend | None = None) -> Iterator[dict[str, str]]:
    """Choose the path for the calls that this thread makes inside the block, and see which one ran.

    "auto" takes a compiled kernel wherever one fits, "torch" never does, and "numba" raises an error where
    an operation's kernel does not fit. None only watches. Outside any block, `TORCHDENOISE_BACKEND` decides.

    Yields:
        A dictionary that fills as layers run: for each operation with a twin, "numba" or "torch".
    """
    before = _choice.backend, _choice.logs
    chosen = _choice.backend if backend is None else one_of("backend", backend, _BACKENDS)
    log: dict[str, str] = {}
    _choice.backend, _choice.logs = chosen, (*_choice.logs, log)
    try:
        yield log
    finally:
        _choice.backend, _choice.logs = before


def use_twin(
    operation: str, *tensors: Tensor, differentiable: bool = False, unsupported: str | None = None
) -> bool:
    """Whether to run the compiled twin of `operation` on these tensors.

    Args:
        differentiable: the twin has a backward of its own.
        unsupported: why the twin cannot serve these settings, if it cannot.
    """
    backend = _backend()
    obstacle = unsupported or _obstacle(tensors, differentiable)
    if backend == "numba" and obstacle:
        raise RuntimeError(f"the numba backend was forced, but its {operation} kernel {obstacle}")
    compiled = backend != "torch" and not obstacle
    if not torch.compiler.is_compiling():
        for log in _choice.logs:
            log[operation] = "numba" if compiled else "torch"
    return compiled


def known_true(condition: Tensor) -> bool:
    """Whether a 0-d condition holds *and* can be read for free, so that needless work may be skipped."""
    return _is_readable(condition) and bool(condition)


def known_range(values: Tensor) -> tuple[float, float]:
    """The least and the greatest value. Both are NaN if a value is, or if they cannot be read for free."""
    if not _is_readable(values):
        return math.nan, math.nan
    least, greatest = (values, values) if values.numel() == 1 else values.detach().aminmax()
    return least.item(), greatest.item()


def _is_readable(tensor: Tensor) -> bool:
    """It is not on an accelerator, which would have to wait, nor while the call is being traced."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or _is_transformed() or _backend() == "torch":
        return False
    return type(tensor) is Tensor and tensor.is_cpu


def _backend() -> str:
    chosen = _choice.backend or os.environ.get("TORCHDENOISE_BACKEND") or "auto"
    return one_of("TORCHDENOISE_BACKEND", chosen, _BACKENDS)


def _is_transformed() -> bool:
    """Inside `torch.func` or forward-mode differentiation, for which the twins have no rules."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _obstacle(tensors: tuple[Tensor, ...], differentiable: bool) -> str | None:
    for tensor in tensors:
        if not tensor.is_cpu:
            return f"runs on the CPU only; got a tensor on {tensor.device}"
        if tensor.dtype == torch.float64:
            return "computes in float32 only; got float64"
        if not differentiable and tensor.requires_grad and torch.is_grad_enabled():
            return "has no backward; call it under torch.no_grad()"
    if _is_transformed():
        return "supports neither torch.func nor forward-mode differentiation"
    if torch.onnx.is_in_onnx_export():
        return "cannot be exported to ONNX"
    return None
