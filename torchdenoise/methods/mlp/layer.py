"""The MLP denoiser (after Burger, Schuler and Harmeling, 2012): a trained perceptron on patches."""

import os
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torchdenoise.core.archive import section
from torchdenoise.core.denoiser import Denoiser
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.options import PRESETS, STRONG_NOISE, Preset, integer, one_of
from torchdenoise.methods.mlp.config import MLPConfig, resolve_config
from torchdenoise.methods.mlp.denoising import mlp_denoise
from torchdenoise.methods.mlp.model_file import KINDS, load_model, save_networks, shipped_networks
from torchdenoise.methods.mlp.network import PatchNetwork
from torchdenoise.methods.mlp.precision import products_for
from torchdenoise.methods.mlp.released import fit_to
from torchdenoise.patches.scales import at_two_scales
from torchdenoise.registry import create

__all__ = ["MLPConfig", "MLPDenoiser"]

# How many output patches cover a pixel, along each axis.
_OVERLAPS = {"fast": 1.4, "default": 2, "best": 3}
_BASIC_OVERLAPS = {"fast": 2, "default": 3, "best": 5}
# What a network holds beside its weights, and the usual values.
_NUMBERS = {"sigma_factor": 1, "default_share": 0}


class MLPDenoiser(Denoiser):
    """A multilayer perceptron maps each noisy patch to its clean centre, and the centres are averaged.

    With no `checkpoint` or `config` the layer holds the two shipped networks. Three channels go through the
    colour network, and any other number through the grey one, a channel at a time.

    Args:
        sigma, data_range: see `Denoiser`. One network serves every sigma.
        preset: "fast", "default" or "best". It sets the stride. At "best", and if `sigma` is strong, the
            image is also denoised at half size, for the low frequencies of its flat areas.
        stride: the distance between patches.
        checkpoint: a model file, or the folder of a training run.
        config: build an untrained network: an `MLPConfig`, or "small", "large" or "paper".
        channels: 1 or 3 to hold only the grey or the colour network. An untrained one is grey by default.
        strength: the network is told that the noise is `strength · sigma`. By default that of
            `checkpoint`, or 1.
        mixed_precision: multiply in bfloat16 where the device has it and no gradient is wanted. That moves
            the result by about 0.002 σ.
        learnable: train the weights and the strength with the model that the layer is part of.
    """

    name = "mlp"
    accepts_sigma_map = True
    # Layers pickled by release 0.1.0 lack their own.
    mixed_precision, _two_scales = True, False

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        stride: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        config: MLPConfig | str | None = None,
        channels: int | None = None,
        strength: float | None = None,
        mixed_precision: bool = True,
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(sigma, data_range=data_range, learnable=learnable)
        self.preset = one_of("preset", preset, PRESETS)
        self.channels = one_of("channels", channels, (None, *KINDS))
        self.mixed_precision = bool(mixed_precision)
        networks, stored_strength = _model(self.name, checkpoint, config, channels)
        self.stride = None if stride is None else integer("stride", stride)
        smallest = min(network.config.output_size for network in networks.values())
        if self.stride is not None and self.stride > smallest:
            raise ValueError(f"stride must be at most the output patch's size, {smallest}; got {stride}")
        self._hold(networks)
        self._add_strength("strength", stored_strength if strength is None else strength)
        self._two_scales = preset == "best" or self._level > STRONG_NOISE
        self._set_up()

    def _hold(self, networks: dict[str, PatchNetwork]) -> None:
        self.networks = nn.ModuleDict(networks).requires_grad_(self.learnable)
        self._add_default()

    def _add_default(self) -> None:
        """A model that has learnt from single noisy frames works beside the blind default."""
        if any(network.default_share for network in self.networks.values()) and not hasattr(self, "default"):
            self.default = create("noise-clinic").to(next(self.networks.parameters()).device)

    def _set_up(self) -> None:
        """Add what a subclass needs beside the networks."""

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        stride: int | None = None,
        learnable: bool = False,
    ) -> Self:
        """Open a trained model. Nothing in the file is executed."""
        return cls(sigma, preset=preset, stride=stride, checkpoint=path, learnable=learnable)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the networks and the strength as a model file. Sigma and stride are not part of it."""
        networks = {kind: self._network(kind) for kind in self.networks}
        save_networks(path, networks, strength=self.strengths()["strength"])

    def _denoise_scaled(self, x: Tensor, sigma: Tensor, **steering: Tensor) -> Tensor:
        clean, share = super()._denoise_scaled(x, sigma, **steering), self._network_for(x).default_share
        return torch.where(sigma == 0, x, clean.lerp(self.default(x), share)) if share else clean

    def _denoise(self, x: Tensor, sigma: Tensor, pilot: Tensor | None = None) -> Tensor:
        network = self._network_for(x)
        # Only white noise is halved with the image, and a network for any other has a factor.
        if self._two_scales and network.sigma_factor == 1 and not network.config.is_basic:
            return at_two_scales(self._at_one_scale, x, sigma, pilot)
        return self._at_one_scale(x, sigma, pilot)

    def _at_one_scale(self, x: Tensor, sigma: Tensor, pilot: Tensor | None = None) -> Tensor:
        network = self._network_for(x)
        overlap = (_BASIC_OVERLAPS if network.config.is_basic else _OVERLAPS)[self.preset]
        stride = self.stride or max(int(network.config.output_size / overlap), 1)
        sigma = sigma * self._strength("strength", x)
        if self.learnable and torch.is_grad_enabled():
            # DistributedDataParallel needs a gradient for every parameter, the idle network's too.
            idle = [p for other in self.networks.values() if other is not network for p in other.parameters()]
            sigma = sigma + 0 * sum(weight.flatten()[0].to(x) for weight in idle)
        mixed = self.mixed_precision and not network.config.is_basic
        products = products_for(network, x, sigma, pilot, mixed=mixed)
        if x.shape[1] == network.channels:
            return mlp_denoise(network, x, sigma, stride, pilot, products)

        def planes(image: Tensor) -> Tensor:
            return image.flatten(0, 1)[:, None].expand(-1, network.channels, -1, -1)

        # Three equal channels are a luminance whose noise adds up coherently, to √3 times as much.
        levels = sigma.expand(-1, x.shape[1], -1, -1).flatten(0, 1)[:, None] * network.channels**0.5
        pilot = None if pilot is None else planes(pilot)
        return mlp_denoise(network, planes(x), levels, stride, pilot, products).mean(1).reshape(x.shape)

    def _estimate_sigma(self, x: Tensor) -> Tensor:
        return self._network_for(x).sigma_factor * super()._estimate_sigma(x)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for kind in self.networks:
            # Only where they matter, so that other state_dicts keep the keys that they have always had.
            for name, usual in _NUMBERS.items():
                if (value := getattr(self._network(kind), name)) != usual:
                    destination[f"{prefix}{kind}_{name}"] = torch.tensor(
                        value, dtype=torch.float64, device="cpu"
                    )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        for kind in self.networks:
            network = self._network(kind)
            fit_to(network, section(state_dict, f"{prefix}networks.{kind}"))
            for name in _NUMBERS:
                setattr(
                    network, name, float(state_dict.pop(f"{prefix}{kind}_{name}", getattr(network, name)))
                )
        self._add_default()
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _network_for(self, x: Tensor) -> PatchNetwork:
        colour = "grey" not in self.networks or (x.shape[1] == 3 and "colour" in self.networks)
        return self._network("colour" if colour else "grey")

    def _network(self, kind: str) -> PatchNetwork:
        return cast(PatchNetwork, self.networks[kind])


def _model(
    method: str,
    checkpoint: str | os.PathLike[str] | None,
    config: MLPConfig | str | None,
    channels: int | None,
) -> tuple[dict[str, PatchNetwork], float]:
    """The networks, and the strength that came with them."""
    guided = method == "guided-mlp"
    if config is not None:
        if checkpoint is not None:
            raise ValueError(
                "give checkpoint or config, not both: a checkpoint carries its own configuration"
            )
        config = resolve_config(config).with_guide() if guided else resolve_config(config)
        if config.guide_size and not guided:
            raise ValueError(f"a network with guide_size={config.guide_size} needs a pilot: use guided-mlp")
        return {KINDS[channels or 1]: PatchNetwork(config, channels or 1)}, 1.0
    wanted = list(KINDS.values()) if channels is None else [KINDS[channels]]
    if checkpoint is None:
        return shipped_networks(wanted, method), 1.0
    stored, strength = load_model(checkpoint)
    networks = {kind: network for kind, network in stored.items() if kind in wanted}
    if not networks:
        raise ValueError(f"channels={channels} needs a {wanted[0]} network, and {checkpoint} holds none")
    if any(bool(network.config.guide_size) != guided for network in networks.values()):
        raise ValueError(f"{checkpoint} is a model for {'mlp' if guided else 'guided-mlp'}, not for {method}")
    return networks, strength
