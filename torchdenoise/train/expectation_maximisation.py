"""Mini-batch, hard-assignment EM for a mixture of zero-mean Gaussians on patches."""

import math

import torch
from torch import Tensor
from tqdm import tqdm

from torchdenoise.methods.learned.likelihood import likeliest
from torchdenoise.methods.learned.symmetry import orientations

# Patches are assigned as if under this much noise, so that no component is spent on invisible detail.
_ASSIGNMENT_VARIANCE = (1.5 / 255) ** 2
# Per component: small batches move fast at first, and large ones settle the covariances at the end.
_FIRST_BATCH, _LAST_BATCH = 60, 1000
_MEMORY = 0.6
_STARVED_SHARE = 0.08


def fit_gaussians(
    patches: Tensor, components: int, steps: int, generator: torch.Generator, progress: bool
) -> tuple[Tensor, Tensor]:
    """Weights (K,) and covariances (K, D, D) for centred patches (N, D) in all eight orientations."""
    turns = orientations(math.isqrt(patches.shape[1]))

    def draw(count: int) -> Tensor:
        rows = torch.randint(len(patches), (count,), generator=generator)
        return patches[rows].gather(1, turns[torch.randint(len(turns), (count,), generator=generator)])

    counts = torch.ones(components, dtype=torch.float64)
    scatters = _initial_covariances(draw(_LAST_BATCH * components), components, generator)
    for step in tqdm(range(steps), "fitting the mixture", unit="step", disable=not progress):
        growth = (_LAST_BATCH / _FIRST_BATCH) ** (((step + 1) / steps) ** 3)
        batch = draw(round(components * _FIRST_BATCH * growth))
        labels = _assign(batch, counts, scatters)
        sizes = labels.bincount(minlength=components)
        members = batch[labels.argsort(stable=True)].split(sizes.tolist())
        counts = _MEMORY * counts + sizes
        scatters = _MEMORY * scatters + torch.stack([z.T @ z for z in members])
        if step < 0.8 * steps:
            _replace_starved(counts, scatters, members)
    return counts / counts.sum(), scatters / counts[:, None, None]


def _initial_covariances(patches: Tensor, components: int, generator: torch.Generator) -> Tensor:
    """The overall covariance at the contrast of one patch, stretched along that patch."""
    patches = patches.double()
    energy = patches.square().sum(1) + _ASSIGNMENT_VARIANCE
    chosen = torch.multinomial(energy.sqrt(), components, generator=generator)
    shape = patches.T @ patches / energy.sum()
    return (energy[chosen, None, None] * shape + patches[chosen, :, None] * patches[chosen, None]) / 2


def _assign(patches: Tensor, counts: Tensor, scatters: Tensor) -> Tensor:
    ridge = _ASSIGNMENT_VARIANCE * torch.eye(patches.shape[1])
    factors = torch.linalg.cholesky(scatters / counts[:, None, None] + ridge)
    log_scales = counts.log() - factors.diagonal(dim1=1, dim2=2).log().sum(1)
    return likeliest(patches, torch.cholesky_inverse(factors).float(), log_scales.float())


def _replace_starved(counts: Tensor, scatters: Tensor, members: tuple[Tensor, ...]) -> None:
    """Give each starved component the stronger half of one that holds much of the contrast."""
    starved = (counts < _STARVED_SHARE * counts.mean()).nonzero().flatten().tolist()
    contrast = (counts * scatters.diagonal(dim1=1, dim2=2).sum(1)).sqrt()
    donors = [
        k for k in contrast.argsort(descending=True).tolist() if k not in starved and len(members[k]) > 1
    ]
    for target, donor in zip(starved, donors, strict=False):
        z = members[donor]
        stronger = z[z.square().sum(1).argsort()[len(z) // 2 :]]
        counts[donor] /= 2
        scatters[donor] /= 2
        counts[target] = counts[donor]
        scatters[target] = (scatters[donor] + counts[donor] * (stronger.T @ stronger) / len(stronger)) / 2
