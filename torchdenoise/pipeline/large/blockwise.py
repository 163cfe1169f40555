"""Denoising one block after another, from any source to any destination."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchdenoise.core import progress
from torchdenoise.files.stacks.stack import Index, Write, take
from torchdenoise.files.values import Array
from torchdenoise.pipeline import hints
from torchdenoise.pipeline.axes import by_part
from torchdenoise.pipeline.large.tiling import BLOCK_VALUES, Block
from torchdenoise.pipeline.large.work import Survey, Work
from torchdenoise.pipeline.layers import LayerCache
from torchdenoise.pipeline.outcome import Outcome
from torchdenoise.pipeline.parts import denoise_values
from torchdenoise.pipeline.recipe import Recipe

#: Yields `function(shared, *arguments)` for each of the arguments, in order, and reads only a few ahead.
Mapper = Callable[[Callable[..., Any], Any, Iterable[tuple[Any, ...]]], Iterator[Any]]

# Of an array that is in memory anyway, this much is denoised whole. A volume would lose more to the overlap.
_VOLUME_VALUES, _IMAGE_VALUES = 4 * BLOCK_VALUES, 2 * BLOCK_VALUES
_REMEMBERED = 1024


def map_here(function: Callable[..., Any], shared: Any, calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    return (function(shared, *arguments) for arguments in calls)


def denoise_blocks(
    work: Work,
    blocks: Sequence[Block],
    read: Callable[[Index], Array],
    write: Write,
    mapper: Mapper = map_here,
    *,
    is_in_memory: bool = False,
) -> Outcome:
    """Reading, measuring and writing happen here, and the denoising wherever `mapper` does it."""

    def measure(method: Callable[..., Any], index: Index, *known: Any) -> Any:
        if is_in_memory and method is Work.units:  # A sample may miss the brightest values.
            index = tuple(
                at if a == "C" else slice(None) for a, at in zip(work.tiling.axes, index, strict=True)
            )
        return method(work, index, read(index), *known)

    def call(block: Block) -> tuple[Any, ...]:
        settings = survey.for_block(block)
        work.check(values := read(block.read))
        return block, values, *settings

    survey, outcomes = Survey(work.tiling, measure, _REMEMBERED), []
    results = mapper(Work.denoise, work, map(call, blocks))
    for block in progress.over(blocks):
        values, outcome = next(results)
        write(block.own, values)
        outcomes.append(outcome)
    whole = Outcome.mean(outcomes) if outcomes else Outcome()
    if work.dtype.kind != "f" and work.recipe.dtype is None and whole.suffers_from_rounding:
        hints.warn_of_rounding()
    return whole


def denoise_in_memory(
    values: Array,
    axes: str,
    recipe: Recipe,
    layers: LayerCache,
    most_values: int | None = None,
    **declared: float | None,
) -> tuple[Array, Outcome]:
    """`denoise_values`, but a frame or volume of over `most_values` goes in blocks, to bound its copies."""
    most_values = most_values or (_VOLUME_VALUES if recipe.volume else _IMAGE_VALUES)
    if math.prod(by_part(values, axes, bool(recipe.volume)).shape[-4:]) <= most_values:
        return denoise_values(values, axes, recipe, layers, **declared)
    in_block = most_values if recipe.volume else min(most_values, BLOCK_VALUES)
    work = Work.of(values.shape, values.dtype, axes, recipe, in_block, None, **declared)
    result = np.empty(values.shape, work.dtype)
    blocks, read = list(work.tiling.blocks()), partial(take, values)
    return result, denoise_blocks(work, blocks, read, result.__setitem__, is_in_memory=True)
