"""The restoring functions. Each takes and returns what `torchdenoise.denoise` does."""

import os
from typing import Any, TypedDict, Unpack, cast

import numpy as np
import torch
from numpy.typing import ArrayLike, DTypeLike
from torch import Tensor

from torchdenoise.core.denoiser import Denoiser
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.options import Pattern, Preset, integer
from torchdenoise.files import Picture, read_image
from torchdenoise.files.codecs.pillow import jpeg_quantisation
from torchdenoise.files.values import Array
from torchdenoise.pipeline.api import Kind
from torchdenoise.pipeline.inputs import as_array, open_image
from torchdenoise.pipeline.options import Options
from torchdenoise.restoration import tasks
from torchdenoise.restoration.frames import restore_image
from torchdenoise.restoration.kernels import bicubic_kernel

Kernel = ArrayLike | Tensor | str | os.PathLike[str]

# A kernel whose entries cancel to less than this share of their sizes has no brightness to keep.
_LEAST_SUM = 1e-3
_LARGEST_FACTOR = 4


class Keywords(TypedDict, total=False):
    """Those of `denoise` that apply. `method` is the prior: by default "guided-mlp" at "fast"."""

    method: str | Denoiser | None
    preset: Preset | None
    strength: float
    axes: str | None
    dtype: DTypeLike | torch.dtype | None
    stabilise: bool
    gain: float | None
    read_noise: float | None
    offset: float | None
    device: str | torch.device | None


def deblur(
    image: Kind, kernel: Kernel, sigma: Sigma | Array | None = None, **keywords: Unpack[Keywords]
) -> Kind:
    """Undo a known blur: a convolution of a scene that is larger than the image.

    Args:
        kernel: (h, w), or a file that holds it. Its centre is its middle, and it is scaled to sum to one.
            `restoration.gaussian_kernel` and `restoration.disc_kernel` make the usual ones.
        sigma: the noise's standard deviation in the image's units. Without it, it is estimated.
        keywords: see `restoration.Keywords`. With `stabilise` or `gain`, the noise is that of photons.
    """
    return cast(Kind, restore_image(image, tasks.Deblurring(_kernel(kernel)), _options(sigma, keywords)))


def inpaint(
    image: Kind,
    missing: ArrayLike | Tensor | None = None,
    sigma: Sigma | Array | None = None,
    **keywords: Unpack[Keywords],
) -> Kind:
    """Fill scattered pixels, scratches and small holes. With `sigma=0`, the known pixels stay as they are.

    Args:
        missing: true where there is no pixel: (H, W), or with the image's axes. NaN, masked pixels and a
            file's no-data value are missing too.
        sigma, keywords: as for `deblur`.
    """
    return cast(Kind, restore_image(image, tasks.Inpainting(), _options(sigma, keywords), missing))


def upscale(
    image: Kind,
    factor: int = 2,
    sigma: Sigma | Array | None = None,
    *,
    kernel: Kernel | None = None,
    burst: bool = False,
    **keywords: Unpack[Keywords],
) -> Kind:
    """Enlarge an image, by undoing an antialiased bicubic reduction.

    Args:
        factor: 2, 3 or 4.
        kernel: the blur before the reduction, in pixels of the result, if it was not bicubic.
        burst: make one image, on the grid of the first frame, of frames that are shifted against each other.
        sigma, keywords: as for `deblur`.
    """
    if integer("factor", factor, 2) > _LARGEST_FACTOR:
        raise ValueError(f"factor must be from 2 to {_LARGEST_FACTOR}; got {factor}")
    blur = bicubic_kernel(factor) if kernel is None else _kernel(kernel)
    task = (tasks.BurstUpscaling if burst else tasks.Upscaling)(blur, factor)
    return cast(Kind, restore_image(image, task, _options(sigma, keywords)))


