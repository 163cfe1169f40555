"""Orthogonal matching pursuit, for many signals at once."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# The width of the sigmoid through which the target learns, as a share of the target.
_STEP_WIDTH = 0.03


class Codes(NamedTuple):
    """A sparse matrix: signal `signals[i]` holds `weights[i]` times atom `atoms[i]`."""

    signals: Tensor
    atoms: Tensor
    weights: Tensor


def pursue(signals: Tensor, dictionary: Tensor, target: Tensor, most: int) -> tuple[Tensor, Codes]:
    """Add to each signal's support the atom nearest its residual, until |residual|² ≤ `target`.

    Each new atom is made orthogonal to the support, so a step subtracts one projection. The directions are
    constants to autograd: the gradient of a residual is that of the projection off its support. `target`
    gets the gradient of a smooth stop.

    Args:
        signals: (N, D).
        dictionary: (atoms, D), of unit norm.
        most: a signal that this many atoms do not bring to the target is given up: it gets no code, and a
            residual of zero.

    Returns:
        The residuals (N, D), and the codes.
    """
    gram = dictionary @ dictionary.T
    active, residual = torch.arange(len(signals), device=signals.device), signals
    support, weights = active.new_empty(len(signals), 0), signals.new_empty(len(signals), 0)
    # Row i holds the i-th orthonormal direction, as a combination of the support's atoms.
    directions = signals.new_empty(len(signals), 0, 0)
    finished, residuals, codes = [], [], []
    for size in range(most + 1):
        energy = torch.linalg.vecdot(residual.detach(), residual.detach())
        done, going = (energy <= target).nonzero()[:, 0], (energy > target).nonzero()[:, 0]
        finished.append(active[done])
        residuals.append(residual.index_select(0, done))
        codes.append((finished[-1].repeat_interleave(size), support[done].flatten(), weights[done].flatten()))
        if size == most or len(going) == 0:
            break
        active, residual, energy, support, weights, directions = (
            values.index_select(0, going)
            for values in (active, residual, energy, support, weights, directions)
        )

        atom = _largest((residual.detach() @ dictionary.T).abs_())[:, None]
        overlaps = (directions * gram[atom, support][:, None]).sum(2, keepdim=True)
        length = (1 - overlaps.square().sum(1)).clamp_min(1e-4).sqrt()
        latest = F.pad(-(overlaps * directions).sum(1), (0, 1), value=1) / length
        support = torch.cat([support, atom], 1)
        directions = torch.cat([F.pad(directions, (0, 1)), latest[:, None]], 1)
        direction = F.embedding_bag(support, dictionary, mode="sum", per_sample_weights=latest)

        step = torch.linalg.vecdot(residual, direction)[:, None]
        if target.requires_grad:
            # Adds zero. Only the steps taken are seen, which is half of the sigmoid, so it counts twice.
            stop = torch.sigmoid((energy[:, None] - target) / (_STEP_WIDTH * target.detach()))
            step = step + 2 * (stop - stop.detach()) * step.detach()
        residual = torch.addcmul(residual, step, direction, value=-1)
        weights = F.pad(weights, (0, 1)) + step.detach() * latest
    placed = torch.zeros_like(signals).index_copy_(0, torch.cat(finished), torch.cat(residuals))
    return placed, Codes(*map(torch.cat, zip(*codes, strict=True)))


def _largest(values: Tensor) -> Tensor:
    """`argmax` of each row, in two stages: on a CPU `amax` is ten times faster."""
    if values.shape[1] % 8:
        return values.argmax(1)
    groups = values.view(len(values), 8, -1)
    group = groups.amax(2).argmax(1)
    rows = torch.arange(len(values), device=values.device)
    return group * groups.shape[2] + groups.flatten(0, 1).index_select(0, 8 * rows + group).argmax(1)
