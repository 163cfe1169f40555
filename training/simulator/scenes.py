"""What is in front of the instrument: photographs, dark specimens, star fields and drawings."""

import string
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from simulator.chance import Array, Chance, blurred

_HELD_BACK = 12


class Photographs:
    """The images of some folders, each folder as likely as the next. Every twelfth is for validation."""

    def __init__(self, folders: Sequence[Path], *, validation: bool = False) -> None:
        self._folders = [
            [
                np.asarray(Image.open(path).convert("RGB"))
                for number, path in enumerate(sorted(folder.glob("*.*g")))
                if (number % _HELD_BACK == 0) == validation
            ]
            for folder in folders
        ]

    def crop(self, chance: Chance, size: Sequence[int], zoom: float) -> Array:
        folder = self._folders[chance.whole(0, len(self._folders) - 1)]
        image = folder[chance.whole(0, len(folder) - 1)]
        image = image.swapaxes(0, 1) if chance.of(0.5) else image
        zoom = max(zoom, *(side / whole for side, whole in zip(size, image.shape, strict=False)))
        height, width = (max(int(side / zoom), 2) for side in size)
        top, left = chance.whole(0, image.shape[0] - height), chance.whole(0, image.shape[1] - width)
        crop = image[top : top + height, left : left + width].astype(np.float32) / 255
        method = cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC
        return cv2.resize(crop, (size[1], size[0]), interpolation=method).clip(0, 1)


def draw_scene(
    chance: Chance,
    photographs: Photographs,
    size: Sequence[int],
    channels: int,
    subjects: Mapping[str, float],
) -> tuple[Array, bool]:
    """(H, W, C) on 0..1, and whether it owes nothing to a photograph."""
    subject = chance.among(subjects)
    if subject == "drawing":
        scene = _drawing(chance, size)
    elif subject == "chart":
        scene = _chart(chance, size)
    elif subject == "stars":
        scene = _dyed(chance, [_stars(chance, size) for _ in range(channels)])
    elif subject == "specimen":
        scene = _dyed(chance, [_specimen(chance, photographs, size) for _ in range(channels)])
    else:
        zooms = {"sharp": (1, 1) if chance.of(0.7) else (0.4, 1), "soft": (1.2, 7)}[subject]
        scene = _regraded(chance, photographs.crop(chance, size, chance.scale(*zooms)))
        scene = _woven(chance, scene) if subject == "sharp" and chance.of(0.25) else scene
    if scene.shape[2] != channels:
        scene = scene.mean(2, keepdims=True) if chance.of(0.7) else scene[..., chance.whole(0, 2), None]
    return scene.clip(0, 1).astype(np.float32), subject in ("drawing", "chart", "stars")


def _woven(chance: Chance, scene: Array) -> Array:
    """With patches of fine stripes, as on cloth, fences or muscle. Photographs have too few of them."""
    size = scene.shape[:2]
    rows, columns = np.indices(size, np.float32)
    for _ in range(chance.whole(1, 3)):
        angle, frequency = chance.between(0, np.pi), chance.between(0.1, 0.5)
        folds = chance.scale(0.5, 8) * chance.field(size, chance.scale(30, 100))
        wave = np.sin(2 * np.pi * frequency * (rows * np.sin(angle) + columns * np.cos(angle) + folds))
        where = ((chance.field(size, chance.scale(25, 120)) - chance.between(-0.5, 1)) * 8).clip(0, 1)
        scene = scene * (1 + chance.scale(0.05, 0.7) * where * wave)[..., None]
    return scene


def _regraded(chance: Chance, photograph: Array) -> Array:
    if chance.of(0.5):
        return photograph
    grey = photograph.mean(2, keepdims=True)
    graded = grey + chance.between(0, 1.8) * (photograph[..., chance.rng.permutation(3)] - grey)
    return graded.clip(0, 1) ** chance.scale(0.6, 2) * chance.factors(3, 0.15) * chance.scale(0.4, 1.2)


def _dyed(chance: Chance, planes: list[Array]) -> Array:
    """Separate dyes, or the same objects in every channel, over a background."""
    scene = np.stack(planes if chance.of(0.6) else planes[:1] * len(planes), 2)
    scene = scene / max(scene.max(), 1e-6) * chance.factors(len(planes), 0.4 * (len(planes) > 1))
    return scene * chance.scale(0.4, 1.5) + (chance.scale(0.002, 0.3) if chance.of(0.75) else 0)


def _specimen(chance: Chance, photographs: Photographs, size: Sequence[int]) -> Array:
    """One or two kinds of structure that glow on a dark ground, with the haze of what is out of focus."""
    light = _stained(chance, photographs, size)
    if chance.of(0.35):
        other = _stained(chance, photographs, size)
        light = light + chance.scale(0.1, 1) * light.max() / (other.max() + 1e-6) * other
    return light + chance.between(0, 0.8) * _soft(light, chance.scale(3, 12)) if chance.of(0.6) else light


def _stained(chance: Chance, photographs: Photographs, size: Sequence[int]) -> Array:
    """Patches, ridges, fibres or cells, seen through a lens."""
    texture = photographs.crop(chance, size, chance.scale(0.5, 3)).mean(2)
    kind = chance.among({"patches": 3, "ridges": 3, "fibres": 4, "cells": 3})
    if kind == "patches":
        light = (texture - np.quantile(texture[::3, ::3], chance.between(0.05, 0.9))).clip(0)
    elif kind == "ridges":
        light = (texture - _soft(texture, chance.scale(2, 8))).clip(0)
    elif kind == "fibres":
        light = _fibres(chance, size) * (0.2 + texture)
    else:
        field = chance.field(size, chance.scale(6, 50))
        light = ((field - chance.between(0, 1.3)) * chance.scale(1.5, 10)).clip(0, 1) * (0.1 + texture)
    return _soft(light ** chance.scale(0.8, 1.8), chance.scale(0.5, 2.5))


