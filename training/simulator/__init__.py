"""Noisy images as instruments make them: a scene, an instrument, and what befalls the file."""

from typing import NamedTuple

import numpy as np

from simulator import degradations, instruments, modalities
from simulator.chance import Array, Chance
from simulator.scenes import Photographs, draw_scene

__all__ = ["Chance", "Photographs", "Shot", "simulate"]

_SCANNED = {"chart": 10, "sharp": 35, "soft": 35, "specimen": 20}
# Each instrument: how often it takes a grey image and a colour one, and of what.
_USES = {
    instruments.perfect: (
        15,
        20,
        {"chart": 6, "sharp": 110, "soft": 8, "drawing": 24, "specimen": 5, "stars": 5},
    ),
    instruments.white: (
        20,
        26,
        {"chart": 8, "sharp": 62, "soft": 10, "drawing": 12, "specimen": 7, "stars": 9},
    ),
    instruments.detector: (
        38,
        7,
        {"chart": 5, "sharp": 15, "soft": 10, "drawing": 2, "specimen": 53, "stars": 20},
    ),
    instruments.film: (8, 9, {"chart": 12, "sharp": 42, "soft": 42, "drawing": 8, "specimen": 5, "stars": 3}),
    instruments.scanner: (3, 0, _SCANNED),
    instruments.camera: (
        9,
        56,
        {"chart": 4, "sharp": 22, "soft": 62, "drawing": 11, "specimen": 5, "stars": 2},
    ),
    modalities.path_tracer: (2, 17, {"chart": 25, "sharp": 20, "soft": 30, "drawing": 25}),
    modalities.tomograph: (16, 0, _SCANNED),
    modalities.echograph: (6, 0, _SCANNED),
    modalities.radar: (3, 0, _SCANNED),
    modalities.radiometer: (3, 3, {"chart": 5, "sharp": 55, "soft": 30, "stars": 10}),
}
_GREY, _COLOUR, _SUBJECTS = ({instrument: use[i] for instrument, use in _USES.items()} for i in range(3))
# These are kept as floats, which no clipping or rounding touches.
_LINEAR = modalities.radar, modalities.radiometer


class Shot(NamedTuple):
    #: (1 + exposures, H, W, C): the picture with no noise, and then its independent noisy exposures.
    images: Array
    #: (H, W): false in borders and insets, and at outliers.
    counted: Array
    #: Whether it was drawn or computed, and has no noise at all.
    synthetic: bool
    instrument: str
    #: Whether it spans many stops, so that an error counts in proportion to the noise around it.
    wide_range: bool


def simulate(
    chance: Chance, photographs: Photographs, size: tuple[int, int], channels: int, exposures: int = 2
) -> Shot:
    """Draw a scene and an instrument at random. Values are on about 0..1."""
    instrument = chance.among(_COLOUR if channels == 3 else _GREY)
    subjects = _SUBJECTS[instrument]
    if max(size) < 64 and chance.of(0.25):  # What is tiny is often an icon or a sprite.
        subjects, instrument = {"drawing": 1}, instruments.perfect if chance.of(0.8) else instrument
    zoom = chance.scale(1.2, 4) if chance.of(0.06) else 1
    # A mosaic needs even sides.
    sides = [2 * int(np.ceil(side / zoom / 2)) for side in size]
    planes = 3 if instrument is instruments.camera else channels
    scene, drawn = draw_scene(chance, photographs, sides, planes, subjects)
    images = instrument(chance, np.repeat(scene[None], 1 + exposures, 0))
    if planes != channels:
        images = images @ np.float32([[0.299], [0.587], [0.114]])
    noiseless = instrument is instruments.perfect
    if chance.of(0.16) and not noiseless:
        degradations.make_uneven(chance, images)
    if chance.of(0.015) and not noiseless:
        degradations.add_interference(chance, images)
    if zoom > 1:
        images = degradations.enlarged(chance, images, zoom)
    images, counted = images[:, : size[0], : size[1]].copy(), np.ones(size, bool)
    if chance.of(0.12) and min(size) >= 48:
        degradations.add_borders(chance, images, counted, noiseless)
    if instrument not in _LINEAR:
        images = degradations.saved(chance, images, instrument.__name__)
    if chance.of(0.07):
        degradations.add_outliers(chance, images, counted)
    return Shot(
        images.astype(np.float32), counted, drawn and noiseless, instrument.__name__, instrument in _LINEAR
    )
