"""Plot PSNR against time, from the file that `quality.py` and `speed.py` fill through `--record`.

python benchmarks/plot.py figures.json docs/images/quality-and-time.png
"""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from peers import PEERS

QUALITY, TIME = "Set12 25", "grey seconds"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("record", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    known = json.loads(arguments.record.read_text())
    points = {name: (row[TIME], row[QUALITY]) for name, row in known.items() if {TIME, QUALITY} <= row.keys()}

    figure = Figure((11, 7.5), layout="constrained")
    axes = figure.subplots()
    axes.set(
        xscale="log", xlabel="seconds for 512×512 grey, two threads", ylabel="PSNR on Set12 at σ = 25 (dB)"
    )
    for label, is_peer, style in (("torchdenoise", False, "oC0"), ("peers", True, "sC3")):
        chosen = [point for name, point in points.items() if (name in PEERS) == is_peer]
        axes.plot(*zip(*chosen, strict=True), style, label=label)
    axes.grid(alpha=0.25)
    axes.margins(x=0.13)
    axes.legend(loc="lower right")

    figure.draw_without_rendering()
    taken = [Bbox([spot, spot]).padded(3) for spot in axes.transData.transform(list(points.values()))]
    for name, point in points.items():
        # Each label takes the first place around its point that is free of points and labels.
        for offset, side in [
            ((dx, dy), side) for dy in (-3, 5, -11, 13) for dx, side in ((5, "left"), (-5, "right"))
        ]:
            text = axes.annotate(name, point, offset, textcoords="offset points", ha=side, fontsize=8)
            if not text.get_window_extent().count_overlaps(taken):
                break
            text.remove()
        else:
            axes.add_artist(text)
        taken.append(text.get_window_extent().padded(3))
    figure.savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    main()
