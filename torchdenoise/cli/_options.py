"""Options that several commands have."""

from collections.abc import Callable

import click

from torchdenoise.core.options import PATTERNS, PRESETS

preset = click.option("--preset", type=click.Choice(PRESETS), help="Trade time against quality.")
device = click.option(
    "--device",
    default="auto",
    show_default=True,
    help="cpu, cuda, cuda:N or mps; auto takes CUDA, or MPS where it suits the method, or the CPU.",
)
recursive = click.option("-r", "--recursive", is_flag=True, help="Look in subfolders too.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
max_pixels = click.option(
    "--max-pixels",
    type=click.FloatRange(1, 1e18),
    metavar="N",
    default=250e6,
    help="Refuse a file that needs more pixels held at once.  [default: 250e6]",
)
axes = click.option(
    "--axes",
    metavar="LETTERS",
    help="Such as TYX, of T, Z, Y, X, C (independent channels) and S (the samples of a colour).",
)
bayer = click.option(
    "--bayer", type=click.Choice(PATTERNS), help="A sensor's mosaic, by its first 2×2 pixels."
)
dtype = click.option(
    "--dtype",
    metavar="TYPE",
    help="The result's type, in the input's units. float32 keeps light that integers round away.",
)
sigma = click.option(
    "-s",
    "--sigma",
    type=float,
    help="The noise's standard deviation in the image's units: 25, not 0.1, for 8 bits.",
)


def sensor(command: Callable[..., None]) -> Callable[..., None]:
    """The options for photon noise."""
    for option in (
        click.option("--offset", type=float, help="The value of no light, if known. Implies stabilise."),
        click.option("--read-noise", type=float, help="In the image's units, if known. Implies stabilise."),
        click.option("--gain", type=float, help="The image's units per photon, if known. Implies stabilise."),
        click.option("--stabilise", "--stabilize", is_flag=True, help="The noise is that of photons."),
    ):
        command = option(command)
    return command
