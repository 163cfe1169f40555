"""The Noise Clinic (Lebrun, Colom and Morel, 2015): multiscale NL-Bayes under an estimated noise model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdenoise.core import progress
from torchdenoise.core.conditioning import without_gaps
from torchdenoise.core.constants import with_constants
from torchdenoise.core.denoiser import Denoiser, full_precision
from torchdenoise.core.inputs import Sigma, as_batch
from torchdenoise.core.options import PRESETS, Preset, one_of
from torchdenoise.methods.blind.correction import correct, shipped_corrector
from torchdenoise.methods.blind.levels import local_sigma
from torchdenoise.methods.blind.light import without_light, without_sources
from torchdenoise.methods.blind.margins import Margins, allowing_for_processing, processing
from torchdenoise.methods.blind.multiscale import multiscale_bayes
from torchdenoise.methods.blind.readings import batched, in_units_of
from torchdenoise.methods.blind.refinement import Refiner, sigma_map
from torchdenoise.methods.blind.trust import blended, corrected, noisiness
from torchdenoise.methods.grouping.nl_bayes import NLBayes
from torchdenoise.methods.mlp.precision import products_for
from torchdenoise.noise.estimation.blind import (
    Estimate,
    in_contrast_units,
    read_noise,
    shipped_network,
    shipped_weights,
)
from torchdenoise.noise.estimation.blocks import alike_channels
from torchdenoise.patches.chunking import chunk_elements, joined, spans
from torchdenoise.patches.padding import corner, mirror_pad

# Told of more than this multiple of the noise, a network does nothing sensible.
_STRONGEST = 4


class NoiseClinic(Denoiser):
    """Blind denoising of any image whose noise depends on intensity, frequency and position.

    A small network estimates the noise's covariance C at four scales. Each scale goes through NL-Bayes with
    x̂ = m + S (S + C)⁻¹ (y − m), where C is read at the group's mean intensity, and takes its low frequencies
    from the next coarser result. A small U-Net then corrects what that model of the noise leaves out.

    Args:
        sigma: if given, here or in a call, the noise is taken to be white, and this layer is `NLBayes`.
        preset: "default"; "fast", a U-Net with no filter; or "best", which adds an MLP and a second pass.
        strength: below 1 leaves some grain. Above 1 it multiplies the noise's deviation, and smooths more.
        data_range, learnable: see `Denoiser`.
    """

    name = "noise-clinic"
    accepts_sigma_map = True
    _blind_factor = "strength", 1

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        strength: float = 1.0,
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(sigma, data_range=data_range, learnable=learnable)
        self.preset = one_of("preset", preset, PRESETS)
        self._add_strength("strength", strength)
        self.white = NLBayes(self._level, preset=preset, data_range=255)
        self._add_networks()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(getattr(self, "corrector", None), "guided"):  # Pickled with other networks.
            self._add_networks()
            self.to(self._strength("strength").device)

    def _add_networks(self) -> None:
        self.estimator = shipped_network()
        self.margins = with_constants(Margins, shipped_weights("margins"))
        self.corrector = shipped_corrector(guided=self.preset != "fast")
        self.refiner = Refiner() if self.preset == "best" else None

    def sigma_map(self, x: Tensor) -> Tensor:
        """The noise's standard deviation at each pixel of `x`, in its units. It takes as long as denoising.

        The shape is (B, 1, H, W) for grey or RGB images, and otherwise (B, C, H, W).
        """
        batch = without_gaps(as_batch(x))[0]
        with full_precision(x.device):
            removed = batch - self._denoise_blind(batch)
            return local_sigma(alike_channels(batch), alike_channels(removed)).reshape(
                len(batch), -1, *batch.shape[2:]
            )

    def _denoise_scaled(self, x: Tensor, sigma: Tensor, **steering: Tensor) -> Tensor:
        return self.white._denoise_scaled(x, self._strength("strength", x) * sigma, **steering)

    def _denoise_blind(self, x: Tensor, known: Sequence[Estimate] | None = None) -> Tensor:
        """`known` has the noise of each of `alike_channels`, if that was read elsewhere."""
        images = alike_channels(x)
        # A GPU wants few launches. A CPU has none to save, and alone an image needs least memory and gets the
        # same bits in any batch.
        together = 1 if x.is_cpu else chunk_elements(x.device) // images[0].numel()
        results = [
            self._treat(images[part], batched(known[part]) if known else None)
            for part in progress.over(spans(len(images), together))
        ]
        return joined(results, 0).reshape(x.shape)

    def _treat(self, x: Tensor, known: Estimate | None = None) -> Tensor:
        """Denoise grey or RGB images (B, C, H, W)."""
        image, safe = in_contrast_units(x)
        estimate = read_noise(self.estimator, image) if known is None else in_units_of(safe, known)
        remove = {"fast": self._by_network, "default": self._by_filter, "best": self._from_two_sides}
        strength = self._strength("strength", x)
        removed = remove[self.preset](image, estimate, torch.where(strength < 1, 1, strength))
        removed = without_light(without_sources(removed, image))
        # A network that is told of too little noise finds the rest itself. So grain is put back instead.
        low = strength.clamp_max(1)
        scale = low**2 * (3 - 2 * low) * estimate.presence.view_as(safe.scale) * safe.scale
        return safe.restored(torch.addcmul(x, removed, scale, value=-1), x)

    def _by_network(self, image: Tensor, estimate: Estimate, strength: Tensor) -> Tensor:
        products = products_for(self.corrector, image, strength)
        # A finished JPEG has about twice the variance that its flat blocks show.
        strength = strength * (1 + processing(estimate).view(-1, 1, 1, 1, 1)).sqrt()
        change = correct(self.corrector, image, None, _told(estimate, strength), products)
        return change * -noisiness(change)

    def _by_filter(self, image: Tensor, estimate: Estimate, strength: Tensor) -> Tensor:
        stages, processed = 1 if self.refiner is None else 2, processing(estimate)
        with progress.stage(0, stages):
            plan = allowing_for_processing(self.margins(estimate, strength), processed)
            pilot = multiscale_bayes(image, plan)
        change = correct(self.corrector, image, pilot, _told(estimate, strength))
        removed = corrected(image - pilot, change, strength, processed)
        if self.refiner is None:
            return removed
        with progress.stage(1, stages):
            refined = self.refiner(image, strength * sigma_map(estimate, pilot), pilot)
        return blended(removed, image - refined, strength)

    def _from_two_sides(self, image: Tensor, estimate: Estimate, strength: Tensor) -> Tensor:
        """Turned and shifted by a pixel, the image meets every grid anew, and some of the errors cancel."""
        with progress.stage(0, 2):
            upright = self._by_filter(image, estimate, strength)
        with progress.stage(1, 2):
            turned = self._by_filter(mirror_pad(image.flip(2, 3), (1, 0, 1, 0)), estimate, strength)
        return (upright + corner(turned.flip(2, 3), *image.shape[2:])) / 2


def _told(estimate: Estimate, strength: Tensor) -> Estimate:
    return estimate._replace(variances=estimate.variances * strength.clamp_max(_STRONGEST) ** 2)
