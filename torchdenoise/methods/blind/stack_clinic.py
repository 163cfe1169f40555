"""The Noise Clinic for movies and volumes: `NLBayes3D` at several scales, under each frame's own noise."""

from collections.abc import Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core import progress
from torchdenoise.core.execution import known_true
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.options import Preset
from torchdenoise.core.stacks import Reach
from torchdenoise.methods.blind.frame_steps import read_steps
from torchdenoise.methods.blind.light import without_light
from torchdenoise.methods.blind.multiscale import resampled
from torchdenoise.methods.blind.quick_pilot import thresholded
from torchdenoise.methods.blind.readings import (
    POOLING_REACH,
    FrameNoise,
    in_units_of,
    pooled,
    read_frames_noise,
)
from torchdenoise.methods.grouping.frame_changes import with_events
from torchdenoise.methods.grouping.nl_bayes_3d import Axis, NLBayes3D, Step, filter_channels, two_steps
from torchdenoise.noise.estimation.blind import Estimate, in_contrast_units, shipped_network
from torchdenoise.noise.estimation.blocks import BLOCK, alike_channels, sample_runs
from torchdenoise.noise.estimation.curves import interpolation_weights
from torchdenoise.patches.chunking import joined
from torchdenoise.patches.colour import from_opponent, to_opponent
from torchdenoise.patches.groups import Sums
from torchdenoise.patches.matching import Matches, Search
from torchdenoise.patches.scales import halved, with_coarse
from torchdenoise.patches.shifts import separable_sum

_SCALES = 3
# How far a scale takes its low frequencies from the next.
_BLEND = 0.9
# Similar patches share some of their noise, the more so where it is correlated. So each step is told the
# variance times a factor, and times a power of the noise's excess at low frequencies.
_MARGINS = (1.0, 0.4), (1.3, 0.7)
# Where two scales differ by this share of the coarser one's noise, the finer has kept an event.
_EVENT_GAP = 0.2
# Among frames, this part of their shared noise is left alone. The rest goes as far as the groups allow.
_SPARED = 0.6
# What is left of the shared noise is no longer plain noise, and is read too low by about this factor.
_UNDERREAD = 2.0
# With "fast": the only search, the fewest pixels that are read, and the frequency that sets the threshold.
_QUICK_SEARCH = Search(5, 11, 27, 5, 2, 5, 2)
_QUICK_SAMPLE, _QUICK_FREQUENCY = 128**2, 5
# The threshold itself keeps spots that are wider than this.
_QUICK_EVENTS = 1.5


