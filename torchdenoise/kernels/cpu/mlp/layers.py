"""The residual layers of a symmetric SwiGLU perceptron: PyTorch's products, and one pass between each two.

`weights` holds four tensors for each layer: the weight and bias of `up`, and those of `down`. The products
are in the dtype of the features; the sum that runs through the layers is float32.
"""

import math
from itertools import cycle
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdenoise.kernels.cpu.mlp import units
from torchdenoise.kernels.cpu.mlp.lanes import Numbers, numbers
from torchdenoise.kernels.cpu.support.threads import run_all
from torchdenoise.kernels.operators import operator, shaped_like

# At most so many patches go through all layers together, in the cache.
_LARGEST_BLOCK = 288


class _Layer(NamedTuple):
    up: Tensor
    up_bias: Tensor
    down: Tensor
    down_bias: Tensor


class _Trace(NamedTuple):
    """What backward needs of one layer."""

    bounded: Tensor
    scales: Tensor
    raised: Tensor
    units: Tensor


def _as_layers(weights: Any, dtype: torch.dtype) -> list[_Layer]:
    cast = [w.detach().to(torch.float32 if i % 2 else dtype).contiguous() for i, w in enumerate(weights)]
    return [_Layer(*cast[i : i + 4]) for i in range(0, len(cast), 4)]


def _empty_trace(features: Tensor, layer: _Layer) -> _Trace:
    shape, lengths = features.shape[:2], (*layer.up.shape[1:], layer.down.shape[1])
    bounded, raised, gated = (features.new_empty(*shape, length) for length in lengths)
    return _Trace(bounded, torch.empty(*shape, 2, dtype=torch.float32), raised, gated)


def _forward(features: Tensor, layers: list[_Layer], traces: list[_Trace], out: Numbers, first: int) -> None:
    """Fill `out[:, first:]`. `traces` has one for each layer, or a single one that all of them overwrite."""
    change, bias = (
        features.clone(memory_format=torch.contiguous_format),
        torch.zeros_like(layers[0].down_bias),
    )
    x = torch.zeros(change.shape, dtype=torch.float32)
    sums, views = (numbers(x), numbers(change)), [tuple(map(numbers, trace)) for trace in traces]
    for layer, trace, (bounded, scales, raised, gated) in zip(layers, cycle(traces), cycle(views)):
        units.mlp_add_and_bound(*sums, bias.numpy(), bounded, scales)
        torch.bmm(trace.bounded, layer.up, out=trace.raised)
        units.mlp_gate(raised, layer.up_bias.numpy(), gated)
        torch.bmm(trace.units, layer.down, out=change)
        bias = layer.down_bias
    units.mlp_add(*sums, bias.numpy(), out, first)


def _backward(gradient: Tensor, layers: list[_Layer], traces: list[_Trace]) -> list[Tensor]:
    """The gradients of the features and of each weight."""
    x_gradient = gradient.to(torch.float32, copy=True)
    down_bias, found = x_gradient.sum(1, keepdim=True), list[Tensor]()
    for layer, trace in zip(layers[::-1], traces[::-1], strict=True):
        down = torch.bmm(trace.units.mT, gradient)
        to_units = torch.bmm(gradient, layer.down.mT)
        to_raised, up_bias = torch.empty_like(trace.raised), torch.zeros_like(layer.up_bias)
        units.mlp_gate_backward(*map(numbers, (to_units, trace.raised, layer.up_bias, to_raised, up_bias)))
        found[:0] = torch.bmm(trace.bounded.mT, to_raised), up_bias, down, down_bias
        gradient, down_bias = torch.bmm(to_raised, layer.up.mT), torch.zeros_like(down_bias)
        arrays = x_gradient, gradient, trace.bounded, trace.scales, down_bias
        units.mlp_add_and_bound_backward(*map(numbers, arrays))
    return [gradient, *found]


def _block_size(patches: int) -> int:
    """For an even number of equal blocks, or one."""
    blocks = 2 * math.ceil(patches / (2 * _LARGEST_BLOCK)) if patches > _LARGEST_BLOCK else 1
    # At a multiple of 16 the eight parities would compete for the same cache sets.
    return math.ceil(patches / blocks) | 4


@operator(shaped_like(0))
def mlp_layers(features: Tensor, weights: list[Tensor]) -> Tensor:
    """Features (8, patches, width) after the layers."""
    layers = _as_layers(weights, features.dtype)
    features, result = features.detach(), features.new_empty(features.shape)
    out, size = numbers(result), _block_size(features.shape[1])

    def work(first: int) -> None:
        block = features[:, first : first + size]
        _forward(block, layers, [_empty_trace(block, layers[0])], out, first)

    run_all(work, range(0, features.shape[1], size))
    return result


class TrainedLayers(torch.autograd.Function):
    """`mlp_layers` with first derivatives: `TrainedLayers.apply(features, *weights)`."""

    @staticmethod
    def forward(ctx: Any, features: Tensor, *weights: Tensor) -> Tensor:
        ctx.layers, result = _as_layers(weights, features.dtype), features.new_empty(features.shape)
        ctx.traces = [_empty_trace(features, layer) for layer in ctx.layers]
        _forward(features.detach(), ctx.layers, ctx.traces, numbers(result), 0)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        return tuple(_backward(gradient.contiguous(), ctx.layers, ctx.traces))
