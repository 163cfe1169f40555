"""The dtype in which a network multiplies."""

import torch
from torch import Tensor, nn

from torchdenoise.core.execution import chosen_backend, is_transformed, left_open

_CPU_HAS_BFLOAT16 = torch.cpu._is_avx512_bf16_supported()
# In a smaller image, rounding the weights to bfloat16 would take about as long as it saves.
_FEWEST_MIXED_PIXELS = 64 * 64


def quickest_products(device: torch.device) -> torch.dtype:
    """bfloat16 if the hardware multiplies in it, or else float32: emulating it is slower."""
    if device.type == "cuda":
        # Tensors can be traced for a device that this machine lacks.
        native = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and _CPU_HAS_BFLOAT16
    return torch.bfloat16 if native else torch.float32


def products_for(
    network: nn.Module, x: Tensor, *inputs: Tensor | None, mixed: bool = True
) -> torch.dtype | None:
    """For images `x`. Wherever a derivative or the plain definition is wanted, it is None."""
    tensors = x, *inputs, *network.parameters()
    tracked = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    plain = chosen_backend() == "torch" or is_transformed() or torch.onnx.is_in_onnx_export()
    if tracked or plain or x.dtype != torch.float32:
        return None
    large = not left_open(*x.shape[2:]) and x.shape[2] * x.shape[3] >= _FEWEST_MIXED_PIXELS
    return quickest_products(x.device) if mixed and large else torch.float32
