"""Blind BLS-GSM (Portilla, 2004): a band's noise has the covariance of its parts with no signal."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core.conditioning import condition
from torchdenoise.core.exact_products import without_tf32
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.options import Preset
from torchdenoise.methods.transform.bls_gsm import BLSGSM, whitening_of
from torchdenoise.methods.transform.scale_mixture import NEIGHBOURS, Eigendecomposition
from torchdenoise.patches import shifted_views
from torchdenoise.patches.padding import trim

_SAMPLES, _ROUNDS = 4096, 10
# The values of z, on a scale where its mean is one.
_MULTIPLIERS = 0, 0.25, 1, 4, 16
# The side of a constant area that counts as having no noise: a border, or a saturated sky.
_CONSTANT_SIDE = 5


@without_tf32
def noise_covariance(vectors: Tensor, usable: Tensor) -> Tensor:
    """Cw (N, 10, 10) of the model v = √z u + w, from neighbourhoods v (N, 10, n) with weights (N, 1, n).

    Each round finds p(z | v) under Cu = Cv − Cw. Its mean is the next p(z), and the next Cw is the covariance
    of the neighbourhoods under the weights p(z = 0 | v).
    """

    def covariance(weights: Tensor) -> Tensor:
        weights = weights * usable + 1e-12
        return (vectors * weights) @ vectors.mT / weights.sum(2, keepdim=True)

    total = covariance(usable)
    multipliers = torch.stack([total.new_full((1,), z) for z in _MULTIPLIERS])
    energy = (whitening_of(total) @ vectors).square().mean(1, keepdim=True)
    noise, log_prior = covariance(1 / (1 + 2 * energy).square()), total.new_zeros(())
    for _ in range(_ROUNDS):
        whitening = whitening_of(noise)
        variances, axes = Eigendecomposition.apply(whitening @ total @ whitening.mT)
        precision = 1 / (multipliers * (variances - 1).relu()[:, None] + 1)
        squares = (axes.mT @ whitening @ vectors).square()
        scores = log_prior + (precision.log().sum(2, keepdim=True) - precision @ squares) / 2
        posterior = scores.softmax(1)
        noise, log_prior = covariance(posterior[:, :1]), ((posterior * usable).sum(2, keepdim=True) + 1).log()
    return noise


class BlindBLSGSM(BLSGSM):
    """BLS-GSM for Gaussian noise of any spectrum, such as film grain. Given a sigma, it is `BLSGSM`.

    Args:
        sigma, preset, orientations, data_range, learnable: see `BLSGSM`.
        scales: octaves below the high-pass bands. In coarser ones, the scene would pass for noise.
        noise_factor: multiplies the covariances that are found.
    """

    name = "blind-bls-gsm"
    _blind_factor = "noise_factor", 2

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        orientations: int | None = None,
        scales: int = 3,
        noise_factor: float = 1.0,
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(
            sigma, preset=preset, orientations=orientations, scales=scales, noise_factor=noise_factor,
            data_range=data_range, learnable=learnable,
        )  # fmt: skip

    def _denoise_blind(self, x: Tensor) -> Tensor:
        # The white estimate only sets the units, and says which pixels are outliers.
        safe = condition(x, self._estimate_sigma(x))
        image = (safe.image - safe.offset) / safe.scale
        usable, factor = _has_noise(self._padded(image.detach())), self._strength("noise_factor", x)

        def whiten(pairs: Tensor, scale: int, chosen: slice) -> Tensor:
            bands, (height, width) = pairs.flatten(0, 1), pairs.shape[3:]
            step = max(math.isqrt(height * width // _SAMPLES), 1)
            around, parents = shifted_views(bands[:, :1], 3).flatten(1, 3), trim(bands[:, 1:], 1)
            weights = trim(F.avg_pool2d(usable, usable.shape[2] // height), 1).floor()
            parts = (around, parents, weights.repeat_interleave(len(bands) // len(x), 0))
            sample = torch.cat([part[..., ::step, ::step] for part in parts], 1).flatten(2)
            noise = noise_covariance(sample[:, :NEIGHBOURS], sample[:, NEIGHBOURS:])
            return whitening_of(factor * noise).unflatten(0, pairs.shape[:2])

        clean = self._filter(image, safe.level, whiten)
        return safe.restored(torch.addcmul(safe.offset, clean, safe.scale), x)


def _has_noise(x: Tensor) -> Tensor:
    """(B, 1, H, W): zero in and near the constant areas, which would pass for the noise's level."""

    def largest(values: Tensor, side: int) -> Tensor:
        rows = F.max_pool2d(values, (1, side), 1, (0, side // 2))
        return F.max_pool2d(rows, (side, 1), 1, (side // 2, 0))

    grey = x.mean(1, keepdim=True)
    is_constant = largest(grey, _CONSTANT_SIDE) == -largest(-grey, _CONSTANT_SIDE)
    return 1 - largest(is_constant.to(x.dtype), 2 * _CONSTANT_SIDE + 1)
