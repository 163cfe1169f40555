"""Where noise comes from. Each takes copies (N, H, W, C) of a scene, and leaves the first without noise."""

import cv2
import numpy as np

from simulator.chance import Array, Chance, blurred, each


def perfect(chance: Chance, images: Array) -> Array:
    return images


def white(chance: Chance, images: Array) -> Array:
    levels = chance.scale(2 / 255, 90 / 255) if chance.of(0.6) else chance.between(10 / 255, 50 / 255)
    unequal = chance.factors(images.shape[3], 0.4 if chance.of(0.15) else 0)
    planes = 1 if chance.of(0.3) else images.shape[3]  # Grain that was added is the same in each colour.
    images[1:] += levels * unequal * chance.normal(*images[1:].shape[:3], planes)
    return images


def detector(chance: Chance, images: Array) -> Array:
    """A microscope or a telescope: photons, from one at white up, and the electronics that read them."""
    peak = chance.scale(1, 300) if chance.of(0.75) else chance.scale(300, 30_000)
    peak = peak * chance.factors(images.shape[3], 0.5 if chance.of(0.4) else 0)
    counts = images * peak
    counts[1:] = chance.photons(counts[1:])
    shape = counts[1:].shape
    if chance.of(0.35):  # A photomultiplier amplifies each photon by a different amount.
        spread = chance.between(0.1, 1)
        counts[1:] = chance.rng.standard_gamma(counts[1:].clip(0) / spread, dtype=np.float32) * spread
    read = chance.scale(0.03, 3) * chance.among({1: 3, float(peak.mean()) ** 0.25: 1}) * chance.of(0.75)
    read_first = chance.of(0.5)
    counts[1:] += read * read_first * chance.normal(*shape)
    if chance.of(0.4):
        counts = _smeared(chance, counts)
    counts[1:] += read * (not read_first) * chance.normal(*shape)
    if chance.of(0.12):  # Each line is read with an offset of its own.
        lines = (shape[0], shape[1], 1, 1) if chance.of(0.6) else (shape[0], 1, shape[2], 1)
        counts[1:] += chance.between(0.03, 0.3) * (read + 0.2) * chance.normal(*lines)
    images = counts / peak + (chance.between(-0.01, 0.06) if chance.of(0.5) else 0)
    # Few photons reach far past white, and the operator turns the gain down.
    images = images / (1 + chance.between(0, 3) / np.sqrt(peak))
    return images.clip(0) ** chance.between(0.4, 0.9) if chance.of(0.1) else images


def _smeared(chance: Chance, images: Array) -> Array:
    """Correlation: a slow amplifier trails along the scan, and an intensifier spreads all round."""
    if chance.of(0.5):
        width = chance.scale(0.35, 1.3)
        return blurred(images, width, width * chance.scale(0.8, 1.25))
    trail = np.float32(chance.between(0.05, 0.7)) ** np.arange(7, dtype=np.float32)
    if chance.of(0.3):  # It may ring.
        trail *= np.cos(np.arange(7) * chance.between(0, 2))
    taps = (trail / trail.sum()).reshape((1, -1) if chance.of(0.7) else (-1, 1))
    return each(lambda image: cv2.filter2D(image, -1, taps, anchor=(0, 0)), images)


def film(chance: Chance, images: Array) -> Array:
    """Grain of any size, in luminance or in each layer, and speckle."""
    count, height, width, channels = images[1:].shape
    noise = np.zeros_like(images[1:])
    for layer in range(chance.whole(1, 2)):
        size, planes = chance.scale(0.35, 2.5), chance.among({1: 1, channels: 2})
        grain = chance.normal(count, height + 8, width + 8, planes)
        if not layer or chance.of(0.5):
            grain = blurred(grain, size, size * chance.scale(0.2, 1.6) if chance.of(0.25) else size)
        noise += grain[:, 4:-4, 4:-4] / grain.std() * (chance.scale(0.1, 1) if layer else 1)
    tone = images[0]
    response = chance.among({"even": 5, "speckle": 2, "midtones": 3})
    if response != "even":
        noise *= 0.1 + (2 * tone if response == "speckle" else 2 * np.sqrt(tone * (1 - tone)))
    images[1:] += chance.scale(2.5 / 255, 35 / 255) * noise
    return images


def scanner(chance: Chance, images: Array) -> Array:
    """Magnetic resonance: the magnitude of a complex signal, often of a body in air."""
    if chance.of(0.75):
        rows, columns = (np.linspace(-1, 1, side) * chance.between(1, 1.8) for side in images.shape[1:3])
        images = (images + chance.between(0, 0.3)) * (np.hypot(rows[:, None], columns) < 1)[..., None]
    real, imaginary = chance.scale(0.01, 0.15) * chance.normal(2, *images[1:].shape)
    images[1:] = np.hypot(images[1:] + real, imaginary)
    images = 0.7 * images
    return blurred(images, chance.between(0.3, 0.8)) if chance.of(0.25) else images


