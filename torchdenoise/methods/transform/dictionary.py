"""Dictionaries of patches: the overcomplete DCT, and its adaptation to an image by K-SVD."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.methods.transform.pursuit import pursue
from torchdenoise.patches.chunking import chunk_elements, spans

# An atom fitted to fewer patches than this would learn their noise.
_FEWEST_USERS = 8


def cosine_atoms(patch_size: int, count: int) -> Tensor:
    """The `count` lowest frequencies of an overcomplete DCT, centred and of unit norm: (count, p²)."""
    side = max(math.isqrt(count) + 1, patch_size)
    frequencies = torch.arange(side, dtype=torch.float64)
    waves = torch.cos(frequencies[:, None] * (torch.arange(patch_size) + 0.5) * (math.pi / side))
    waves[1:] -= waves[1:].mean(1, keepdim=True)
    order = torch.hypot(frequencies[:, None], frequencies).flatten().argsort(stable=True)
    return F.normalize(torch.kron(waves, waves)[order[1 : count + 1]])


def colour_atoms(patch_size: int, count: int) -> Tensor:
    """`cosine_atoms` in one opponent channel each, three quarters of them in the first: (count, 3 p²)."""
    chroma = cosine_atoms(patch_size, count // 8)
    atoms: Tensor = torch.block_diag(cosine_atoms(patch_size, count - 2 * len(chroma)), chroma, chroma)
    return atoms


def improve_dictionary(patches: Tensor, dictionary: Tensor, target: Tensor, most: int) -> Tensor:
    """One round of K-SVD: code the patches, and then refit each atom, with its weights, to what they need.

    The best fit is the first singular pair of the error without that atom. One step of the power method
    approximates it (Rubinstein, Zibulevsky and Elad, 2008).
    """
    chunks = spans(len(patches), chunk_elements(patches.device) // len(dictionary))
    parts = [pursue(patches[chunk], dictionary, target, most) for chunk in chunks]
    residuals = torch.cat([residual for residual, _ in parts])
    signals = torch.cat(
        [codes.signals + chunk.start for chunk, (_, codes) in zip(chunks, parts, strict=True)]
    )
    atoms, order = torch.cat([codes.atoms for _, codes in parts]).sort(stable=True)
    weights = torch.cat([codes.weights for _, codes in parts])
    counts = torch.bincount(atoms, minlength=len(dictionary)).tolist()

    dictionary = dictionary.clone()
    for atom, users, weight in zip(
        dictionary, signals[order].split(counts), weights[order].split(counts), strict=True
    ):
        if len(users) >= _FEWEST_USERS:
            error = residuals.index_select(0, users).addr_(weight, atom)
            fitted = (weight / weight.norm()) @ error
            torch.div(fitted, fitted.norm(), out=atom)
            residuals.index_copy_(0, users, error.addr_(error @ atom, atom, alpha=-1))
    return dictionary
