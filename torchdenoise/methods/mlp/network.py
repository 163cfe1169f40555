"""The perceptron that maps a noisy patch to the noise in its centre."""

from collections.abc import Callable
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdenoise.core.options import one_of, positive
from torchdenoise.kernels.backend import use_twin, wants_triton
from torchdenoise.kernels.cpu.mlp import layers as twin
from torchdenoise.kernels.cpu.mlp.units import MULTIPLE
from torchdenoise.kernels.gpu.operators import add_and_bound, gate_orbits
from torchdenoise.kernels.gpu.trust import with_gpu_twin
from torchdenoise.methods.mlp.config import MLPConfig
from torchdenoise.methods.mlp.inputs import Inputs
from torchdenoise.methods.mlp.spectra import spectrum_length
from torchdenoise.methods.mlp.symmetry import ORBIT, BlockLinear, change_basis, hadamard, join
from torchdenoise.patches.aggregation import gaussian_profile
from torchdenoise.patches.colour import from_opponent

# What `MULTIPLE` is to the CPU twin.
_GPU_MULTIPLE = 8


def _swiglu(x: Tensor) -> Tensor:
    gate, value = x.chunk(2, -1)
    return F.silu(gate) * value


_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "swiglu": _swiglu,
    "gelu": F.gelu,
    "relu": F.relu,
    "tanh": torch.tanh,
}


def _probe(x: Tensor) -> Tensor:
    with torch.device("meta"):  # Draws no random numbers.
        network = PatchNetwork(MLPConfig(width=64, hidden=64, depth=2), 1)
    for weight in network.layers.to_empty(device=x.device).parameters():
        weight.copy_(torch.arange(weight.numel(), device=x.device).sin().view_as(weight) / 4)
    return network._residual_layers(x.flatten()[:384].view(8, 6, 8), compiled=True)