def _fibres(chance: Chance, size: Sequence[int]) -> Array:
    """From long straight filaments to short curled tubules. Where they cross, their light adds up."""
    layers, heading, spread = np.zeros((4, *size), np.uint8), chance.between(0, np.pi), chance.scale(0.05, 3)
    step = chance.scale(1, 12)
    curl = chance.scale(0.15, 0.8) / step**0.7
    for number in range(int(chance.scale(0.15, 5) * max(size) / step) + 1):
        angles = heading + spread * chance.normal(1) + np.cumsum(curl * chance.normal(10))
        path = step * np.cumsum(np.c_[np.cos(angles), np.sin(angles)], 0)
        path += chance.rng.random(2) * size[::-1] - path[5]
        points, brightness = [(16 * path).astype(np.int32)], int(chance.scale(30, 255))
        cv2.polylines(layers[number % 4], points, False, brightness, 1, cv2.LINE_AA, 4)
    return layers.mean(0, np.float32) / 255


def _stars(chance: Chance, size: Sequence[int]) -> Array:
    """Points of a wide or a narrow range of brightness: stars, beads, vesicles."""
    width = chance.scale(0.7, 5 if chance.of(0.5) else 2)
    count = int(size[0] * size[1] * chance.scale(0.001, 0.04) / width**2) + 1
    light = np.zeros(size, np.float32)
    light.flat[chance.rng.integers(light.size, size=count)] = chance.factors(count, chance.between(0, 2))
    light = _soft(light, width)
    if chance.of(0.4):  # Seeing and optics give a star wings.
        light += chance.between(0.1, 0.6) * _soft(light, 2 * width)
    if chance.of(0.4):
        light += chance.scale(0.005, 0.3) * light.max() * chance.field(size, 50).clip(0)
    return light


def _drawing(chance: Chance, size: Sequence[int]) -> Array:
    """Shapes and text on paper or on a gradient, with hard or smoothed edges."""
    height, width = size

    def colour() -> tuple[int, ...]:
        level = chance.among({0: 3, 255: 2, None: 6})
        return tuple(chance.whole(0, 255) if level is None else level for _ in range(3))

    paper = (255, 255, 255) if chance.of(0.4) else colour()
    canvas = np.full((height, width, 3), paper, np.uint8)
    if chance.of(0.2):
        canvas = np.linspace(canvas[0], np.full((width, 3), colour()), height).astype(np.uint8)
    edges = cv2.LINE_AA if chance.of(0.5) else cv2.LINE_8
    for _ in range(int(chance.scale(1, 25)) if chance.of(0.75) else 0):
        a, b = ((chance.whole(0, width), chance.whole(0, height)) for _ in range(2))
        shape = chance.among({cv2.line: 1, cv2.rectangle: 1, cv2.circle: 1})
        extent = chance.whole(2, max(size) / 2 + 2) if shape is cv2.circle else b
        shape(canvas, a, extent, colour(), -1 if shape is not cv2.line and chance.of(0.6) else 1, edges)
    if chance.of(0.1):  # Hatching, a chequerboard or a test chart.
        rows, columns = np.indices(size) // chance.whole(1, 8)
        canvas[(rows * chance.whole(0, 1) + columns) % 2 == 0] = colour()
    page = Image.fromarray(canvas)
    if chance.of(0.7):
        pen, points = ImageDraw.Draw(page), int(chance.scale(8, 30))
        pen.fontmode, ink = "L" if chance.of(0.75) else "1", (0, 0, 0) if sum(paper) > 600 else colour()
        letters, filled = list(string.ascii_lowercase * 2 + string.printable[:70] + " " * 20), chance.of(0.6)
        for top in range(0, height, int(points * chance.between(1.1, 1.8))):
            if filled or chance.of(0.3):
                line = "".join(chance.rng.choice(letters, 2 * width // points + 1))
                pen.text((chance.whole(0, 4), top), line, ink, _font(points))
    scene = np.asarray(page, np.float32) / 255
    return blurred(scene[None], chance.between(0.3, 1.2))[0] if chance.of(0.25) else scene


def _chart(chance: Chance, size: Sequence[int]) -> Array:
    """What people test instruments on: a flat field, a ramp or a smooth swell, perhaps in steps."""
    rows, columns = np.indices(size, np.float32)
    field = chance.among({0: 2, 1: 1}) * chance.between(-1, 1) * rows + columns
    field = chance.field(size, chance.scale(30, 200)) if chance.of(0.3) else field
    field = (field - field.min()) / (np.ptp(field) + 1e-6)
    if chance.of(0.5):
        steps = chance.whole(2, 10)
        field = np.floor(field * (steps - 0.01)) / (steps - 1)
    dark, bright = (chance.rng.random(3 if chance.of(0.5) else 1) * np.ones(3) for _ in range(2))
    return dark + (bright - dark) * field[..., None] * chance.of(0.8)


@cache
def _font(points: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(points)


def _soft(plane: Array, width: float) -> Array:
    return cv2.GaussianBlur(plane, (0, 0), width)
