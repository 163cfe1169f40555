"""A simulated camera: Poisson–Gaussian noise on a Bayer mosaic, demosaicking, colour, gamma and JPEG."""

import io
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

_WHITE_BALANCE = np.array([1.9, 1.0, 1.6], np.float32)
_COLOUR_MATRIX = np.array([[1.5, -0.4, -0.1], [-0.2, 1.4, -0.2], [0.0, -0.45, 1.45]], np.float32)


def shoot(path: Path, seed: int, size: int = 384) -> tuple[np.ndarray, np.ndarray]:
    """A noisy and a noise-free picture (H, W, 3) in 0..1 of one photograph, from a camera drawn at random."""
    rng = np.random.default_rng(seed)
    # Enlarging the scene stands in for a lens that resolves less than the sensor does.
    zoom = rng.uniform(1.3, 3.5)
    scene = np.asarray(Image.open(path).convert("RGB"), np.float32) / 255
    scene = cv2.resize(scene, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC).clip(0, 1)
    top, left = (rng.integers(side - size + 1) for side in scene.shape[:2])
    light = scene[top : top + size, left : left + size] ** 2.2 @ np.linalg.inv(_COLOUR_MATRIX).T
    light /= _WHITE_BALANCE
    raw = light[..., 1].copy()
    raw[::2, ::2], raw[1::2, 1::2] = light[::2, ::2, 0], light[1::2, 1::2, 2]

    gain = np.exp(rng.uniform(np.log(3e-4), np.log(5e-3)))
    noisy = gain * rng.poisson(raw / gain) + rng.uniform(0.5, 2) * gain * rng.standard_normal(raw.shape)
    chroma_blur, luma_blur, sharpening = rng.choice([0.3, 1.5, 3]), rng.choice([0.3, 0.7]), rng.uniform(0, 1)

    def develop(mosaic: np.ndarray) -> np.ndarray:
        counts = ((mosaic + 0.1) * 50_000).clip(0, 65535).astype(np.uint16)
        rgb = cv2.cvtColor(counts, cv2.COLOR_BayerRGGB2RGB_EA).astype(np.float32) / 50_000 - 0.1
        linear = (rgb * _WHITE_BALANCE @ _COLOUR_MATRIX.T).clip(0, 1)
        encoded = np.where(linear < 0.0031, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
        ycc = cv2.cvtColor(encoded, cv2.COLOR_RGB2YCrCb)
        luma = cv2.GaussianBlur(ycc[..., 0], None, luma_blur)
        ycc = cv2.GaussianBlur(ycc, None, chroma_blur)
        ycc[..., 0] = luma + sharpening * (luma - cv2.GaussianBlur(luma, None, 1.2))
        return cv2.cvtColor(ycc, cv2.COLOR_YCrCb2RGB).clip(0, 1)

    file = io.BytesIO()
    picture = Image.fromarray((255 * develop(noisy)).round().astype(np.uint8))
    picture.save(file, "JPEG", quality=int(rng.choice([75, 85, 92, 98])))
    return np.asarray(Image.open(file), np.float32) / 255, develop(raw)
