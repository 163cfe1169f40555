"""Comparing denoisers by the four criteria of Buades, Coll and Morel (2010, section 5.2)."""

from torchdenoise.evaluation.comparison import compare
from torchdenoise.evaluation.criteria import Probe, method_noise, noise_to_noise
from torchdenoise.evaluation.metrics import mse, psnr, ssim, whiteness
from torchdenoise.evaluation.results import Comparison, Score

__all__ = [
    "Comparison",
    "Probe",
    "Score",
    "compare",
    "method_noise",
    "mse",
    "noise_to_noise",
    "psnr",
    "ssim",
    "whiteness",
]