def camera(chance: Chance, images: Array) -> Array:
    """Mosaic, photons, demosaicking, colour, tone curve, noise reduction and sharpening."""
    balance = np.float32([chance.between(1.3, 2.6), 1, chance.between(1.3, 2.6)])
    mixing = -chance.between(0, 1) * np.float32([[0, 0.6, 0.15], [0.25, 0, 0.4], [0.05, 0.7, 0]])
    mixing *= chance.factors(9, 0.25).reshape(3, 3)
    mixing += np.diag(1 - mixing.sum(1))
    exposure = chance.scale(0.02, 1) if chance.of(0.35) else chance.scale(0.7, 2)
    light = exposure * images[0] ** 2.2 @ (np.linalg.inv(mixing).T / balance)
    filters = np.zeros_like(light)
    filters[::2, ::2, 0] = filters[::2, 1::2, 1] = filters[1::2, ::2, 1] = filters[1::2, 1::2, 2] = 1
    raw = np.repeat((light * filters).sum(2).clip(0)[None], len(images), 0)

    processed = chance.of(0.5)
    gain = (chance.scale(1.5e-4, 8e-3) if processed else chance.scale(4e-4, 4e-2)) * min(exposure, 1) ** 0.5
    raw[1:] = gain * (chance.photons(raw[1:] / gain) + chance.scale(0.3, 4) * chance.normal(*raw[1:].shape))
    raw = raw.clip(0 if chance.of(0.6) else -1, 1)
    method = chance.among({"bilinear": 1, "differences": 2, "directional": 3})
    linear = np.stack([_demosaicked(mosaic, filters, method) for mosaic in raw]) @ (mixing * balance).T
    toe = chance.scale(0.001, 0.02)
    shown = ((linear.clip(0, 1) + toe) ** 0.43 - toe**0.43) / ((1 + toe) ** 0.43 - toe**0.43)
    shown += chance.between(0, 1) * chance.of(0.6) * (shown * shown * (3 - 2 * shown) - shown)
    return (_processed(chance, shown) if processed else shown).clip(0, 1)


def _demosaicked(mosaic: Array, filters: Array, method: str) -> Array:
    def filtered(plane: Array, *rows: list[float]) -> Array:
        return cv2.filter2D(plane, -1, np.float32(rows))

    def spread(sparse: Array) -> Array:
        return filtered(sparse, [0.25, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 0.25])

    taps = [0.5, 0, 0.5] if method == "bilinear" else [-0.25, 0.5, 0.5, 0.5, -0.25]
    across, down = filtered(mosaic, taps), filtered(mosaic.T, taps).T
    green = (across + down) / 2
    if method == "directional":
        changes = [
            abs(filtered(m, [1, 0, -1])) + abs(filtered(m, [1, 0, -2, 0, 1])) for m in (mosaic, mosaic.T)
        ]
        green = np.where(cv2.blur(changes[0] - changes[1].T, (3, 3)) < 0, across, down)
    green = np.where(filters[..., 1] > 0, mosaic, green)
    base = 0 * green if method == "bilinear" else green
    red, blue = (base + spread((mosaic - base) * filters[..., c]) for c in (0, 2))
    return np.stack([red, green, blue], 2)


def _processed(chance: Chance, images: Array) -> Array:
    luma = images @ np.float32([[0.299], [0.587], [0.114]])
    chroma = images - luma
    chroma += chance.between(0.6, 1) * (blurred(chroma, chance.scale(0.5, 4)) - chroma)
    if chance.of(0.4):
        luma, chroma = (_cored(chance, part) for part in (luma, chroma))
    elif chance.of(0.6):
        reach = chance.scale(1, 4) * float((luma[1] - luma[0]).std()) + 1e-4
        smooth = each(lambda image: cv2.bilateralFilter(image, 5, reach, 1.5), luma)
        luma += chance.between(0.4, 1) * (smooth - luma)
    luma = blurred(luma, chance.between(0.2, 0.9))
    return chroma + luma + chance.between(0, 1.5) * (luma - blurred(luma, chance.between(0.8, 2)))


def _cored(chance: Chance, images: Array) -> Array:
    """Wavelet noise reduction. It empties flat areas, and leaves specks, blotches and the noise on edges."""
    reach, share = chance.scale(0.7, 2.5), chance.between(0.6, 1)
    result, finer = images.copy(), images
    for width in (1, 2, 4)[: chance.whole(1, 3)]:
        coarser = blurred(finer, width)
        band, finer = finer - coarser, coarser
        threshold = reach * float((band[1] - band[0]).std()) + 1e-6
        result[1:] -= share * band[1:] * np.exp(-np.square(band[1:] / threshold) / 2)
        # The mean of many shots keeps faint detail, which their noise lifts over the threshold.
        result[0] -= share / 2 * band[0] * np.exp(-np.square(band[0] / threshold) / 2)
    return result
