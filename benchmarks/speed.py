"""PSNR, time and peak memory on one 512×512 image, ours and the peers' interleaved in one run.

python benchmarks/speed.py Set12/08.png bm3d nl-bayes bm3d-package

An image of another size is cropped or mirrored. Run it on an idle machine, and compare only within a run.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from harness import add_noise, interleaved, measured
from peers import PEERS, contender
from records import record

import torchdenoise as td
from torchdenoise.patches.padding import pad_to

SIGMA, SIDE = 25 / 255, 512
#: What takes longer than this many seconds is run only once.
SLOW = 1.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("image", type=Path)
    parser.add_argument("methods", nargs="*", default=[*td.list_methods(), *PEERS])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--record", type=Path, help="a JSON file to add the figures to")
    arguments = parser.parse_args()

    clean = pad_to(td.files.read_tensor(arguments.image)[None], SIDE)[0, :, :SIDE, :SIDE]
    noisy, kind = add_noise(clean, SIGMA), "colour" if len(clean) == 3 else "grey"
    contenders = {name: contender(name, SIGMA) for name in arguments.methods}
    if torch.cuda.is_available():
        ours = [name for name in arguments.methods if name not in PEERS]
        contenders |= {f"{name} on CUDA": contender(name, SIGMA, "cuda") for name in ours}
    else:
        print("CUDA: skipped, no device")
    for denoise in contenders.values():
        denoise(noisy[:, :64, :64])  # Compiles and loads.

    scores, seconds, memory = {}, {}, {}
    for name, denoise in contenders.items():
        result, seconds[name], memory[name] = measured(partial(denoise, noisy))
        scores[name] = float(td.evaluation.psnr(result.clamp(0, 1), clean))
    quick = {name: partial(denoise, noisy) for name, denoise in contenders.items() if seconds[name] < SLOW}
    seconds |= interleaved(quick, arguments.rounds)

    print(f"{kind}, {torch.get_num_threads()} threads")
    for name in contenders:
        print(f"{name:28} {scores[name]:6.2f} dB {seconds[name]:9.4f} s {memory[name]:6.0f} MB")
        record(arguments.record, name, {f"{kind} seconds": seconds[name], f"{kind} MB": memory[name]})


if __name__ == "__main__":
    main()
