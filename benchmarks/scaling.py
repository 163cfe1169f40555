"""How the kernels use the machine: threads, batches of small images, and the share of its arithmetic peak."""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from harness import add_noise, interleaved

import torchdenoise as td
from torchdenoise import demo
from torchdenoise.patches.padding import pad_to

SIGMA, SIDE = 25 / 255, 512


def on_threads(threads: int, task: Callable[[], object]) -> None:
    torch.set_num_threads(threads)
    task()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "methods", nargs="*", default=["nl-means", "nl-bayes", "bm3d", "dct", "tv", "bilateral"]
    )
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()

    image = add_noise(pad_to(demo.photograph().mean(0)[None, None], SIDE), SIGMA)
    batch = td.patches.extract_patches(image, 64, 64).flatten(0, 2).contiguous()
    for name in arguments.methods:
        layer = td.create(name, SIGMA)
        layer(image)
        cases = {"one": (1, image), "two": (2, image), "batch": (2, batch)}
        tasks = {
            case: partial(on_threads, threads, partial(layer, x)) for case, (threads, x) in cases.items()
        }
        one, two, batched = interleaved(tasks, arguments.rounds).values()
        print(f"{name:10} two threads {one / two:.2f}× one; 64 small images {batched / two:.2f}× one large")

    matrix = torch.rand(2048, 2048)
    tasks = {
        "matrix product": partial(torch.mm, matrix, matrix),
        "nl-means": partial(td.NLMeans(SIGMA, patch_size=9, window=21, stride=3), image),
        "block matching": partial(td.patches.match_patches, image, 8, 39, 16, 3),
    }
    # Per pixel or reference and per shift, with a multiply-add as two. Margins and selection are not counted.
    operations = {
        "matrix product": 2 * 2048**3,
        "nl-means": SIDE**2
        * 21**2
        * (3 + 2 + (4 * 6 + 20) / 9),  # Squares, mean; four filters and a weight per cell.
        "block matching": (SIDE / 3) ** 2
        * 39**2
        * (3 * 8 * 3 + 8),  # Three new columns of squares, and their sum.
    }
    rates = {
        name: operations[name] / seconds / 1e9
        for name, seconds in interleaved(tasks, arguments.rounds).items()
    }
    for name, rate in rates.items():
        print(f"{name:15} {rate:5.0f} GFLOP/s, {rate / rates['matrix product']:.0%} of the matrix product's")


if __name__ == "__main__":
    main()
