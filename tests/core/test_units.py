"""The quick methods skip the scaling to noise units where float32 does not need it."""

import pytest
import torch
from samples import SIGMA, noisy_photograph
from torch.testing import assert_close

import torchdenoise as td

each_quick_method = pytest.mark.parametrize("name", ["bilateral", "yaroslavsky", "tv", "dct", "wavelet"])


@each_quick_method
@pytest.mark.parametrize(("offset", "sigma"), [(1e6, SIGMA), (torch.nan, SIGMA), (0, 0), (0, 1e-9), (0, 1e9)])
def test_no_bit_depends_on_whether_another_image_needs_scaling(name, offset, sigma):
    layer, x = td.create(name, SIGMA), noisy_photograph(30, 31, 3)
    assert torch.equal(layer(torch.cat([x, x + offset]), torch.tensor([SIGMA, sigma]))[:1], layer(x))


@each_quick_method
@pytest.mark.parametrize("scale", [2.0**-13, 2.0**-9, 2.0**20, 2.0**24])
@pytest.mark.parametrize("offset", [0, 23, -24, 400])
def test_float32_is_accurate_on_both_sides_of_the_limits(name, scale, offset):
    layer = td.create(
        name, SIGMA, **{"dct": {"mode": "empirical"}, "wavelet": {"mode": "soft"}}.get(name, {})
    )
    x = scale * (noisy_photograph(30, 31) + offset)
    rounding = torch.finfo(torch.float32).eps * x.abs().max()
    assert (layer(x, scale * SIGMA) - layer(x.double(), scale * SIGMA)).abs().max() < 10 * rounding


def test_a_subclass_that_overrides_the_method_gets_noise_units():
    class Watched(td.TotalVariation):
        def _denoise(self, x, sigma):
            self.seen = x.mean(), sigma.max()
            return super()._denoise(x, sigma)

    layer = Watched(SIGMA)
    layer(noisy_photograph(16, 16))
    assert_close(layer.seen, (torch.tensor(0.0), torch.tensor(1.0)))
