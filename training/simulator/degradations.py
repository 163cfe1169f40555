"""What befalls exposures (N, H, W, C) between the instrument and the user."""

import cv2
import numpy as np

from simulator.chance import Array, Chance, each


def make_uneven(chance: Chance, images: Array) -> None:
    """A level that varies with position: mosaics, corrected vignetting, parallel MRI, adaptive sampling."""
    factor = chance.scale(1.5, 5) ** (chance.layout(images.shape[1:3]) - 0.7)
    images[1:] = images[0] + factor * (images[1:] - images[0])


def add_interference(chance: Chance, images: Array) -> None:
    """Hum: a few plane waves, with another phase in each exposure."""
    rows, columns = np.indices(images.shape[1:3], np.float32)
    level = (images[1] - images[0]).std()
    for _ in range(chance.whole(1, 3)):
        frequency, angle = 2 * np.pi * chance.scale(0.04, 0.5), chance.between(0, np.pi)
        phase = frequency * (np.sin(angle) * rows + np.cos(angle) * columns)
        starts = chance.rng.uniform(0, 2 * np.pi, (len(images) - 1, 1, 1))
        images[1:] += chance.scale(0.3, 2) * level * np.sin(phase + starts)[..., None]


def enlarged(chance: Chance, images: Array, zoom: float) -> Array:
    method = chance.among(
        {cv2.INTER_CUBIC: 4, cv2.INTER_LINEAR: 3, cv2.INTER_LANCZOS4: 1, cv2.INTER_NEAREST: 1}
    )
    size = [int(np.ceil(side * zoom)) for side in images.shape[2:0:-1]]
    return each(lambda image: cv2.resize(image, size, interpolation=method), images.astype(np.float32))


def add_borders(chance: Chance, images: Array, counted: Array, noiseless: bool) -> None:
    """Bars, a frame or an inset, with little or no noise of their own and perhaps a caption."""
    height, width = counted.shape
    rows, columns = (chance.whole(3, 0.25 * side) for side in counted.shape)
    kind = chance.among({"bars": 4, "frame": 2, "inset": 3})
    if kind == "inset":
        top, left = chance.whole(0, height - 2 * rows), chance.whole(0, width - 2 * columns)
        counted[top : top + 2 * rows, left : left + 2 * columns] = False
    else:
        counted[:rows] = counted[-chance.whole(3, 0.25 * height) :] = False
    if kind == "frame":
        counted[:, :columns] = counted[:, -columns:] = False
    level = chance.among({0: 3, 255: 2, chance.whole(1, 30): 3, chance.whole(0, 255): 2})
    panel = np.full(counted.shape, level, np.uint8)
    if chance.of(0.4):
        for baseline in range(12, height, 16):
            cv2.putText(
                panel, f"{chance.rng.random():.6f} um x40 " * 3, (2, baseline), 0, 0.4, (level + 150) % 256
            )
    images[:, ~counted] = panel[~counted, None] / 255
    if chance.of(0.5) and not noiseless:
        quiet = chance.scale(0.01, 0.25) * (images[1] - images[0]).std()
        images[1:, ~counted] += quiet * chance.normal(*images[1:, ~counted].shape)


def saved(chance: Chance, images: Array, instrument: str) -> Array:
    """Clipped at black and white, rounded, and compressed; or left as floats."""
    compressed = chance.of({"camera": 0.45, "film": 0.3, "perfect": 0.2}.get(instrument, 0.06))
    if not compressed and chance.of({"camera": 0, "white": 0.5}.get(instrument, 0.3)):
        return images
    steps = 255 if compressed or instrument != "detector" else chance.among({255: 5, 60: 1, 4095: 3})
    pixels = (images.clip(0, 1) * steps).round()
    if compressed:
        quality = chance.whole(88, 99) if chance.of(0.6) else chance.whole(60, 90)
        sampling = chance.among({0x111111: 2, 0x211111: 3, 0x221111: 4})
        options = cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, sampling

        def through_jpeg(image: Array) -> Array:
            return cv2.imdecode(cv2.imencode(".jpg", image, options)[1], cv2.IMREAD_UNCHANGED)

        pixels[1:] = each(through_jpeg, pixels[1:, ..., ::-1].astype(np.uint8))[..., ::-1]
    if instrument == "perfect":
        pixels[0] = pixels[1]
    else:
        pixels[0] = images[0].clip(0, 1) * steps
    return pixels / steps


def add_outliers(chance: Chance, images: Array, counted: Array) -> None:
    """Hot and dead pixels, or a few of an absurd value. They are the same in every exposure."""
    absurd = chance.of(0.4)
    count = chance.whole(1, 3) if absurd else int(counted.size * chance.scale(1e-4, 5e-3)) + 1
    rows, columns = (chance.rng.integers(side, size=count) for side in counted.shape)
    values = (
        chance.scale(3, 1e7) * chance.among({1: 3, -1: 1}) if absurd else chance.rng.random((count, 1)) < 0.8
    )
    images[:, rows, columns], counted[rows, columns] = values, False
