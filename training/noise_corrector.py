"""Reproduce checkpoints/noise-corrector-guided.safetensors or -alone.safetensors, from simulated noise.

    python training/noise_corrector.py RUNS TRAIN400 LOSSLESS --kind guided --compile

The run, its shots (about 7 GB) and the finished file go into RUNS. Run the command again to continue after a
stop. To train the shipped weights further, give them as --init, with a new --seed.
"""

import argparse
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import torch
import torch.nn.functional as F
from rounds import fit
from shots import Batch, Example, batches, draw
from simulator import Chance, Photographs
from torch import Tensor

from torchdenoise import NoiseClinic
from torchdenoise.core.archive import read_archive, write_archive
from torchdenoise.core.storage import atomic_write
from torchdenoise.methods.blind.correction import CORRECTOR_FORMAT, expected_variances
from torchdenoise.methods.blind.corrector import Corrector
from torchdenoise.methods.mlp.precision import quickest_products
from torchdenoise.patches.scales import halved

# The steps, and how many rounds draw new shots. Filtering a shot takes four times as long as making it.
_KINDS = {"guided": (47_200, 20), "alone": (56_000, 40)}
# Steps in a round, and shots.
_ROUND = 400
# The extra weight of an image that the network makes worse.
_HARM_WEIGHT, _LEVEL_WEIGHT = 0.7, 0.05


def corrector_loss(network: Corrector, products: torch.dtype, batch: Batch) -> Tensor:
    """The logarithm of each image's squared error, as PSNR has it, and the likelihood of the levels."""
    weights, noisy, clean, *pilots = batch.planes.unbind(1)
    expected = expected_variances(batch.knots, batch.curves, batch.intensity)
    start = pilots[0] if pilots else noisy
    change, sigmas = network(noisy, start if pilots else None, expected, products)
    before, after = (
        ((result - clean).square() * weights).sum(1).mean((1, 2)).log1p()
        for result in (start, start + change)
    )
    loss = (after - before + _HARM_WEIGHT * (after - before).relu()).mean()
    noise = noisy - clean
    for scale, sigma in enumerate(sigmas):
        coarse, weights, floor = halved(noise), halved(weights), 0.02 / 4**scale
        variance = halved((noise - F.interpolate(coarse, scale_factor=2)).square())
        ratio = (variance * weights + floor) / (sigma.square() * weights + floor)
        # Beyond 20 the loss grows slowly, so that one firefly does not set the level.
        divergence = 20 * (ratio / 20).log1p() - ratio.log() - 1
        loss, noise = loss + _LEVEL_WEIGHT / 2**scale * divergence.mean(), coarse
    return loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", type=Path)
    parser.add_argument("images", type=Path, nargs="+")
    parser.add_argument("--kind", choices=_KINDS, default="guided")
    parser.add_argument("--steps", type=int, help="by default as many as the shipped network took")
    parser.add_argument("--init", type=Path, help="start from these weights")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated shots")
    parser.add_argument("--compile", action="store_true", help="a fifth quicker; needs a C++ compiler")
    arguments = parser.parse_args()
    guided, (steps, drawing_rounds) = arguments.kind == "guided", _KINDS[arguments.kind]
    steps, seed, run = arguments.steps or steps, 2 * arguments.seed + guided, arguments.runs / arguments.kind
    run.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    shoot = partial(draw, NoiseClinic(), Photographs(arguments.images), guided=guided)

    @cache
    def shots(number: int) -> list[Example]:
        path, chance = run / f"shots-{number}.pt", Chance(4, seed, number)
        if not path.exists():
            with atomic_write(path) as unfinished:
                torch.save([tuple(shoot(chance)) for _ in range(min(_ROUND, steps))], unfinished)
        return [Example(*example) for example in torch.load(path, mmap=True)]

    def round_of_batches(number: int) -> Iterator[Batch]:
        so_far = [example for earlier in range(min(number + 1, drawing_rounds)) for example in shots(earlier)]
        return batches(Chance(5, seed, number), so_far, _ROUND)

    network = Corrector(guided=guided)
    if arguments.init:
        network.load_state_dict(read_archive(arguments.init, CORRECTOR_FORMAT)[0])
    loss = partial(corrector_loss, network, quickest_products(torch.device("cpu")))
    compiled = torch.compile(loss, disable=not arguments.compile)
    fit(network, round_of_batches, compiled, run / "corrector.pt", steps=steps, rate=0.003, refresh_every=200)
    path = arguments.runs / f"noise-corrector-{arguments.kind}.safetensors"
    write_archive(path, CORRECTOR_FORMAT, network.half().state_dict(), {})


if __name__ == "__main__":
    main()