def demosaic(
    mosaic: Kind,
    pattern: Pattern | None = None,
    sigma: Sigma | Array | None = None,
    **keywords: Unpack[Keywords],
) -> Kind:
    """Make RGB of a Bayer mosaic, and remove its noise in the same solve.

    Args:
        pattern: the colours of the first 2×2 pixels, such as "RGGB". By default what a `Picture` says.
        sigma, keywords: as for `deblur`. Without a sigma, the noise may depend on the light.
    """
    pattern = pattern or getattr(mosaic, "bayer", None)
    if pattern is None:
        raise ValueError("the mosaic's pattern is not known; give it, such as 'RGGB' (--bayer RGGB)")
    return cast(Kind, restore_image(mosaic, tasks.Demosaicking(pattern), _options(sigma, keywords)))


def deblock(image: Kind, **keywords: Unpack[Keywords]) -> Kind:
    """Remove a JPEG's blocks and ringing. The result would still compress to the same file.

    Args:
        image: as `PIL.Image.open` or `files.read_image` gives it, so that it has its quantisation tables.
        keywords: as for `deblur`.
    """
    found = image._native.get("quantisation") if isinstance(image, Picture) else jpeg_quantisation(image)
    if found is None:
        raise ValueError(
            "deblock needs the quantisation tables of a grey or colour JPEG file, as PIL.Image.open or "
            "files.read_image gives it; for other images, use denoise"
        )
    task = tasks.Deblocking(torch.as_tensor(np.array(found[0])), found[1])
    return cast(Kind, restore_image(image, task, _options(None, keywords)))


def colourise(grey: Kind, colours: Any, known: ArrayLike | Tensor, **keywords: Unpack[Keywords]) -> Kind:
    """Spread a few colours over a grey image, along patches that look alike. Its brightness stays.

    Args:
        grey: one channel.
        colours: an RGB image of the same size.
        known: (H, W), true where `colours` holds a hint.
        keywords: `axes`, `dtype` and `device`, as for `denoise`.
    """
    if unused := set(keywords) - {"axes", "dtype", "device"}:
        raise TypeError(f"colourise has no prior and no noise, so it takes no {min(unused)!r}")
    stack = open_image(colours, Options())[0]
    values = as_array(stack.read(tuple(map(slice, stack.shape))))
    frame = stack.of(values, stack.axes).frame(0)[None, : stack.samples]
    marks = np.squeeze(as_array(known) if isinstance(known, Tensor) else np.asarray(known)) != 0
    if stack.samples != 3 or stack.frame_count != 1 or marks.shape != np.squeeze(frame[0, 0]).shape:
        raise ValueError(
            f"expected one RGB image and a mask of its size; got {stack.shape} and {marks.shape}"
        )
    if not marks.any():
        raise ValueError("no colour is known, so there is nothing to spread")
    hints = np.ma.array(frame, mask=np.broadcast_to(~marks.reshape(frame.shape[2:]), frame.shape))
    return cast(Kind, restore_image(grey, tasks.Colourising(hints), _options(0.0, keywords)))


def _options(sigma: Any, keywords: Keywords) -> Options:
    if unknown := set(keywords) - set(Keywords.__annotations__):
        raise TypeError(
            f"unexpected keyword {min(unknown)!r}; the others are {', '.join(Keywords.__annotations__)}"
        )
    given = {name: value for name, value in keywords.items() if value is not None}
    prior = {} if "method" in given else {"method": "guided-mlp", "preset": "fast"}
    return Options(sigma, **prior | given)  # type: ignore[arg-type]


def _kernel(given: Any) -> Tensor:
    values = read_image(given).pixels if isinstance(given, str | os.PathLike) else given
    kernel = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, np.float64))
    kernel = kernel.mean(2) if values is not given and kernel.ndim == 3 else kernel
    if kernel.ndim != 2 or kernel.numel() == 0 or not kernel.isfinite().all():
        raise ValueError(f"a kernel must be finite and have the shape (h, w); got {tuple(kernel.shape)}")
    if kernel.sum() <= _LEAST_SUM * kernel.abs().sum():
        raise ValueError(f"a kernel must sum to more than zero; this one sums to {float(kernel.sum()):.3g}")
    return (kernel / kernel.sum()).float()
