"""Gathering the spectra around each patch, split by parity."""

from functools import partial

import torch
from torch import Tensor

from torchdenoise.kernels.cpu.mlp.inputs import write_parities
from torchdenoise.kernels.cpu.mlp.lanes import Numbers, numbers
from torchdenoise.kernels.cpu.support.runtime import Floats, Ints, array, kernel
from torchdenoise.kernels.cpu.support.simd import WIDTH, load
from torchdenoise.kernels.cpu.support.threads import run_all
from torchdenoise.kernels.operators import operator

_JOB = 256


@kernel
def mlp_read_spectra(
    spectra: Floats, corners: Ints, turns: Ints, orders: Ints, out: Numbers, first: int
) -> None:
    length, quarter = spectra.shape[1], orders.shape[1] // 4
    for n in range(first, min(first + _JOB, len(corners))):
        corner, order = corners[n], orders[turns[n]]
        for cell in range(quarter):
            for step in range(0, length, WIDTH):
                i = min(step, length - WIDTH)
                a = load(spectra, (corner + order[cell], i)) * 0.5
                b = load(spectra, (corner + order[quarter + cell], i)) * 0.5
                c = load(spectra, (corner + order[2 * quarter + cell], i)) * 0.5
                d = load(spectra, (corner + order[3 * quarter + cell], i)) * 0.5
                write_parities(out, n, cell * length + i, a, b, c, d)


def _empty(spectra: Tensor, corners: Tensor, turns: Tensor, orders: Tensor, dtype: torch.dtype) -> Tensor:
    return spectra.new_empty(4, corners.shape[0], orders.shape[1] // 4 * spectra.shape[1], dtype=dtype)


@operator(_empty)
def mlp_spectra(
    spectra: Tensor, corners: Tensor, turns: Tensor, orders: Tensor, dtype: torch.dtype
) -> Tensor:
    """The parities (4, N, features) of `spectra[corners[n] + orders[turns[n]]]`, which is four quadrants."""
    out = _empty(spectra, corners, turns, orders, dtype)
    job = partial(mlp_read_spectra, array(spectra), array(corners), array(turns), array(orders), numbers(out))
    run_all(job, range(0, len(corners), _JOB))
    return out
