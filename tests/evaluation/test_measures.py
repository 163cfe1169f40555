import pytest
import torch
import torch.nn.functional as F
from samples import add_noise, photograph
from skimage import metrics

import torchdenoise as td
from torchdenoise.evaluation import method_noise, mse, noise_to_noise, psnr, ssim, whiteness


@pytest.mark.parametrize("channels", [1, 3])
def test_errors_equal_scikit_images(channels):
    clean = 255 * photograph(37, 50, channels, torch.float64)[0]
    noisy = add_noise(clean, 20)
    pair = clean.numpy(), noisy.numpy()
    similarity = metrics.structural_similarity(
        *pair, data_range=255, channel_axis=0, gaussian_weights=True, use_sample_covariance=False
    )
    assert float(mse(noisy, clean)) == pytest.approx(metrics.mean_squared_error(*pair))
    assert float(psnr(noisy, clean, data_range=255)) == pytest.approx(
        metrics.peak_signal_noise_ratio(*pair, data_range=255)
    )
    assert float(ssim(noisy, clean, data_range=255)) == pytest.approx(similarity)


def test_each_image_of_a_batch_gets_its_own_value():
    clean = photograph(5, 20).expand(2, -1, -1, -1)
    result = torch.stack([clean[0], clean[0] + 0.1])
    torch.testing.assert_close(psnr(result, clean), torch.tensor([torch.inf, 20]))
    assert ssim(result, clean)[0] == pytest.approx(1)
    with pytest.raises(ValueError, match="one shape"):
        mse(result, clean[0])


def test_whiteness_sees_both_colour_and_outline():
    white = torch.randn(1, 128, 128)
    blurred, outline = F.avg_pool2d(white, 3, 1, 1), white * (torch.arange(128) % 64 < 16)
    values = whiteness(torch.stack([white, 1e-20 * white, blurred, outline, 0 * white + 3])).tolist()
    assert values[:2] == pytest.approx([1, 1], abs=0.03)
    assert max(values[2:4]) < 0.3
    assert values[4] == 0


@pytest.mark.parametrize("method", ["gaussian", "tv", "nl-means"])
def test_methods_are_set_to_remove_the_same_energy(method):
    image = photograph()[0]
    probe = method_noise(method, image)
    removed = image - td.create(method, probe.sigma)(image)
    torch.testing.assert_close(probe.noise, removed)
    assert probe.matched
    assert float(removed.square().mean().sqrt()) == pytest.approx(2.5 / 255, rel=0.02)


def test_an_energy_out_of_reach_is_reported():
    assert not method_noise("median", photograph()[0], 1e-4).matched
    assert not method_noise("gaussian", torch.zeros(9, 9)).matched


def test_nl_means_leaves_whiter_noise_than_a_blur():
    """As in Figure 12 of Buades, Coll and Morel (2010)."""
    blur, means = (noise_to_noise(method, size=64) for method in ("gaussian", "nl-means"))
    assert [blur.rms, means.rms] == pytest.approx([5 / 255] * 2, rel=0.02)
    assert blur.whiteness < 0.2 < 0.6 < means.whiteness
