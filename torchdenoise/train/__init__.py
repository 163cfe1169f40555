"""Training the MLP denoiser on your own images."""

from torchdenoise.methods.learned.mlp_network import MLPConfig
from torchdenoise.train.api import train

__all__ = ["MLPConfig", "train"]
