"""Mean PSNR of the MLP denoiser on a folder of clean images, for each preset and noise level.

python benchmarks/mlp.py BSD68 --sigma 15 25 50 --preset fast default best
"""

import argparse
import statistics

import torch

import torchdenoise as td
from torchdenoise.options import PRESETS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--sigma", type=float, nargs="+", default=[15, 25, 50], help="on 0..255")
    parser.add_argument("--preset", choices=PRESETS, nargs="+", default=["default"])
    parser.add_argument("--checkpoint", help="a model to measure in place of the shipped ones")
    arguments = parser.parse_args()

    images = [td.files.read_tensor(path) for path in td.files.find_images(arguments.folder)]
    for preset in arguments.preset:
        layer = td.MLPDenoiser(preset=preset, checkpoint=arguments.checkpoint)
        for level in arguments.sigma:
            noise, scores = td.noise.GaussianNoise(level / 255), []
            for seed, clean in enumerate(images):
                result = layer(noise(clean, torch.Generator().manual_seed(seed)), level / 255)
                scores.append(float(td.evaluation.psnr(result.clamp(0, 1), clean)))
            print(f"{preset:8} sigma {level:<3g} {statistics.fmean(scores):.3f} dB", flush=True)


if __name__ == "__main__":
    main()
