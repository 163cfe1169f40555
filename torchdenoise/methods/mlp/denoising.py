"""Running a network over the overlapping patches of an image."""

from functools import partial

import torch
from torch import Tensor

from torchdenoise.core import progress
from torchdenoise.core.inputs import is_map
from torchdenoise.kernels.backend import use_twin
from torchdenoise.kernels.cpu.mlp.outputs import overlap_parities
from torchdenoise.kernels.gpu.trust import with_gpu_twin
from torchdenoise.methods.mlp.config import MLPConfig
from torchdenoise.methods.mlp.inputs import Inputs, normalise, read_planes, reads_planes
from torchdenoise.methods.mlp.network import PatchNetwork, window
from torchdenoise.methods.mlp.spectra import lay_out_spectra, read_spectra
from torchdenoise.methods.mlp.symmetry import MIRRORS, join
from torchdenoise.methods.mlp.views import Sampling, Views, lay_out, samplings
from torchdenoise.patches.aggregation import add_patches
from torchdenoise.patches.chunking import chunk_elements, recomputed, tiles
from torchdenoise.patches.colour import from_opponent
from torchdenoise.patches.extraction import extract_patches, grid_length, patch_indices

WINDOW_SPREAD = 0.25


def mlp_denoise(
    network: PatchNetwork,
    x: Tensor,
    sigma: Tensor,
    stride: int,
    pilot: Tensor | None = None,
    products: torch.dtype | None = None,
) -> Tensor:
    """x̂ = x − σ · Σ w · network(patch, σ) / Σ w, over the patches that cover each pixel; w is a Gaussian.

    Args:
        x: (B, C, H, W), with the network's channels.
        sigma: above zero; (B, 1 or C, 1, 1) or (B, 1 or C, H, W).
        stride: the distance between patches, at most the network's output size.
        pilot: a first estimate, shaped like `x`, if the network has a `guide_size`.
        products: multiply in this dtype, and allow the twins. None is plain PyTorch in the dtype of `x`.
    """
    config, (batch, channels, height, width) = network.config, x.shape
    size = config.output_size
    # The grid overhangs the image, so that pixels at the border are not left to the rim of one patch.
    overhang = (size - stride) // 2
    rows, columns = (max(grid_length(side + 2 * overhang, size, stride), 1) for side in (height, width))
    covered = ((rows - 1) * stride + size, (columns - 1) * stride + size)
    below, right = (c - side - overhang for c, side in zip(covered, x.shape[2:], strict=True))
    overhangs = overhang, right, overhang, below
    planes = lay_out(config, x, sigma, pilot, overhangs)
    spectra = lay_out_spectra(config, x, sigma, overhangs) if config.spectra else x.new_empty(batch, 0)

    weights = window(size, WINDOW_SPREAD, x)
    sums, totals = x.new_zeros(batch, channels, *covered), x.new_zeros(1, 1, *covered)
    per_patch = max(channels * config.input_size**2, 2 * config.hidden, config.width)
    batches, row_spans, column_spans = tiles(
        batch, rows, columns, max(chunk_elements(x.device) // per_patch, 1)
    )
    for r in progress.over(row_spans):
        for c in progress.over(column_spans):
            row, column = (torch.arange(s.start, s.stop, device=x.device) for s in (r, c))
            indices = ((row[:, None] * covered[1] + column) * stride)[None]
            transposed, corner = (row[:, None] + column) % 2 == 1, (r.start * stride, c.start * stride)
            estimate = partial(_noise_sums, network, stride, products, transposed, corner, weights)
            down, across = (slice(s.start * stride, (s.stop - 1) * stride + size) for s in (r, c))
            for b in batches:
                tile = [
                    _tile(plane, sampling, stride, b, r, c)
                    for plane, sampling in zip(planes, samplings(config), strict=True)
                ]
                sums[b, :, down, across].add_(recomputed(estimate, network.decoder.weight, spectra[b], *tile))
            add_patches(totals, weights.expand(*indices.shape, 1, size, size), indices)
    inside = (..., slice(overhang, overhang + height), slice(overhang, overhang + width))
    return torch.addcmul(x, sums[inside], sigma / totals[inside], value=-1)


def _tile(plane: Tensor | None, sampling: Sampling, stride: int, b: slice, r: slice, c: slice) -> Tensor:
    """The part of a plane that these rows and columns of patches see. It is empty if there is no plane."""
    if plane is None:
        return torch.empty(0)
    down, across = (slice(s.start * stride, (s.stop - 1) * stride + sampling.extent) for s in (r, c))
    return plane[b, :, down, across] if is_map(plane) else plane[b]


def _noise_sums(
    network: PatchNetwork,
    stride: int,
    products: torch.dtype | None,
    transposed: Tensor,
    corner: tuple[int, int],
    weights: Tensor,
    _trained: Tensor,
    spectra: Tensor,
    *tile: Tensor,
) -> Tensor:
    """Σ w · noise / σ over the patches of a tile of each plane.

    The patches marked in `transposed` (rows, columns) go through the network transposed: neighbours then err
    differently, and their mean is an ensemble at no cost. `_trained` only shows `recomputed` whether the
    network is being trained. `spectra` is a whole plane, in which the tile begins at the pixel `corner`.
    """
    planes = Views._make(None if plane.ndim == 1 else plane for plane in tile)
    inputs = _inputs(network.config, planes, transposed, stride, products)
    if network.config.spectra:
        places = _places(len(spectra), transposed, stride, corner)
        inputs = inputs._replace(spectra=read_spectra(network.config, spectra, places, products))
    compiled = products is not None
    return _overlap(network.parity_noise(inputs, compiled=compiled), transposed, weights, stride, compiled)


def _probe_inputs(x: Tensor) -> Tensor:
    config = MLPConfig(input_size=10, output_size=6, surround=6, guide_size=8)
    planes = lay_out(config, x[..., :6, :9], x[..., :6, :9] + 9, x[..., 1:7, :9], (0, 0, 0, 0))
    inputs = _inputs(config, planes, x.new_tensor([[0, 1]]).bool(), 3, x.dtype)
    return torch.cat([field.flatten() for field in inputs if field is not None])


@with_gpu_twin("mlp_inputs", _probe_inputs)
def _inputs(
    config: MLPConfig, planes: Views, transposed: Tensor, stride: int, products: torch.dtype | None
) -> Inputs:
    grid = len(planes.noisy), *transposed.shape

    def cut(plane: Tensor | None, sampling: Sampling) -> Tensor | None:
        if plane is None:
            return None
        if not is_map(plane):
            return plane[:, None, None].expand(*grid, -1, -1, -1).flatten(0, 2)
        patches = extract_patches(plane, sampling.extent, stride)[..., :: sampling.step, :: sampling.step]
        return turned(patches, transposed).flatten(0, 2)

    if products is None or not reads_planes(config, planes):
        return normalise(config, Views._make(map(cut, planes, samplings(config))), products)
    return read_planes(config, planes, _places(grid[0], transposed, stride), products)


def _places(batch: int, transposed: Tensor, stride: int, corner: tuple[int, int] = (0, 0)) -> Tensor:
    """A grid of patches in each image, as `read_planes` takes them."""
    grid = batch, *transposed.shape
    images, rows, columns = torch.meshgrid(
        [torch.arange(n, device=transposed.device) for n in grid], indexing="ij"
    )
    top, left = rows * stride + corner[0], columns * stride + corner[1]
    return torch.stack([images, top, left, transposed.expand(grid).long()], 3).flatten(0, 2)


def _probe_overlap(x: Tensor) -> Tensor:
    transposed = x[0, 0, :1, :2] > x[0, 0, :1, :2].mean()
    noise = x[0, 0, :8, :12].reshape(4, 2, 12)
    return _overlap(noise, transposed, window(4, WINDOW_SPREAD, x), 3, compiled=True)


@with_gpu_twin("mlp_overlap", _probe_overlap)
def _overlap(noise: Tensor, transposed: Tensor, weights: Tensor, stride: int, compiled: bool) -> Tensor:
    """Add up a grid of patches, given as parities in the opponent space, under their window."""
    (rows, columns), size = transposed.shape, weights.shape[0]
    if compiled and noise.shape[0] == MIRRORS and use_twin("mlp_overlap", noise):
        return from_opponent(overlap_parities(noise, transposed, weights, stride))
    patches = from_opponent(join(noise, noise.shape[0] * noise.shape[2] // size**2, size))
    patches = turned(patches.unflatten(0, (-1, rows, columns)), transposed) * weights
    sums = patches.new_zeros(
        patches.shape[0], patches.shape[3], *((n - 1) * stride + size for n in (rows, columns))
    )
    return add_patches(sums, patches, patch_indices(sums, size, stride).unflatten(1, (rows, columns)))


def turned(patches: Tensor, transposed: Tensor) -> Tensor:
    """Patches (..., C, p, p), transposed where the mask (...) says so."""
    return torch.where(transposed[..., None, None, None], patches.mT, patches)