class NoiseClinic3D(NLBayes3D):
    """Blind denoising of a stack whose noise depends on intensity and frequency, and changes with time.

    `NoiseClinic`'s network reads each frame, and the steps between frames show how much of that noise they
    share, and what a video codec has hidden. Shared noise is then removed from each frame alone.

    Args:
        sigma: if given, here or in a call, the noise is taken to be white, and this layer is `NLBayes3D`.
        strength: multiplies the noise's standard deviation.
        preset: with "fast" and no sigma, a threshold in the DCT replaces all but step 2 of the finest scale.
        axis, spacing, data_range, learnable: see `NLBayes3D`.
    """

    name = "noise-clinic-3d"
    accepts_pilot = False
    _blind_factor = "strength", 1

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        axis: Axis = "T",
        spacing: float | None = None,
        strength: float = 1.0,
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(
            sigma, preset=preset, axis=axis, spacing=spacing, data_range=data_range, learnable=learnable
        )
        self._add_strength("strength", strength)
        self.estimator = shipped_network()

    @property
    def reach(self) -> Reach:
        """That of the finest scale. The others, and a quick pilot, reach further and change far less."""
        if self.preset == "fast" and self.sigma is None:
            across = _QUICK_SEARCH.window + _QUICK_SEARCH.patch_size - 2
            return Reach(_QUICK_SEARCH.frames - 1, across, across)
        return super().reach._replace(frames=super().reach.frames + POOLING_REACH)

    def _denoise_scaled(self, x: Tensor, sigma: Tensor, **steering: Tensor) -> Tensor:
        return super()._denoise_scaled(x, self._strength("strength", x) * sigma, **steering)

    def _denoise_blind(self, x: Tensor, known: Sequence[Sequence[Estimate]] | None = None) -> Tensor:
        """`known` has the noise of each frame of each of `alike_channels`, if that was read elsewhere."""
        stacks = enumerate(alike_channels(x).split(1))
        results = [self._treat(stack, known[i] if known else None) for i, stack in progress.over(stacks)]
        return joined(results, 0).reshape(x.shape)

    def _treat(self, x: Tensor, known: Sequence[Estimate] | None) -> Tensor:
        """Denoise one grey or RGB stack (1, C, T, H, W)."""
        tall, safe = in_contrast_units(x.flatten(2, 3))
        stack = tall.view(x.shape)
        found = [in_units_of(safe, frame) for frame in known] if known else None
        found = found or read_frames_noise(self.estimator, self.sample_to_read(stack))
        noise, opponent = pooled(found), to_opponent(stack)
        steps = read_steps(opponent, found, noise, is_movie=self.axis == "T")
        noise = list(map(_at_least, map(_scaled, noise, steps.real), steps.coded))
        changing = [
            _scaled(frame, 1 - _SPARED * share) for frame, share in zip(noise, steps.shared, strict=True)
        ]
        clean = from_opponent(self._from_coarse_to_fine(opponent, changing, 0))
        if not known_true((steps.shared == 0).all()):
            clean = self._without_shared_noise(clean, noise, steps.shared)
        removed = stack - clean
        presence = torch.stack([frame.presence for frame in noise])[:, None, None]
        removed = without_light(removed.flatten(1, 2)).view(x.shape) * presence
        clean = torch.addcmul(x.flatten(2, 3), removed.flatten(2, 3), safe.scale, value=-1)
        return safe.restored(clean, x.flatten(2, 3)).view(x.shape)

    def _without_shared_noise(self, x: Tensor, noise: Sequence[FrameNoise], shares: Tensor) -> Tensor:
        """Noise that all frames have passes for signal among them, so it is removed from each alone."""
        frames, left = [], pooled(read_frames_noise(self.estimator, self.sample_to_read(x)))
        for frame, own, again, share in zip(to_opponent(x).split(1, 2), noise, left, shares, strict=True):
            # Texture that was taken for noise is shared too, but a second reading tells it apart.
            before, after = (each.variances.mean((1, 3), keepdim=True) for each in (own, again))
            part = torch.minimum(share, _UNDERREAD * after / before).clamp_min(1e-4)
            frames.append(self._from_coarse_to_fine(frame, [_scaled(own, part)], 0))
        return from_opponent(torch.cat(frames, 2))

    def sample_to_read(self, x: Tensor) -> Tensor:
        """Of frames (..., H, W), the part whose noise is read."""
        if self.preset != "fast":
            return x
        pixels = max(x.shape[-2] * x.shape[-1] // 4, _QUICK_SAMPLE)
        return sample_runs(x.flatten(1, -3), pixels).unflatten(1, x.shape[1:-2])

    def _from_coarse_to_fine(self, x: Tensor, noise: Sequence[FrameNoise], scale: int) -> Tensor:
        if scale == _SCALES - 1:
            return self._at_one_scale(x, noise, scale)
        with progress.stage(0, 4):  # A quarter of the pixels.
            coarse = self._from_coarse_to_fine(halved(x), noise, scale + 1)
        fine = self._at_one_scale(x, noise, scale)
        # A small event is lost among the coarse patches. It shows as a difference that noise would not make.
        gaps = separable_sum(F.pad(coarse - halved(fine), (1,) * 4), [1 / 3] * 3).abs()
        variances = torch.stack([frame.variances.mean(1) for frame in noise], 2)
        low, white = variances[scale + 1, ..., 0], variances[0].mean(2) / 4 ** (scale + 1)
        # Correlated noise parts the scales everywhere.
        bound = _EVENT_GAP * self._strength("strength", x) * low.sqrt() * (low / white).clamp_min(1)
        return with_coarse(fine, coarse, _BLEND / (1 + (gaps / bound[..., None, None]).clamp_max(1e3) ** 4))

    def _at_one_scale(self, x: Tensor, noise: Sequence[FrameNoise], scale: int) -> Tensor:
        each = (_laid_out(frame, own, scale) for frame, own in zip(x[0].unbind(1), noise, strict=True))
        levels, spectra = (torch.stack(parts, 1) for parts in zip(*each, strict=True))
        levels = levels[None] * self._strength("strength", x) ** 2
        excess, steps, pilot = spectra[..., :1].clamp_min(1), self._steps(x), None
        if is_quick := self.preset == "fast":
            pilot = thresholded(x, levels * spectra[..., _QUICK_FREQUENCY, None, None])
            if scale:
                return pilot
            pilot = with_events(pilot, x, levels * excess[..., None], widest=_QUICK_EVENTS)
            steps = steps[0], steps[1]._replace(search=_QUICK_SEARCH.within(x.shape[2]))
        times = torch.arange(x.shape[2], dtype=x.dtype, device=x.device).view(1, 1, -1, 1, 1)
        maps = torch.cat([levels, times.expand_as(x[:, :1])], 1)
        first, second = (
            partial(_estimate, step, resampled(spectra * factor * excess**power, step.search.patch_size))
            for step, (factor, power) in zip(steps, _MARGINS, strict=True)
        )
        low, searches = levels * excess[..., None], (steps[0].search, steps[1].search)
        del levels
        return two_steps(x, low, searches, (first, second), maps, pilot, quick=is_quick)


def _scaled(noise: FrameNoise, factor: Tensor) -> FrameNoise:
    return noise._replace(variances=noise.variances * factor)


def _at_least(noise: FrameNoise, white: Tensor) -> FrameNoise:
    """With no less noise in the first channel than white noise of this variance."""
    scales, _, channels, _ = noise.variances.shape
    least = white * 0.25 ** torch.arange(scales, device=white.device).view(-1, 1, 1, 1)
    least = least * (torch.arange(channels, device=white.device) == 0)[:, None]
    presence = torch.maximum(noise.presence, (white > 0).to(white))
    return FrameNoise(noise.knots, torch.maximum(noise.variances, least), presence)


def _laid_out(frame: Tensor, noise: FrameNoise, scale: int) -> tuple[Tensor, Tensor]:
    """The variance of each pixel of (C, H, W), and the frame's mean spectrum (C, 16) as multiples of that."""
    intensity = F.avg_pool2d(frame[:1], BLOCK, ceil_mode=True)[0] / len(frame) ** 0.5
    shares, variances = interpolation_weights(noise.knots, intensity), noise.variances[scale]
    levels = (shares @ variances.mean(2)).movedim(2, 0)
    levels = F.interpolate(levels[None], scale_factor=BLOCK, mode="bilinear")[0]
    spectrum = torch.tensordot(shares.mean((0, 1)), variances / variances.mean(2, keepdim=True), 1)
    return levels[:, : frame.shape[1], : frame.shape[2]], spectrum


def _estimate(
    step: Step,
    spectra: Tensor,
    matches: Matches,
    means: Tensor,
    noisy: Tensor,
    pilot: Tensor | None = None,
) -> Sums:
    """Filter each group under its mean variance, with the spectrum (C, T, n) at its mean time."""
    search, removed, ridge = step
    means = means.unflatten(2, (-1, search.patch_depth))
    frames = means[:, :, -1].detach().round().long().clamp(0, spectra.shape[1] - 1)
    variance = means[:, :, :-1, :, None] * spectra[:, frames].movedim(0, 2)
    # For coloured noise the filter removes no more than its ridge allows, and step 1 must remove more.
    sums, counts = filter_channels(search, ridge, ridge, matches, variance.flatten(2), noisy, pilot)
    return torch.lerp(noisy * counts, sums, removed / ridge), counts
