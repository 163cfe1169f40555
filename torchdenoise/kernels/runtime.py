"""How a kernel is compiled, given its arrays and registered as an operator."""

import logging
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.core import event
from numpy.typing import NDArray
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]

#: Gets one INFO record whenever a kernel is compiled instead of loaded from the cache.
logger = logging.getLogger("torchdenoise.kernels")
_library = torch.library.Library("torchdenoise", "FRAGMENT")
_implementations: dict[Any, Callable[..., Any]] = {}

# Kernels allocate nothing, so they need no reference counting, which would cost atomics in inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile an entry point on first use and cache it on disk. The caller provides all of its arrays."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A subroutine small enough for inner loops."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def operator(shapes: Callable[..., Any]) -> Callable[[Function], Function]:
    """Register an annotated function as `torch.ops.torchdenoise.<name>`; `shapes` makes its empty outputs.

    `torch.library.custom_op` would do the same, but imports the whole compiler stack on its first call.
    """

    def register(function: Function) -> Function:
        name = function.__name__
        _library.define(name + torch.library.infer_schema(function, mutates_args=()))
        _library.impl(name, function, "CPU")
        torch.library.register_fake(f"torchdenoise::{name}", shapes, lib=_library)
        registered = getattr(torch.ops.torchdenoise, name).default
        _implementations[registered] = function
        return cast(Function, registered)

    return register


def unobserved(*tensors: Tensor) -> bool:
    """Whether no tracer, mode, tensor subclass or autograd has to see an operation on these tensors."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack():
        return False
    if torch.overrides.has_torch_function(tensors) or any(type(tensor) is not Tensor for tensor in tensors):
        return False
    return not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


def call_directly(registered: Callable[..., Result], *arguments: object) -> Result:
    """Call an operator, past the dispatcher where its tensors are `unobserved`. That saves about 0.1 ms."""
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    return (_implementations[registered] if unobserved(*tensors) else registered)(*arguments)


def register_backward(forward: Any, backward: Any, *, outputs: int = 1) -> None:
    """Differentiate one operator by another.

    `backward` takes the gradients of the outputs and then all the arguments of `forward`, whose tensors come
    first. It returns the gradients of the leading arguments.
    """

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*(value for value in inputs if isinstance(value, Tensor)))
        ctx.settings = [value for value in inputs if not isinstance(value, Tensor)]

    def differentiate(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs = (*ctx.saved_tensors, *ctx.settings)
        found = backward(*grads[:outputs], *inputs)
        found = (found,) if isinstance(found, Tensor) else tuple(found)
        return found + (None,) * (len(inputs) - len(found))

    def refuse(ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(
            "compiled kernels have first derivatives only; for second derivatives, call the layer "
            'inside `with torchdenoise.use_backend("torch"):`'
        )

    torch.library.register_autograd(forward, differentiate, setup_context=save, lib=_library)
    torch.library.register_autograd(backward, refuse, lib=_library)


def array(tensor: Tensor) -> NDArray[Any]:
    """A C-contiguous NumPy view of a CPU tensor, or a copy if it has other strides."""
    return tensor.contiguous().numpy(force=True)


def compact(tensor: Tensor) -> Floats:
    """`array`, but planes that were expanded from one value stay 1×1."""
    values = tensor.numpy(force=True)
    return np.ascontiguousarray(values[..., :1, :1] if values.strides[-2:] == (0, 0) else values)


def own(part: Tensor) -> Tensor:
    """A contiguous copy: an operator's outputs may not share memory."""
    return part.clone(memory_format=torch.contiguous_format)


def scratch(*shape: int) -> Floats:
    """Zeroed float32 work space that starts on a cache line."""
    memory = np.zeros(math.prod(shape) + 16, np.float32)
    return np.ndarray(shape, np.float32, memory, -memory.ctypes.data % 64)


def pitch(width: int) -> int:
    """A row length with room to read whole vectors at the end of `width` values: at least 16 more.

    It is an odd number of cache lines. At a power of two, all the rows of a search window would compete for
    the same few cache sets.
    """
    return 16 * ((width + 31) // 16 | 1)


def widened(images: Tensor, margin: int = 0) -> Floats:
    """Copy images into zeroed rows of a good `pitch`, with `margin` more columns on either side."""
    width = images.shape[-1]
    wide = scratch(*images.shape[:-1], pitch(width + 2 * margin))
    wide[..., margin : margin + width] = images.detach().numpy()
    return wide


class _CompilationNotice(event.Listener):
    def on_start(self, compilation: event.Event) -> None:
        dispatcher = compilation.data["dispatcher"]
        function = dispatcher.py_func
        if function.__module__.startswith("torchdenoise.") and not dispatcher.targetoptions.get(
            "no_cpython_wrapper"
        ):
            logger.info("compiling the kernel %s; later runs load it from a cache", function.__name__)

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
