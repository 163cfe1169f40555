import torch
from samples import SIGMA, add_noise, psnr

import torchdenoise as td
from torchdenoise.patches.scales import at_two_scales, halved


def test_halving_takes_the_means_of_what_there_is_in_images_and_stacks():
    x = torch.rand(2, 3, 4, 5, 7)
    torch.testing.assert_close(halved(x)[..., 1, 2], x[..., 2:4, 4:6].mean((-2, -1)))
    torch.testing.assert_close(halved(x)[..., 2, 3], x[..., 4, 6])
    torch.testing.assert_close(halved(x)[:, :, 1], halved(x[:, :, 1]))
    torch.testing.assert_close(halved(x[..., :4, :6]), halved(x)[..., :2, :3])


def test_a_second_scale_cleans_a_flat_area_and_spares_a_texture():
    flat, stripes = torch.full((1, 1, 63, 64), 0.5), (torch.arange(64) // 4 % 2).float().expand(1, 1, 63, 64)
    layer, sigma = td.NLMeans(window=7), torch.full((1, 1, 1, 1), SIGMA)
    for clean, gain in (flat, 2), (stripes, -0.1):
        noisy = add_noise(clean)
        assert psnr(at_two_scales(layer, noisy, sigma), clean) > psnr(layer(noisy, sigma), clean) + gain
