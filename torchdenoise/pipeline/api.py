"""`denoise` and `denoise_file`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch
from numpy.typing import DTypeLike
from PIL import Image
from torch import Tensor

from torchdenoise.core.denoiser import Denoiser
from torchdenoise.core.inputs import Sigma
from torchdenoise.core.options import Pattern, Preset
from torchdenoise.core.warning import warn
from torchdenoise.files import MAX_PIXELS, Picture, jobs
from torchdenoise.files.values import Array
from torchdenoise.noise import SensorNoise
from torchdenoise.pipeline.inference import infer
from torchdenoise.pipeline.options import Lines, Options

if TYPE_CHECKING:
    import dask.array

Kind = TypeVar("Kind", Array, Image.Image, Tensor, Picture, "dask.array.Array")


def denoise(
    image: Kind,
    sigma: Sigma | Array | SensorNoise | None = None,
    *,
    method: str | Denoiser | None = None,
    strength: float = 1.0,
    chroma_strength: float | None = None,
    preset: Preset | None = None,
    options: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    axes: str | None = None,
    dtype: DTypeLike | torch.dtype | None = None,
    volume: bool | None = None,
    stabilise: bool = False,
    gain: Sigma | None = None,
    read_noise: Sigma | None = None,
    offset: Sigma | None = None,
    impulses: bool = False,
    stripes: Lines | None = None,
    rician: bool = False,
    bayer: Pattern | None = None,
    device: str | torch.device | None = None,
) -> Kind:
    """Denoise an image, and return it with the same type, shape, dtype and range.

    Integers are rounded and clipped; floats are not. Alpha, NaN and masked pixels stay as they are.

    Args:
        image: a NumPy array (H,W), (H,W,C) or (frames,H,W,C); a PIL image; a `files.Picture`; or a tensor
            (H,W), (C,H,W) or (B,C,H,W). Gradients flow to a floating-point tensor. With `volume`, an array
            of three axes is (frames,H,W), and a tensor is (frames,H,W) or (frames,C,H,W). Any other layout
            needs `axes`. A Dask array is laid out as a NumPy one, and gives a lazy result.
        sigma: the noise's standard deviation in the image's units: 25, not 0.1, for 8 bits. It may have an
            entry for each channel, frame or pixel, or be what `noise.estimate_sensor_noise` returns.
            Without it, the noise is estimated.
        method: a name or a layer. By default "noise-clinic", or "nl-bayes" if told about the noise.
            A NIfTI series, and ten samples or more that `axes` declares, get "series-low-rank".
        strength: multiplies the noise that the method assumes. Above 1 removes more, and 0 nothing.
        chroma_strength: the same for the colour of an RGB image. By default it follows `strength`.
        preset: "fast", "default" or "best".
        options: for the method's class, such as `{"window": 31}`.
        checkpoint: a model for "mlp", a database for "global-mmse" or a prior for "epll".
        axes: such as "TYX", of T, Z, Y, X, C (independent channels) and S (the samples of a colour).
        dtype: the result's type, in the input's units. Floats keep light that integers round away.
        volume: denoise a stack's frames together: better, and slower.
        stabilise: the noise is that of photons, so stabilise its variance first.
        gain: the image's units for each photon, if known. It implies `stabilise`, as do the next two.
        read_noise: in the image's units, if known.
        offset: the value of no light, if known.
        impulses: replace hot, dead and salt-and-pepper pixels first.
        stripes: remove a sensor's line pattern first, along "rows" or "columns".
        rician: this is a magnitude image, as in MRI, so remove the noise's bias too.
        bayer: this is a sensor's mosaic, whose first 2×2 pixels are such as "RGGB".
        device: where to compute, or "auto". The default is where the image is.
    """
    arguments = dict(locals())
    return cast(Kind, infer(arguments.pop("image"), Options(**arguments))[0])


def denoise_file(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    sigma: Sigma | Array | SensorNoise | None = None,
    *,
    recursive: bool = False,
    format: str | None = None,
    overwrite: bool = False,
    max_pixels: int = MAX_PIXELS,
    scheduler: str | None = None,
    device: str | torch.device = "auto",
    **keywords: Any,
) -> list[Path]:
    """Denoise a file, or the images in a folder, as the command does. Return the files that were written.

    Bit depth, alpha, frames and metadata are kept, and large stacks and videos are streamed. In a folder,
    outputs that exist are skipped, and the first error is raised once the other files are done.

    Args:
        source: a file, a Zarr store or a folder.
        target: a file, whose suffix gives its format, or a folder.
        sigma: as for `denoise`.
        recursive: look in subfolders too.
        format: that of the outputs in a folder, such as "png". By default each input's own.
        overwrite: replace outputs that exist.
        max_pixels: refuse a file that needs more pixels held at once.
        scheduler: the address of a `dask.distributed` cluster, for TIFF, Zarr and video.
        device: where to compute.
        keywords: any others of `denoise`.
    """
    from torchdenoise.pipeline.jobs import cluster_at, denoise_job, pending

    options, inputs, output = (
        Options(sigma, device=device, **keywords),
        [os.fspath(source)],
        os.fspath(target),
    )
    planned = jobs.plan(inputs, output, recursive=recursive, format=format and jobs.format_named(format))
    todo, errors = pending(planned, overwrite=overwrite, is_one_file=jobs.names_one_file(inputs, output)), []
    with cluster_at(scheduler if todo else None) as cluster:
        for job in todo:
            try:
                denoise_job(job, options, max_pixels, cluster)
            except (ValueError, OSError, ImportError) as error:
                errors.append(error)
    if left_out := jobs.left_out(inputs, output, recursive=recursive):
        warn(f"left out {len(left_out)} in formats that are not read: {jobs.by_suffix(left_out)}")
    for other in errors[1:]:
        errors[0].add_note(f"also: {other}")
    if errors:
        raise errors[0]
    return [path for job in todo for path in job.targets]
