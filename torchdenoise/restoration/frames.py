"""A task's way over an image of any kind, frame by frame. It enters by the pipeline's first two stages."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core import progress
from torchdenoise.core.warning import warn
from torchdenoise.files.picture import Picture, developed
from torchdenoise.files.values import Array, converted
from torchdenoise.pipeline.axes import by_frame, sigma_like, stack_axis
from torchdenoise.pipeline.config import Config, resolve
from torchdenoise.pipeline.inputs import ImageStack, as_array, is_dask, open_image
from torchdenoise.pipeline.options import Options
from torchdenoise.restoration.tasks import Task
from torchdenoise.restoration.tiles import restore_frame


class Layout(NamedTuple):
    """That of a result. Frames that are merged keep an axis of length one."""

    shape: tuple[int, ...]
    axes: str


def restore_image(image: Any, task: Task, options: Options, missing: Any = None) -> Any:
    """The result, of the kind that was given. `missing` marks further pixels that are not known."""
    if isinstance(image, Picture) and not task.makes_colour:
        image = developed(image)
    stack, restore = open_image(image, options)
    if stack.bayer and not task.makes_colour:
        raise ValueError("this is a sensor's mosaic; demosaic it first")
    if isinstance(image, Picture) and task.makes_colour:  # Its last axis is that of colours already.
        stack = replace(stack, axes=f"{stack.axes[:-1]}S")
    config = resolve(replace(stack, bayer=None, volume=False), options)
    layout = _layout(stack, task)
    marks = None if missing is None else _laid_out(missing, stack)
    work = partial(_restored, stack, config, task, marks, layout)
    if is_dask(stack.values):
        import dask.array as da

        result = da.from_delayed(da.core.delayed(work, pure=False)(stack.values), layout.shape, config.dtype)
    else:
        result = work(stack.values)
    result = _first_frame(result, layout.axes, task)
    if not isinstance(image, Picture):
        return restore(result)
    if image.others:
        warn(f"only the file's first image is {task.done}; it has {len(image.others)} more")
    if layout.shape == stack.shape:
        picture = restore(result)
    elif image.alpha is None:
        picture = image.resampled(result, None, task.scale)
    else:
        alpha = converted(_enlarged_alpha(image.alpha, stack.axes, task.scale), image.alpha.dtype)
        picture = image.resampled(result, _first_frame(alpha, stack.axes, task), task.scale)
    return replace(picture, history=(*image.history, task.done))


def _layout(stack: ImageStack, task: Task) -> Layout:
    axes = stack.axes
    shape = [size * task.scale if a in "YX" else size for size, a in zip(stack.shape, axes, strict=True)]
    if task.merges_frames:
        if (along := stack_axis(axes)) is None:
            raise ValueError(f"a burst needs an axis of frames, as in axes='TYX'; this image has {axes!r}")
        shape[along] = 1
    if task.makes_colour:
        if stack.samples != 1:
            raise ValueError(f"expected an image of one channel; got the shape {stack.shape}")
        if "S" not in axes:  # A tensor has its channels before its rows, and an array has them last.
            at = len(axes) if stack.device is None else min(map(axes.index, "YX"))
            shape, axes = [*shape[:at], 1, *shape[at:]], f"{axes[:at]}S{axes[at:]}"
        shape[axes.index("S")] += 2
    return Layout(tuple(shape), axes)


def _laid_out(mask: Any, stack: ImageStack) -> Tensor:
    """As booleans with the stack's axes. A mask may take the shapes that a map of sigma may."""
    marks: Any = (mask if isinstance(mask, Tensor) else np.asarray(mask)) != 0
    count = len(stack.axes) - stack.added_axes
    shape, axes = stack.shape[:count], stack.axes[:count]
    plane = tuple(shape[axes.index(letter)] for letter in "YX")
    with suppress(ValueError):
        laid = sigma_like(marks * np.float32(1), shape, axes, False, stack.device is not None)
        if tuple(laid.shape[axes.index(letter)] for letter in "YX") == plane:
            return laid.bool()[(..., *[None] * stack.added_axes)]
    raise ValueError(
        f"the mask must have the shape {plane}, or the image's {shape}; got {tuple(marks.shape)}"
    )


def _restored(
    stack: ImageStack, config: Config, task: Task, missing: Tensor | None, layout: Layout, values: Any
) -> Any:
    is_tensor, merges = isinstance(values, Tensor), task.merges_frames
    result: Any = (values.new_empty if is_tensor else np.empty)(layout.shape, dtype=config.dtype)
    if stack.has_alpha:
        last = (slice(None),) * layout.axes.index("S") + (slice(-1, None),)
        alpha = _enlarged_alpha(np.ma.getdata(as_array(values[last])), layout.axes, task.scale)
        alpha = alpha[tuple(map(slice, layout.shape))]
        result[last] = torch.as_tensor(alpha) if is_tensor else converted(alpha, config.dtype)
    if missing is not None and is_tensor:
        values = values.masked_fill(missing.to(values.device), torch.nan)
    elif missing is not None:
        values = np.ma.array(values, mask=np.broadcast_to(missing.cpu(), values.shape), keep_mask=True)

    frames, outs = by_frame(values, stack.axes, merges), by_frame(result, layout.axes, merges)
    sigmas = {place: sigma for place, _, sigma in config.frames(tuple(map(slice, stack.shape)), values)}
    outer = [axis for axis, letter in enumerate(stack.axes) if letter not in "SYX"]
    merged, colours = stack_axis(stack.axes) if merges else None, 3 if task.makes_colour else stack.samples
    for place in progress.over(list(np.ndindex(*frames.shape[: -5 if merges else -4]))):
        at = dict(zip((axis for axis in outer if axis != merged), place, strict=True))
        sigma = sigmas[tuple(at.get(axis, 0) for axis in outer)]
        channel = config.channel(tuple(slice(at.get(axis, 0), None) for axis in range(len(stack.axes))))
        frame, out = frames[place][:, : stack.samples], outs[place][:, :colours]
        with torch.set_grad_enabled(is_tensor and torch.is_grad_enabled()):
            restore_frame(frame, out[:, :, 0] if merges else out, sigma, channel, task, config)
    if not np.ma.isMaskedArray(stack.values):
        return result
    gaps = np.ma.getmaskarray(values) & (not task.fills)
    gaps = gaps if gaps.ndim == len(layout.axes) else np.expand_dims(gaps, layout.axes.index("S"))
    nearest = (np.arange(new) * old // new for new, old in zip(layout.shape, gaps.shape, strict=True))
    return np.ma.array(result, mask=gaps[np.ix_(*nearest)])


def _first_frame(values: Any, axes: str, task: Task) -> Any:
    return values[(slice(None),) * (stack_axis(axes) or 0) + (0,)] if task.merges_frames else values


def _enlarged_alpha(alpha: Array, axes: str, scale: int) -> Array:
    """Alpha has no noise and no prior, so it is interpolated."""
    if scale == 1:
        return alpha
    plane = [*map(axes.index, "YX")]
    planes = torch.from_numpy(np.moveaxis(alpha, plane, (-2, -1)).astype("f4"))
    larger = F.interpolate(planes.reshape(1, -1, *planes.shape[-2:]), scale_factor=scale, mode="bilinear")
    return np.moveaxis(larger.view(*planes.shape[:-2], *larger.shape[2:]).numpy(), (-2, -1), plane)
