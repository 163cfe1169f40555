"""Time and memory of `td.denoise` on an 8-bit colour photograph of 24 megapixels.

python benchmarks/large.py noise-clinic [--preset fast]

Memory is the peak beyond the imported package and the image, so it includes the kernels and the result.
"""

import argparse
import time

import numpy as np
from harness import measured

import torchdenoise as td
from torchdenoise.evaluation import demo

SIGMA, HEIGHT, WIDTH = 25, 4000, 6000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("method")
    parser.add_argument("--preset")
    arguments = parser.parse_args()
    options = {"preset": arguments.preset} if arguments.preset else {}
    sigma = None if arguments.method == "noise-clinic" else SIGMA

    small = (255 * demo.photograph()).round().byte().permute(1, 2, 0).numpy()
    clean = np.pad(small, ((0, HEIGHT - len(small)), (0, WIDTH - small.shape[1]), (0, 0)), "reflect")
    noisy, generator = np.empty_like(clean), np.random.default_rng(0)
    for row, out in zip(clean, noisy, strict=True):
        out[...] = generator.normal(row, SIGMA).round().clip(0, 255)

    denoise, start = td.denoise, time.process_time()
    result, seconds, memory = measured(lambda: denoise(noisy, sigma, method=arguments.method, **options))
    cpu = time.process_time() - start
    error = np.mean([np.square(a - b.astype(float)).mean() for a, b in zip(result, clean, strict=True)])
    print(f"{seconds:.1f} s, {cpu:.1f} s of CPU, {memory:.0f} MB, {10 * np.log10(255**2 / error):.2f} dB")


if __name__ == "__main__":
    main()
