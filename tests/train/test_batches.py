"""What a step of training is given, and how it is judged."""

import pytest
import torch

import torchdenoise as td
from torchdenoise.methods.mlp.inputs import normalise
from torchdenoise.methods.mlp.network import window
from torchdenoise.methods.mlp.views import Views
from torchdenoise.train import MLPConfig
from torchdenoise.train.loss import scene_losses
from torchdenoise.train.sampler import PatchSampler, Scene, seeded
from torchdenoise.train.subjects import draw_level


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_a_batch_holds_every_position_with_all_its_views_aligned(backend):
    config = MLPConfig(input_size=10, output_size=6, surround=6, guide_size=8)
    noisy, target, pilot = torch.rand(3, 1, 3, 30, 29).unbind()
    scene = Scene(noisy, target, 0.5 + torch.rand(1, 1, 30, 29), pilot)
    sampler = PatchSampler(config, lambda _: scene, 6000, renewal=0)
    sampler._slots = 2
    batch = sampler.draw(1)
    corners = batch.places.flatten(0, 1)[:, 1:3]
    assert len(corners.unique(dim=0)) > 0.99 * (30 + 4 - 5) * (29 + 4 - 5)

    def around(image, side):
        padded = torch.nn.functional.pad(image, [2 + (side - 6) // 2] * 4, mode="reflect")
        return torch.cat([padded[..., r : r + side, c : c + side] for r, c in corners[:40].tolist()])

    surround = torch.nn.functional.avg_pool2d(around(noisy, 24), 4)
    views = Views(around(noisy, 10), around(scene.sigma, 10), surround, around(pilot, 8))
    batch = batch.part(slice(5))
    with td.use_backend(backend):
        inputs = batch.inputs(torch.device("cpu"), torch.float32)
    torch.testing.assert_close(inputs, normalise(config, views))
    torch.testing.assert_close(batch.noise(), around((noisy - target) / scene.sigma, 6))


def test_three_levels_give_a_triangle_in_the_logarithm():
    generator = seeded(0)
    drawn = torch.tensor([draw_level((1, 8, 16), generator) for _ in range(4000)]).log2()
    expected = torch.tensor([1 / 12, 3 / 12, 5 / 12, 3 / 12])
    torch.testing.assert_close(drawn.histc(4, 0, 4) / 4000, expected, atol=0.02, rtol=0)


def mosaics(side):
    config = MLPConfig(input_size=10, output_size=6, surround=6)
    scene = Scene(*torch.rand(2, 1, 3, side, side).unbind(), torch.full((1, 1, 1, 1), 0.5))
    return PatchSampler(config, lambda _: scene, 32, renewal=0, mosaic=4).draw(1)


@pytest.mark.parametrize("side", [5, 30])
def test_both_backends_cut_a_mosaic_alike_even_from_a_smaller_scene(side):
    batch, cut = mosaics(side), []
    for backend in ("torch", "numba"):
        with td.use_backend(backend):
            cut.append(batch.inputs(torch.device("cpu"), torch.float32))
    torch.testing.assert_close(*cut)


def test_a_mosaics_loss_is_the_error_of_its_average():
    batch, weights = mosaics(30), window(6, 0.25, torch.ones(()))
    estimates = torch.randn(2, 16, 3, 6, 6)
    losses = scene_losses(estimates.flatten(0, 1), batch, 0.01)
    for loss, patches, places in zip(losses, estimates, batch.places.tolist(), strict=True):
        truth = batch.noise_planes[places[0][0]]
        sums, totals = torch.zeros_like(truth), torch.zeros_like(truth)
        for patch, (_, row, column, transposed) in zip(patches, places, strict=True):
            sums[:, row : row + 6, column : column + 6] += weights * (patch.mT if transposed else patch)
            totals[:, row : row + 6, column : column + 6] += weights
        squares = (totals * (sums / totals - truth) ** 2)[totals > 0]
        torch.testing.assert_close(loss, (squares.sum() / totals.sum() + 0.01).sqrt())
