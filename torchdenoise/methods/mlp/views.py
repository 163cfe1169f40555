"""What a network sees of an image around each patch that it estimates."""

from typing import NamedTuple

from torch import Tensor

from torchdenoise.core.inputs import is_map
from torchdenoise.methods.mlp.config import CELL, MLPConfig
from torchdenoise.patches.padding import mirror_pad

#: Left, right, top and bottom.
Overhangs = tuple[int, int, int, int]


class Views(NamedTuple):
    """Whole planes (B, C, ·, ·) or patches of them, in the order of `PatchNetwork`'s arguments.

    In every plane, the patch for the output at (row, column) has its corner at (row, column).
    """

    noisy: Tensor
    #: 1×1 unless it is a map.
    sigma: Tensor
    surround: Tensor | None
    guide: Tensor | None


class Sampling(NamedTuple):
    """A patch of `size` × `size` values, `step` apart in its plane."""

    size: int
    step: int = 1

    @property
    def extent(self) -> int:
        return (self.size - 1) * self.step + 1


def samplings(config: MLPConfig) -> list[Sampling]:
    """One for each of `Views`."""
    patch = Sampling(config.input_size)
    return [patch, patch, Sampling(config.surround, CELL), Sampling(config.guide_size)]


def lay_out(config: MLPConfig, x: Tensor, sigma: Tensor, pilot: Tensor | None, overhangs: Overhangs) -> Views:
    """The planes for outputs that reach past `x` by `overhangs`."""
    if (pilot is None) == bool(config.guide_size):
        raise ValueError("this network needs a pilot" if pilot is None else "this network takes no pilot")
    return Views(
        padded(config, x, config.input_size, overhangs),
        padded(config, sigma, config.input_size, overhangs) if is_map(sigma) else sigma,
        _cell_means(padded(config, x, CELL * config.surround, overhangs)) if config.surround else None,
        None if pilot is None else padded(config, pilot, config.guide_size, overhangs),
    )


def padded(config: MLPConfig, image: Tensor, side: int, overhangs: Overhangs) -> Tensor:
    """Mirrored so far that it holds a square of this side around every output."""
    left, right, top, bottom = (overhang + (side - config.output_size) // 2 for overhang in overhangs)
    return mirror_pad(image, (left, right, top, bottom))


def _cell_means(x: Tensor) -> Tensor:
    """`avg_pool2d(x, 4, stride=1)`, in a quarter of its additions."""
    for gap in (1, 2):
        x = x[..., gap:] + x[..., :-gap]
        x = x[..., gap:, :] + x[..., :-gap, :]
    return x / CELL**2
