"""Instruments whose noise is far from a camera's. They take and give what those of `instruments` do."""

import math

import numpy as np

from simulator.chance import Array, Chance, blurred


def path_tracer(chance: Chance, images: Array) -> Array:
    """A few paths a pixel, each of which finds the light or not. The channels share their luck."""
    size, shape = images.shape[1:3], (len(images) - 1, *images.shape[1:3], 1)
    paths, gamma = int(chance.scale(1, 64)), chance.among({1 / 2.2: 4, 1: 1})
    # Shadows follow the scene's own shading, or fall across it.
    shade = images[0].mean(2, keepdims=True) / (images[0].mean(2).max() + 1e-6)
    lit = (1 - chance.scale(0.02, 0.7)) * (shade if chance.of(0.4) else 1) ** 0.7
    lit = (lit * (1 - chance.between(0, 0.95) * chance.layout(size))).clip(0.01, 1)
    odds, hits = np.linspace(0, 1, 65)[:, None], np.arange(paths + 1)
    ways = np.float64([math.comb(paths, k) for k in hits])
    expected = np.interp(
        lit, odds[:, 0], ways * odds**hits * (1 - odds) ** (paths - hits) @ (hits / paths) ** gamma
    )
    luck = (chance.rng.binomial(paths, lit, shape) / paths) ** gamma
    # Paths differ in what they carry, and bounces tint them.
    for planes, spread in ((1, chance.scale(0.03, 1)), (images.shape[3], chance.scale(0.005, 0.25))):
        spread /= paths**0.5
        luck = luck * np.exp(spread * chance.normal(*shape[:3], planes) - spread**2 / 2)
    if chance.of(0.3):  # Fireflies.
        luck += chance.scale(1, 8) * (chance.rng.random(shape) < chance.scale(1e-4, 1e-2))
    noise = images[0] * (luck - expected)
    images = images * expected.astype(np.float32)
    if chance.of(0.4):  # The sky and the lamps are seen directly.
        direct = chance.layout(size) > chance.between(0.4, 0.9)
        images, noise = (
            np.where(direct, chance.between(0.2, 1) * chance.factors(images.shape[3], 0.1), images),
            noise * ~direct,
        )
    images[1:] += noise
    return blurred(images, chance.between(0.3, 0.7)) if chance.of(0.15) else images


def tomograph(chance: Chance, images: Array) -> Array:
    """Back-projected noise: a ramp in frequency, drawn out into streaks along the rays that were dimmest."""
    size = images.shape[1:3]
    down, across = np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1])
    radius, direction = np.hypot(down, across), np.arctan2(down, across)
    is_sharp = chance.of(0.5)
    cutoff = chance.scale(0.8, 2.5) if is_sharp else chance.scale(0.15, 0.8)
    ramp = np.sqrt(radius + chance.scale(0.003, 0.08)) * np.exp(-((radius / cutoff) ** 2))

    def noise(gains: Array) -> Array:
        field = np.fft.irfft2(np.fft.rfft2(chance.normal(len(images) - 1, *size)) * gains, size)
        return field[..., None] / (field.std() + 1e-9)

    total = chance.scale(0.3, 1) * noise(ramp if is_sharp or chance.of(0.7) else np.ones(1))
    # Without some grain, tissue looks like wax. Only a sharp kernel's can be told from other noise.
    grain = 0.2 * is_sharp * total[:1]
    for _ in range(chance.whole(0, 2)):
        angle = direction - (chance.between(0, np.pi) if chance.of(0.6) else chance.whole(0, 1) * np.pi / 2)
        along = np.exp(-2 * (np.pi * chance.scale(1, 12) * radius * np.sin(angle)) ** 2)
        where = chance.layout(size) if chance.of(0.6) else 1
        total += chance.scale(0.3, 1.2) * where * noise(along * (ramp if chance.of(0.6) else 1))
    images = blurred(images, chance.between(0.3, 1))
    level = chance.scale(3 / 255, 30 / 255) * (1 + chance.between(0, 1) * blurred(images[:1], 4))
    images += level * np.concatenate([grain, total])
    return images


def echograph(chance: Chance, images: Array) -> Array:
    """Ultrasound and optical coherence tomography: speckle over a noise floor, shown in decibels."""
    span, floor = chance.between(3, 12), chance.between(0.1, 0.4)
    images = np.logaddexp(span * blurred(images, chance.scale(0.4, 2)), span * floor) / span
    speckle = np.log(_speckle(chance, images[1:].shape, chance.among({1: 4, 2: 1, 4: 1})) + 1e-6)
    images[1:] += (speckle - speckle.mean()) / span
    return images


def radar(chance: Chance, images: Array) -> Array:
    """Speckle of a few looks, in linear intensity or amplitude, over up to 35 dB."""
    images = 10 ** (chance.between(0.5, 3.5) * (images - 1))
    power = chance.among({1: 2, 0.5: 1})
    speckle = _speckle(chance, images[1:].shape, int(chance.scale(1, 10))) ** power
    images **= power
    images[1:] *= speckle / speckle.mean()
    return images


def radiometer(chance: Chance, images: Array) -> Array:
    """Linear light over many stops, with photon noise."""
    light = (images**2.2 + 0.01) * 2 ** (chance.between(2, 13) * chance.layout(images.shape[1:3]))
    counts = light * chance.scale(10, 1000)
    counts[1:] = chance.photons(counts[1:]) + chance.scale(0.1, 3) * chance.normal(*counts[1:].shape)
    return counts / counts[0].max()


def _speckle(chance: Chance, shape: tuple[int, ...], looks: int) -> Array:
    """The intensity of a sum of random waves, averaged over independent looks."""
    waves = chance.normal(2 * looks * shape[0], *shape[1:])
    if chance.of(0.5):
        waves = blurred(waves, chance.scale(0.3, 2), chance.scale(0.3, 1))
    return np.square(waves).reshape(-1, *shape).mean(0) / waves.var()
