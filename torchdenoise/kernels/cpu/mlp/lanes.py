"""Loads and stores of `Lanes` for arrays of float32 or bfloat16. NumPy holds the latter as int16."""

from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray
from torch import Tensor

from torchdenoise.kernels.cpu.support.lanes import LanesType, address
from torchdenoise.kernels.cpu.support.simd import WIDTH

#: float32, or bfloat16 as `numbers` gives it.
Numbers = NDArray[Any]

_HALVES, _WORDS = (ir.VectorType(ir.IntType(bits), WIDTH) for bits in (16, 32))
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_SIXTEEN = ir.Constant(_WORDS, [16] * WIDTH)


def numbers(tensor: Tensor) -> Numbers:
    """A contiguous tensor as an array for `read` and `write`."""
    return (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy()


@intrinsic
def read(typing: Any, array: Any, index: Any) -> Any:
    """`simd.load`, from either type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(address(context, builder, signature, values, WIDTH), align=2)
        if array.dtype == types.float32:
            return value
        return builder.bitcast(builder.shl(builder.zext(value, _WORDS), _SIXTEEN), _FLOATS)

    return LanesType(WIDTH)(array, index), generate


@intrinsic
def write(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`simd.store`, to either type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[2]
        if array.dtype == types.int16:
            rounded = builder.add(builder.bitcast(value, _WORDS), ir.Constant(_WORDS, [0x8000] * WIDTH))
            value = builder.trunc(builder.lshr(rounded, _SIXTEEN), _HALVES)
        builder.store(value, address(context, builder, signature, values, WIDTH), align=2)
        return context.get_dummy_value()

    return types.none(array, index, value), generate
