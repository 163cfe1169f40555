"""Cutting an array into blocks that overlap, and choosing samples that stand for the whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from torchdenoise.core.denoiser import Denoiser
from torchdenoise.core.stacks import Reach, StackDenoiser
from torchdenoise.files.stacks.stack import Index
from torchdenoise.files.values import Array
from torchdenoise.pipeline.axes import stack_axis
from torchdenoise.pipeline.recipe import Recipe

#: The values in a block, with its overlap. The blind method for stacks needs about 120 bytes for each.
BLOCK_VALUES = 6 * 2**20
# Blocks start at multiples of this, which keeps a mosaic's pattern and a pyramid's grid.
_ALIGNMENT = 8
# Fewer frames than this, and most of a block would be overlap. Tiles overlap least with the second number.
_FEWEST_FRAMES, _FRAMES_OF_TILES = 24, 40
_LEAST_SIDE = 64
# Some methods for images reach without end, but none changes much from further off than this.
_IMAGE_OVERLAP = 96
# A sample has this many frames, and of each at most this many runs of rows and of columns; twice as many of
# an image that stands alone.
_SAMPLE_FRAMES, _RUNS, _RUN = 8, 4, 192


class Block(NamedTuple):
    #: What it gives the result of, and what it reads for that.
    own: tuple[slice, ...]
    read: tuple[slice, ...]

    @property
    def inner(self) -> tuple[slice, ...]:
        """`own`, within `read`."""
        pairs = zip(self.own, self.read, strict=True)
        return tuple(slice(own.start - read.start, own.stop - read.start) for own, read in pairs)


def overlap_of(layer: Denoiser) -> Reach:
    """The part of a layer's reach that matters. What lies beyond acts only through a chain of matches."""
    if not isinstance(layer, StackDenoiser):
        return Reach(0, _IMAGE_OVERLAP, _IMAGE_OVERLAP)
    frames, *plane = layer.reach
    sides = (_aligned(min(side, max(side // 2, 32))) for side in plane)
    return Reach(min(frames, _aligned(frames // 4 or 1)), *sides)


def run_length(fitting: int, wanted: int, overlap: int) -> int:
    """How many frames of a volume a block takes for its own, if `fitting` whole frames would fill it."""
    if fitting - 2 * overlap < _FEWEST_FRAMES:
        return _FRAMES_OF_TILES
    return max(min(fitting - 2 * overlap, wanted), _FEWEST_FRAMES) // _ALIGNMENT * _ALIGNMENT


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, ...]
    axes: str
    #: The axis whose frames are denoised together, if any.
    along: int | None
    #: For each axis, a block's length, and how much more it reads on each side.
    lengths: tuple[int, ...]
    overlaps: tuple[int, ...]

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        axes: str,
        recipe: Recipe,
        overlap: Reach,
        most_values: int,
        grain: tuple[int, ...] | None = None,
    ) -> "Tiling":
        """Whole frames where enough of them fit in a block, and otherwise tiles.

        Args:
            grain: the chunks of the source. Blocks take no more frames than one has, or than they need.
        """
        lengths = [size if letter in "SYX" else 1 for letter, size in zip(axes, shape, strict=True)]
        overlaps, run, frames = [0] * len(shape), stack_axis(axes), 1
        if run is not None:
            overlaps[run] = overlap.frames
            fitting = most_values // math.prod(lengths)
            wanted = grain[run] if grain else fitting
            lengths[run] = (
                run_length(fitting, wanted, overlap.frames) if recipe.volume else max(min(fitting, wanted), 1)
            )
            frames = min(lengths[run] + 2 * overlap.frames, shape[run])
            lengths[run] = shape[run] if frames == shape[run] else lengths[run]

        rows, columns = axes.index("Y"), axes.index("X")
        area = most_values // (frames * (shape[axes.index("S")] if "S" in axes else 1))
        if shape[rows] * shape[columns] > area:
            overlaps[rows], overlaps[columns] = overlap.rows, overlap.columns
            first, second = sorted((rows, columns), key=lambda axis: shape[axis])
            if recipe.stripes:  # A line's offset is measured along all of it.
                first, second = (columns, rows) if recipe.stripes == "rows" else (rows, columns)
            else:
                lengths[first] = _even_share(shape[first], math.isqrt(area), overlaps[first])
            held = min(lengths[first] + 2 * overlaps[first], shape[first])
            lengths[second] = _even_share(shape[second], area // held, overlaps[second])
        return cls(shape, axes, run if recipe.volume else None, tuple(lengths), tuple(overlaps))

    @property
    def cuts_frames(self) -> bool:
        return any(self.lengths[axis] < self.shape[axis] for axis in map(self.axes.index, "YX"))

    @property
    def cuts_parts(self) -> bool:
        """Whether what is denoised together, a frame or a volume, lies in several blocks."""
        return self.cuts_frames or (
            self.along is not None and self.lengths[self.along] < self.shape[self.along]
        )

    @property
    def edges(self) -> list[list[int]]:
        return [
            [*range(0, size, length), size] for size, length in zip(self.shape, self.lengths, strict=True)
        ]

    def blocks(self) -> Iterator[Block]:
        for spans in product(*map(pairwise, self.edges)):
            around = zip(spans, self.overlaps, self.shape, strict=True)
            yield Block(
                tuple(slice(*span) for span in spans),
                tuple(
                    slice(max(start - more, 0), min(stop + more, size))
                    for (start, stop), more, size in around
                ),
            )

    def sample(self, place: tuple[int | None, ...]) -> Index:
        """An even sample of what lies at `place`, where None stands for a whole axis."""
        free = [a for a, letter in enumerate(self.axes) if place[a] is None and letter not in "SYX"]
        count = round(_SAMPLE_FRAMES ** (1 / max(sum(self.shape[axis] > 1 for axis in free), 1)))
        runs = _RUNS if self.along is not None or any(self.shape[axis] > 1 for axis in free) else 2 * _RUNS

        def along(axis: int, at: int | None) -> slice | Array:
            if at is not None:
                return slice(at, at + 1)
            return _frames(self.shape[axis], count) if axis in free else _runs(self.shape[axis], runs)

        return tuple(along(axis, at) for axis, at in enumerate(place))


def _aligned(length: int) -> int:
    return -(-length // _ALIGNMENT) * _ALIGNMENT


def _even_share(size: int, most: int, overlap: int) -> int:
    """The length of the fewest like pieces of `size` that are, with their overlap, within `most`."""
    if size <= most:
        return size
    return min(_aligned(-(-size // -(-size // max(most - 2 * overlap, _LEAST_SIDE)))), size)


def _frames(size: int, count: int) -> slice | Array:
    return slice(0, size) if size <= count else (2 * np.arange(count) + 1) * size // (2 * count)


def _runs(size: int, count: int) -> slice | Array:
    if size <= count * _RUN:
        return slice(0, size)
    starts = ((2 * np.arange(count) + 1) * size // count - _RUN) // 2 // _ALIGNMENT * _ALIGNMENT
    return (starts[:, None] + np.arange(_RUN)).ravel()
