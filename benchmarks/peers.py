"""Other packages' denoisers, with the interface of `harness.Denoise`. Each is imported when it is built."""

from collections.abc import Callable

import numpy as np
import torch
from harness import Denoise, build


def _on_arrays(function: Callable[[np.ndarray], np.ndarray]) -> Denoise:
    """Adapt a function of (H, W) or (H, W, 3) arrays."""

    def denoise(noisy: torch.Tensor) -> torch.Tensor:
        result = function(np.ascontiguousarray(noisy.permute(1, 2, 0).squeeze(2)))
        return torch.from_numpy(np.atleast_3d(result)).permute(2, 0, 1).float()

    return denoise


def _channel_axis(image: np.ndarray) -> int | None:
    return -1 if image.ndim == 3 else None


def opencv_nl_means(sigma: float) -> Denoise:
    """7×7 in 21×21. It takes 8 bits only, so its input is clipped and rounded."""
    import cv2

    def denoise(image: np.ndarray) -> np.ndarray:
        pixels, h = np.rint(image.clip(0, 1) * 255).astype(np.uint8), 255 * sigma
        if image.ndim == 3:
            return cv2.fastNlMeansDenoisingColored(pixels, None, 0.5 * h, 0.5 * h, 7, 21) / np.float32(255)
        return cv2.fastNlMeansDenoising(pixels, None, h, 7, 21) / np.float32(255)

    return _on_arrays(denoise)


def opencv_bilateral(sigma: float) -> Denoise:
    import cv2

    return _on_arrays(lambda image: cv2.bilateralFilter(image, 9, (3 if image.ndim == 2 else 6) * sigma, 2))


def skimage_tv(sigma: float) -> Denoise:
    from skimage.restoration import denoise_tv_chambolle

    return _on_arrays(
        lambda image: denoise_tv_chambolle(image, 0.8 * sigma, channel_axis=_channel_axis(image))
    )


def skimage_wavelet(sigma: float) -> Denoise:
    from skimage.restoration import denoise_wavelet

    return _on_arrays(lambda image: denoise_wavelet(image, sigma, "sym4", channel_axis=_channel_axis(image)))


def bm3d_package(sigma: float) -> Denoise:
    import bm3d

    return _on_arrays(lambda image: (bm3d.bm3d_rgb if image.ndim == 3 else bm3d.bm3d)(image, sigma))


def deepinv_bm3d(sigma: float) -> Denoise:
    from deepinv.models import BM3D

    model = BM3D(use_legacy=False)
    return torch.no_grad()(lambda noisy: model(noisy[None], sigma)[0])


PEERS = {
    peer.__name__.replace("_", "-"): peer
    for peer in (opencv_nl_means, opencv_bilateral, skimage_tv, skimage_wavelet, bm3d_package, deepinv_bm3d)
}


def contender(name: str, sigma: float, device: str = "cpu") -> Denoise:
    """A peer, or one of ours as in `harness.build`."""
    return PEERS[name](sigma) if name in PEERS else build(name, sigma, device)
