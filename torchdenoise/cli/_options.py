"""Options that several commands have."""

import click

from torchdenoise.options import PRESETS

preset = click.option("--preset", type=click.Choice(PRESETS), help="Trade time against quality.")
device = click.option(
    "--device", default="auto", show_default=True, help="cpu, cuda, cuda:N or mps; auto takes CUDA, MPS, CPU."
)
recursive = click.option("-r", "--recursive", is_flag=True, help="Look in subfolders too.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
max_pixels = click.option(
    "--max-pixels",
    type=click.FloatRange(1, 1e18),
    metavar="N",
    default=250e6,
    help="Refuse a file of more pixels, over all its frames.  [default: 250e6]",
)
