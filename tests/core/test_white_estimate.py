import pytest
import torch
from samples import SIGMA, add_noise, photograph
from skimage import data
from torch.testing import assert_close

import torchdenoise as td


@pytest.mark.parametrize("level", [10, 25, 50])
@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "brick"])
def test_within_ten_percent_on_photographs(name, level):
    clean = torch.from_numpy(getattr(data, name)()).float()
    clean = clean if clean.ndim == 2 else clean.permute(2, 0, 1)
    assert td.estimate_sigma(add_noise(clean, level)).item() == pytest.approx(level, rel=0.1)


def test_is_not_fooled_by_clipping_borders_or_missing_pixels():
    x = add_noise(photograph(200, 300) + 0.1)
    x[..., :60, :] = add_noise(torch.ones(60, 300))
    x = x.clamp(0, 1)
    x[..., :40], x[..., 150:, 200:], x[..., 100, 100] = 0, 0.5, torch.nan
    assert td.estimate_sigma(x).item() == pytest.approx(SIGMA, rel=0.1)


def test_each_image_and_channel_gets_its_own():
    levels = torch.tensor([[0.05, 0.1, 0.2], [0.2, 0.2, 0.04]])
    x = add_noise(photograph(128, 128, 3).expand(2, -1, -1, -1), levels[..., None, None])
    assert_close(td.estimate_sigma(x, per_channel=True), levels, rtol=0.1, atol=0)
    assert_close(td.estimate_sigma(x), levels.square().mean(1).sqrt(), rtol=0.1, atol=0)
    assert_close(td.estimate_sigma(1e-20 * x[1]) * 1e20, td.estimate_sigma(x)[1])


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (0, 3, 9, 9), (2, 1, 30, 30)])
def test_a_flat_image_has_no_noise_and_a_finite_gradient(shape):
    x = torch.full(shape, 0.3, requires_grad=True)
    sigma = td.estimate_sigma(x)
    sigma.sum().backward()
    assert not sigma.any()
    assert x.grad.isfinite().all()
