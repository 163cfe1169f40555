"""Noise models, variance stabilisation and noise estimators."""

from torchdenoise.noise.models import (
    CorrelatedNoise,
    GaussianNoise,
    NoiseModel,
    PoissonGaussianNoise,
    SpeckleNoise,
)
from torchdenoise.noise.white import estimate_sigma

__all__ = [
    "CorrelatedNoise",
    "GaussianNoise",
    "NoiseModel",
    "PoissonGaussianNoise",
    "SpeckleNoise",
    "estimate_sigma",
]
