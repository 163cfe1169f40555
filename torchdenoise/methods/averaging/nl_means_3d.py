"""NL-means on movies and volumes (Buades, Coll and Morel, 2010): the search runs across frames."""

import torch
from torch import Tensor

from torchdenoise import progress
from torchdenoise.conditioning import SMALLEST_SIGMA, fill_missing, noise_units
from torchdenoise.denoiser import Denoiser
from torchdenoise.inputs import Sigma, as_batch, broadcast_sigma, check_sigma
from torchdenoise.kernels.backend import known_true
from torchdenoise.methods.averaging.window_means import Exponential, Geometry, window_means
from torchdenoise.noise.white import estimate_sigma
from torchdenoise.options import PRESETS, Preset, given, integer, one_of

_FLOOR = 1e-6
# window, frames
_SEARCHES = {"fast": (7, 3), "default": (11, 5), "best": (15, 9)}


def nl_means_3d(
    x: Tensor, variance: Tensor, h: Tensor, geometry: Geometry, frames: int, depth: int
) -> Tensor:
    """Denoise each slab of `depth` frames from the `frames` slabs nearest to it, and average their overlaps.

    A slab is an image whose channels are its frames, so its 2-D patches are the stack's 3-D ones. At either
    end the search moves inwards: mirrored frames would count the same noise twice.

    Args:
        x: (B, C, T, H, W).
        variance: (B, 1, T, 1 or H, 1 or W).
    """
    stack, variances = x.unbind(2), variance.unbind(2)
    depth = min(depth, len(stack))
    slabs = len(stack) - depth + 1
    frames = min(frames, slabs)
    sums: dict[int, Tensor] = {}
    for t in progress.over(range(slabs)):
        first = min(max(t - frames // 2, 0), slabs - frames)
        others = torch.cat([frame for s in range(first, first + frames) for frame in stack[s : s + depth]], 1)
        noise = torch.stack(variances[t : t + depth]).mean(0)
        weighting = Exponential(2 * noise, 1 / (h.square() * noise))
        slab = torch.cat(stack[t : t + depth], 1)
        means = window_means(slab, others, others, weighting, geometry, floor=_FLOOR, own=t - first)
        for s, estimate in enumerate(means.chunk(depth, 1), t):
            share = estimate / min(s + 1, len(stack) - s, depth, slabs)
            sums[s] = sums[s] + share if s in sums else share
    return torch.stack(list(sums.values()), 2)


class NLMeans3D(Denoiser):
    """Non-local means for (B,C,T,H,W), (C,T,H,W) or (T,H,W), with no motion estimation.

    The weights are those of `NLMeans`, exp(−max(d² − 2σ², 0) / (hσ)²), and whole patches are averaged.

    Args:
        sigma, data_range, learnable: see `Denoiser`.
        preset: "fast", "default" or "best".
        patch_size, window: odd sides within a frame. The window should cover the motion between frames.
        patch_depth: the frames in a patch. One suits any movie; three is better for a volume or slow motion.
        frames: how many frames are searched, the patch's own included. Odd.
        h: the strength.
    """

    name = "nl-means-3d"
    accepts_sigma_map = True

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
        preset: Preset = "default",
        patch_size: int | None = None,
        patch_depth: int = 1,
        window: int | None = None,
        frames: int | None = None,
        h: float | None = None,
        data_range: float = 1.0,
        learnable: bool = False,
    ) -> None:
        super().__init__(sigma, data_range=data_range, learnable=learnable)
        self.preset = one_of("preset", preset, PRESETS)
        self.patch_depth = integer("patch_depth", patch_depth)
        default_size, default_h = (7, 0.5) if self._level <= 15 else (9, 0.43 if self._level <= 40 else 0.37)
        default_size -= 2 * (self.patch_depth > 1)
        self.patch_size = integer("patch_size", given(patch_size, default_size), odd=True)
        self.window = integer("window", given(window, _SEARCHES[preset][0]), 3, odd=True)
        self.frames = integer("frames", given(frames, _SEARCHES[preset][1]), odd=True)
        self._add_strength("h", given(h, default_h))

    def forward(self, x: Tensor, sigma: Sigma | None = None) -> Tensor:
        """Denoise `x`, of shape (B,C,T,H,W), (C,T,H,W) or (T,H,W).

        `sigma` is a number, or a tensor of shape (), (B,) or (B,C), or one that broadcasts to `x` and has as
        many dimensions, such as (B,1,T,1,1). Pixels where it is zero, and pixels that are NaN or infinite,
        come back as they are.
        """
        stack = _as_stack(x)
        sigma = given(sigma, self.sigma)
        # With its frames one below another, a stack is an image to the estimator and to the scaling.
        tall = stack.flatten(2, 3)
        level = None if sigma is None else _stack_sigma(sigma, stack, x.ndim)
        if len(stack) == 0 or (not isinstance(sigma, Tensor) and sigma == 0):
            return x.clone()
        if level is None:
            with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
                level = estimate_sigma(tall).view(-1, 1, 1, 1, 1)

        finite = None if known_true(stack.detach().sum().isfinite()) else stack.isfinite()
        filled = stack
        if finite is not None:
            filled = torch.stack(list(map(fill_missing, stack.unbind(2), finite.unbind(2))), 2)
        offset, scale = (unit[..., None] for unit in noise_units(filled.flatten(2, 3), level.flatten(2, 3)))
        variance = (level / scale).clamp_min(SMALLEST_SIGMA).square().mean(1, keepdim=True)
        clean = nl_means_3d(
            (filled - offset).div_(scale),
            variance.expand(-1, -1, stack.shape[2], -1, -1),
            self._strength("h", stack),
            Geometry(self.window, [1 / self.patch_size] * self.patch_size, self.patch_size),
            self.frames,
            self.patch_depth,
        )
        clean = torch.addcmul(offset, clean, scale)
        if finite is not None:
            clean = torch.where(finite, clean, stack)
        if not known_true((level != 0).all()):
            clean = torch.where(level == 0, stack, clean)
        return clean.to(x.dtype).reshape(x.shape)


def _as_stack(x: Tensor) -> Tensor:
    """Check a movie or volume and return it as (B, C, T, H, W), in float32 unless it is float64."""
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a torch.Tensor, got {type(x).__name__}; convert it with torch.as_tensor")
    if x.ndim not in (3, 4, 5) or 0 in x.shape[-4:]:
        raise ValueError(
            "expected a stack of shape (B,C,T,H,W), (C,T,H,W) or (T,H,W) with at least one channel, frame, "
            f"row and column; got {tuple(x.shape)}"
        )
    stack = x[(None,) * (5 - x.ndim)].contiguous()
    return as_batch(stack.flatten(2, 3)).view(stack.shape)


def _stack_sigma(sigma: Sigma, stack: Tensor, dimensions: int) -> Tensor:
    """The magnitude of sigma as (B, 1 or C, 1 or T, 1 or H, 1 or W)."""
    sigma = check_sigma(sigma)
    if not isinstance(sigma, Tensor):
        return broadcast_sigma(sigma, stack[:, :, 0])[..., None]
    shape = tuple(sigma.shape)
    if len(shape) == dimensions:
        shape = (1,) * (5 - dimensions) + shape
    elif len(shape) <= 2:
        shape = (((1,) if dimensions < 5 and len(shape) == 1 else ()) + shape + (1,) * 5)[:5]
    if len(shape) != 5 or any(size not in (1, full) for size, full in zip(shape, stack.shape, strict=True)):
        raise ValueError(
            "sigma must be a number or have shape (), (B,), (B,C), (B,1,T,1,1) or (B,1,T,H,W), where "
            f"(B,C,T,H,W) = {tuple(stack.shape)}; got shape {tuple(sigma.shape)}"
        )
    return sigma.to(stack).abs().reshape(shape).expand(len(stack), -1, -1, -1, -1)
