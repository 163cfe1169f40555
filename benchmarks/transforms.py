"""What each option of the transform methods is worth: `python benchmarks/transforms.py FOLDER METHOD...`."""

import argparse
from functools import partial
from pathlib import Path

from harness import load_images, mean_psnr

import torchdenoise as td

_ONE_STEP = {"oracle_step": False, "threshold": 3}
VARIANTS = {
    "fourier-wiener": [{"window": 1}, {}],
    "dct": [
        {"oracle_step": False, "aggregation": "centre", "mode": "empirical"},
        {**_ONE_STEP, "aggregation": "centre"},
        {**_ONE_STEP, "aggregation": "uniform"},
        _ONE_STEP,
        {"threshold": 3, "wiener": 1},
        {"preset": "fast"},
        {},
        {"preset": "best"},
    ],
    "wavelet": [
        {"decimated": decimated, "mode": mode, "adaptive": adaptive}
        for decimated in (True, False)
        for mode in ("hard", "soft")
        for adaptive in (False, True)
    ],
    "bls-gsm": [{"preset": "fast"}, {}],
    "ksvd": [{"iterations": 0}, {}],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean images, such as Set12")
    parser.add_argument("methods", nargs="+", choices=VARIANTS)
    parser.add_argument("--sigma", type=float, default=25, help="on 0..255")
    arguments = parser.parse_args()
    images, sigma = load_images(arguments.folder), arguments.sigma / 255

    for name in arguments.methods:
        for options in VARIANTS[name]:
            score = mean_psnr(td.create(name, sigma, **options), images, sigma)
            print(f"{score:.2f} dB  {name} {options}", flush=True)
        if name == "fourier-wiener":
            layer = td.FourierWiener(sigma)
            scores = [mean_psnr(partial(layer, oracle=clean), [clean], sigma) for clean in images]
            print(f"{sum(scores) / len(scores):.2f} dB  {name} with the clean image as oracle", flush=True)


if __name__ == "__main__":
    main()