class PatchNetwork(nn.Module):
    """Estimates the noise, in units of σ, in the centre of each patch.

    `sigma_factor` is σ over what `estimate_sigma` finds, for the noise that the network was trained on.
    """

    def __init__(self, config: MLPConfig, channels: int, sigma_factor: float = 1.0) -> None:
        super().__init__()
        self.sigma_factor = positive("sigma_factor", sigma_factor)
        self.config, self.channels = config, one_of("channels", channels, (1, 3))
        outer, inner = config.parities, ORBIT if config.layout == "symmetric" else 1
        inputs, outputs = (channels * size**2 // outer for size in (config.input_size, config.output_size))
        width, hidden = config.width // inner, config.hidden // inner
        gated = 2 if config.activation == "swiglu" else 1
        if config.layout == "plain":
            self.encoder = BlockLinear(1, inputs + channels, gated * width, 0.5)
            self.layers = nn.ModuleList(BlockLinear(1, width, gated * width) for _ in range(config.depth - 1))
        else:
            self.encoder = BlockLinear(outer, inputs + channels, width, 0.5)
            self.layers = nn.ModuleList(_Residual(inner, width, hidden, gated) for _ in range(config.depth))
            # Most of the answer is the input itself, which would otherwise take up much of the width.
            self.shortcut = BlockLinear(outer, outputs, outputs, 0.0)
        self.decoder = BlockLinear(outer, width, outputs, 0.0)
        # These start at zero, so a trained network can be given them.
        encoded = self.encoder.weight.shape[2]
        if config.surround:
            self.surround_encoder = BlockLinear(outer, channels * config.surround**2 // outer, encoded, 0.0)
        if config.guide_size:
            seen = channels * config.guide_size**2 // outer + outputs
            self.guide_encoder = BlockLinear(outer, seen, encoded, 0.0)
            self.guide_shortcut = BlockLinear(outer, outputs, outputs, 0.0)
        if config.spectra:
            seen = spectrum_length(channels) * config.spectra**2 // outer
            self.spectra_encoder = BlockLinear(outer, seen, encoded, 0.0)

    def forward(self, inputs: Inputs, *, compiled: bool = False) -> Tensor:
        """Noise / σ, as (N, C, p, p). `compiled` allows the twin, which has first derivatives only."""
        parities = self.parity_noise(inputs, compiled=compiled)
        return from_opponent(join(parities, self.channels, self.config.output_size))

    def parity_noise(self, inputs: Inputs, *, compiled: bool) -> Tensor:
        """The same before `join`, in the opponent space."""
        config = self.config
        features = self.encoder(inputs.patch)
        if config.surround:
            features = features + self.surround_encoder(inputs.surround)
        if config.guide_size:
            features = features + self.guide_encoder(inputs.guide)
        spectra = self.spectra_encoder(inputs.spectra) if config.spectra else torch.zeros_like(features)
        # Negation leaves a spectrum as it is, and so it has the four parities that pixels lack.
        features = torch.cat([spectra, features]) if config.layout == "symmetric" else spectra + features

        if config.layout == "plain":
            activation = _ACTIVATIONS[config.activation]
            for layer in self.layers:
                features = layer(activation(features))
            noise = self.decoder(activation(features))
        else:
            features = self._residual_layers(features, compiled)
            noise = self.decoder(features[-config.parities :]) + self.shortcut(inputs.centre)

        fade = inputs.fade.repeat_interleave(noise.shape[2] // self.channels, 1)
        if inputs.guide is None:
            return fade * noise
        # Where the perceptron's answer fades, the pilot's takes its place.
        removed = inputs.guide[..., -noise.shape[2] :]
        return removed + fade * (noise + self.guide_shortcut(removed) - removed)

    @with_gpu_twin("mlp_layers", _probe)
    def _residual_layers(self, features: Tensor, compiled: bool) -> Tensor:
        config, block = self.config, ORBIT * (_GPU_MULTIPLE if wants_triton(features) else MULTIPLE)
        served = (config.layout, config.activation) == ("symmetric", "swiglu")
        served = served and config.width % block == config.hidden % block == 0
        unsupported = None if served else f"needs symmetric SwiGLU layers, in multiples of {block} units"
        if compiled and wants_triton(features):
            if use_twin("mlp_layers", features, *self.layers.parameters(), unsupported=unsupported):
                return self._fused_layers(features)
        elif compiled and use_twin("mlp_layers", features, differentiable=True, unsupported=unsupported):
            linears = [cast(BlockLinear, linear) for layer in self.layers for linear in layer.children()]
            weights: list[Tensor] = [weight for linear in linears for weight in (linear.weight, linear.bias)]
            if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (features, *weights)):
                return twin.TrainedLayers.apply(features, *weights)
            return twin.mlp_layers(features, weights)
        basis = hadamard(features)
        for layer in self.layers:
            features = layer(features, _ACTIVATIONS[config.activation], basis)
        return features

    def _fused_layers(self, features: Tensor) -> Tensor:
        """The residual layers on a GPU: PyTorch's products, with one kernel between each two."""
        total, change = features.new_zeros(()).expand_as(features), features
        for layer in self.layers:
            up, down = layer.children()
            total, bounded = add_and_bound(total, change)
            change = down(gate_orbits(up(bounded)))
        return (total + change).to(features.dtype)


class _Residual(nn.Module):
    def __init__(self, parities: int, width: int, hidden: int, gated: int) -> None:
        super().__init__()
        self.up = BlockLinear(parities, width, gated * hidden)
        self.down = BlockLinear(parities, hidden, width, 0.3)

    def forward(self, x: Tensor, activation: Callable[[Tensor], Tensor], basis: Tensor) -> Tensor:
        # With eps = 1 small features keep their size, and large ones cannot grow from layer to layer.
        bounded = F.layer_norm(x, x.shape[-1:], eps=1.0)
        units = activation(change_basis(self.up(bounded), basis))
        result: Tensor = x + self.down(change_basis(units, basis))
        return result


def window(size: int, spread: float, like: Tensor) -> Tensor:
    """A Gaussian (size, size) of mean one, whose standard deviation is `spread · size`."""
    profile = gaussian_profile(size, spread, like)
    return profile[:, None] * profile
