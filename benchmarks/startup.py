"""What the command line costs before its work: `--help`, the first run ever, and later runs."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import interleaved
from PIL import Image


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        noisy = Path(folder, "noisy.png")
        Image.fromarray(
            np.random.default_rng(0).normal(128, 20, (96, 96, 3)).clip(0, 255).astype(np.uint8)
        ).save(noisy)
        denoise = "-m", "torchdenoise", "denoise", str(noisy), "-o", f"{folder}/clean.png", "--overwrite"

        def python(cache: str, *arguments: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/{cache}"}
            subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)

        runs = {
            "denoise": partial(python, "blind", *denoise),
            "denoise --sigma 25": partial(python, "white", *denoise, "--sigma", "25"),
        }
        for name, seconds in interleaved(runs, 1).items():
            print(f"first run of {name:20} {seconds:6.2f} s")
        runs["import torch"] = partial(python, "", "-c", "import torch")
        runs["--help"] = partial(python, "", "-m", "torchdenoise", "--help")
        for name, seconds in interleaved(runs, 3).items():
            print(f"later runs of {name:19} {seconds:6.2f} s")


if __name__ == "__main__":
    main()
