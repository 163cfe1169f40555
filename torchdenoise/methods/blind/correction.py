"""The shipped `Corrector` on whole images: what it is told, and how it is run in tiles."""

from functools import cache, partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdenoise.core.archive import Kind, read_archive
from torchdenoise.core.conditioning import without_outliers
from torchdenoise.core.constants import with_constants
from torchdenoise.core.storage import shipped_file
from torchdenoise.methods.blind.corrector import MULTIPLE, Corrector
from torchdenoise.noise.estimation.blind import Estimate
from torchdenoise.noise.estimation.blocks import BLOCK, frequencies
from torchdenoise.noise.estimation.curves import interpolation_weights
from torchdenoise.patches.chunking import joined, recomputed, tiles
from torchdenoise.patches.colour import from_opponent, to_opponent
from torchdenoise.patches.padding import corner, mirror_pad
from torchdenoise.patches.scales import halved

CORRECTOR_FORMAT = Kind("torchdenoise noise corrector")
# In pixels. What lies beyond the halo changes next to nothing.
_TILE_AREA, _HALO = 2**19, 5 * MULTIPLE


def shipped_corrector(*, guided: bool) -> Corrector:
    return with_constants(
        partial(Corrector, guided=guided), _shipped_tensors("guided" if guided else "alone")
    )


@cache
def _shipped_tensors(kind: str) -> dict[str, Tensor]:
    # They outlive this call, so they must be ordinary tensors whatever mode it runs in.
    with torch.inference_mode(False), torch.device("cpu"):
        return read_archive(shipped_file(f"noise-corrector-{kind}.safetensors"), CORRECTOR_FORMAT)[0]


def correct(
    network: Corrector,
    x: Tensor,
    pilot: Tensor | None,
    estimate: Estimate,
    products: torch.dtype | None = None,
) -> Tensor:
    """What to add to the `pilot` of grey or RGB images (B, C, H, W) from `in_contrast_units`, or to them."""
    height, width = x.shape[2:]
    # At the coarse scales, one hot pixel would reach far.
    tame = without_outliers(x, x.new_ones(()))
    images = [tame] if pilot is None else [tame, torch.where(tame == x, pilot, tame)]
    images = [mirror_pad(image, (0, -width % MULTIPLE, 0, -height % MULTIPLE)) for image in images]
    # Small tiles cost a CPU no time and save it memory. A GPU would pay for their launches.
    area = _TILE_AREA if x.is_cpu else 2 * _TILE_AREA
    _, rows, columns = tiles(1, -(-height // MULTIPLE), -(-width // MULTIPLE), area // MULTIPLE**2)
    work, curves = partial(_correct_tile, network, products or x.dtype), band_curves(estimate)

    def tile(*spans: slice) -> Tensor:
        (top, bottom), (left, right) = ((MULTIPLE * span.start, MULTIPLE * span.stop) for span in spans)
        above, before = min(top, _HALO), min(left, _HALO)
        crops = (v[..., top - above : bottom + _HALO, left - before : right + _HALO] for v in images)
        change = recomputed(work, estimate.knots, curves, *crops)
        return change[..., above : above + bottom - top, before : before + right - left]

    return corner(
        joined([joined([tile(row, column) for column in columns], 3) for row in rows], 2), height, width
    )


def _correct_tile(
    network: Corrector,
    products: torch.dtype,
    knots: Tensor,
    curves: Tensor,
    x: Tensor,
    pilot: Tensor | None = None,
) -> Tensor:
    expected = expected_variances(knots, curves, x.mean(1, keepdim=True))
    pilot = None if pilot is None else three_channels(to_opponent(pilot))
    change = network(three_channels(to_opponent(x)), pilot, expected, products).change
    return from_opponent(change[:, : x.shape[1]])


def three_channels(opponent: Tensor) -> Tensor:
    """To the network, a grey image is one with no chroma."""
    return opponent if opponent.shape[1] == 3 else F.pad(opponent, (0, 0, 0, 0, 0, 2))


def band_curves(estimate: Estimate) -> Tensor:
    """(B, scales, K, 6): the noise's variance in each channel's low and high frequencies."""
    variances = estimate.presence.view(-1, 1, 1, 1, 1) * estimate.variances
    high = frequencies(variances) >= BLOCK - 1
    bands = torch.stack([~high, high], 1).to(variances)
    curves = (variances @ (bands / bands.sum(0))).flatten(3)
    return F.pad(curves, (0, 6 - curves.shape[3]))


def expected_variances(knots: Tensor, curves: Tensor, intensity: Tensor) -> list[Tensor]:
    """The argument `expected` of `Corrector`: the `band_curves`, read at each cell's intensity."""
    maps = []
    for scale, curve in enumerate(curves.unbind(1)):
        intensity = halved(intensity)
        smooth = F.avg_pool2d(intensity, 3, 1, 1, count_include_pad=False) if scale == 0 else intensity
        shares = interpolation_weights(knots[:, None], smooth.flatten(1))
        maps.append((curve.mT @ shares.mT).unflatten(2, smooth.shape[2:]))
    return maps
