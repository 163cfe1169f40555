"""Loading a `state_dict` that was saved while the shipped networks had another shape."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchdenoise.methods.mlp.config import CONFIGS, SHIPPED
from torchdenoise.methods.mlp.network import PatchNetwork


def fit_to(network: PatchNetwork, weights: Mapping[str, Tensor]) -> None:
    """If a network and `weights` have shapes that were shipped at different times, give it theirs.

    Its parameters stay the same objects, which an optimiser may hold. Their values are left for the loader.
    """
    shipped = SHIPPED[network.channels], CONFIGS["large"]
    if network.config not in shipped:
        return
    with torch.device("meta"):
        other = PatchNetwork(shipped[1 - shipped.index(network.config)], network.channels)
    shapes = {name: weight.shape for name, weight in other.named_parameters()}
    if shapes != {name: weight.shape for name, weight in weights.items()}:
        return
    like = network.decoder.weight
    held, wanted = dict(network.named_children()), dict(other.named_children())
    for name in held.keys() - wanted.keys():
        delattr(network, name)
    for name, module in wanted.items():
        if name not in held:
            module = module.to_empty(device=like.device).to(like.dtype)
            network.add_module(name, module.requires_grad_(like.requires_grad))
    for name, weight in network.named_parameters():
        weight.data, weight.grad = weight.new_empty(shapes[name]), None
    network.config = other.config
