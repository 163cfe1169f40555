"""Mean PSNR of our methods and of peers on a folder of clean images.

python benchmarks/quality.py Set12 nl-bayes bm3d:fast opencv-nl-means --sigma 15 25 50
"""

import argparse
from pathlib import Path

from harness import load_images, mean_psnr
from peers import contender
from records import record

import torchdenoise as td


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("methods", nargs="*", default=td.list_methods())
    parser.add_argument("--sigma", type=float, nargs="+", default=[25], help="on 0..255")
    parser.add_argument("--record", type=Path, help="a JSON file to add the figures to")
    arguments = parser.parse_args()

    images = load_images(arguments.folder)
    for name in arguments.methods:
        for level in arguments.sigma:
            score = mean_psnr(contender(name, level / 255), images, level / 255)
            print(f"{name:28} sigma {level:<3g} {score:.3f} dB", flush=True)
            record(arguments.record, name, {f"{arguments.folder.name} {level:g}": score})


if __name__ == "__main__":
    main()
