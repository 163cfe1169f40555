"""The blind path. The contract's tests give a sigma, which skips it."""

import pytest
import torch
from blind_samples import drawing, spots, through_jpeg
from gradients import check_gradients
from samples import SIGMA, noisy_photograph, photograph, psnr
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchdenoise as td
from torchdenoise.core.options import PRESETS
from torchdenoise.methods.blind import correction, noise_clinic
from torchdenoise.noise import CorrelatedNoise, PoissonGaussianNoise, VarianceStabilised
from torchdenoise.patches import chunking

clinic = td.NoiseClinic()


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not operation.is_view
        return operation(*args, **kwargs or {})


def grainy(channels=3, dtype=torch.float32, size=(75, 77)):
    return CorrelatedNoise(0.06, 0.7)(photograph(*size, channels, dtype), torch.Generator().manual_seed(0))


def with_shared_grain(clean):
    return clean + 0.05 * torch.randn(clean.shape[-2:], generator=torch.Generator().manual_seed(0))


def rms(difference):
    return float(difference.square().mean().sqrt())


def test_removes_camera_noise_that_a_white_model_misses():
    clean = photograph(256, 320, 3)[0]
    noisy = through_jpeg(CorrelatedNoise(0.04, 0.8)(PoissonGaussianNoise(0.001)(clean)), 85)
    assert psnr(clinic(noisy), clean) > psnr(td.NLBayes()(noisy), clean) + 2


@pytest.mark.parametrize("shape", [(256, 320, 1), (160, 200, 3)], ids=str)
def test_is_close_to_nl_bayes_on_white_noise(shape):
    clean, noisy = photograph(*shape), noisy_photograph(*shape)
    assert psnr(clinic(noisy), clean) > psnr(td.NLBayes(SIGMA)(noisy), clean) - 0.4


@pytest.mark.parametrize("photons", [1, 5, 100])
def test_photon_noise_is_removed_as_if_the_sensor_were_known_and_the_light_stays(photons):
    light = photons * (spots() + 0.05) / (spots() + 0.05).mean()
    counts = torch.poisson(light)
    result, told = clinic(counts), VarianceStabilised(td.NLBayes(), 1, 0, 0)(counts)
    assert rms(result - light) < 1.15 * rms(told - light)
    assert float(result.mean() / counts.mean()) == pytest.approx(1, abs=1e-3)


def test_a_render_under_a_clear_sky_is_denoised():
    clean = torch.linspace(0.3, 0.6, 128).expand(128, 128) * torch.tensor([1.0, 0.8, 0.6]).view(3, 1, 1)
    luck = (torch.rand(4, 1, 128, 128) < 0.8).float().mean(0) ** (1 / 2.2)
    noisy = clean * luck / luck.mean()
    clean[:, :48] = noisy[:, :48] = torch.linspace(0.1, 0.6, 48)[:, None] + 0.001 * torch.randn(3, 48, 128)
    assert psnr(clinic(noisy), clean) > psnr(noisy, clean) + 6
    assert psnr(td.NoiseClinic(strength=2)(noisy), clean) > psnr(noisy, clean) + 6


@pytest.mark.parametrize("preset", PRESETS)
def test_grain_that_the_colours_share_is_removed_nearly_as_if_known(preset):
    clean = photograph(128, 160, 3)[0]
    noisy = with_shared_grain(clean)
    told = td.NLBayes(0.05)(noisy[:, None])[:, 0]
    assert rms(td.NoiseClinic(preset=preset)(noisy) - clean) < 1.15 * rms(told - clean)


@pytest.mark.parametrize("preset", PRESETS)
def test_noise_that_varies_with_position_is_mapped_and_removed(preset):
    clean, sigma = photograph(128, 160), torch.where(torch.arange(160) < 112, 0.03, 0.08)
    noisy = clean + sigma * torch.randn_like(clean)
    layer = td.NoiseClinic(preset=preset)
    assert rms(layer(noisy) - clean) < 1.15 * rms(td.NLBayes()(noisy, sigma.expand_as(noisy)) - clean)
    assert (layer.sigma_map(noisy) / sigma).log().abs().median() < 0.2


@pytest.mark.parametrize("preset", PRESETS)
def test_faint_stars_keep_their_light(preset):
    rows = (torch.arange(192.0) % 24 - 11.7).square()
    squared_distances = rows[:, None] + rows
    noisy, inside = 5 * (-squared_distances / 3.25).exp() + torch.randn(192, 192), squared_distances < 20
    assert td.NoiseClinic(preset=preset)(noisy)[inside].sum() > 0.9 * noisy[inside].sum()


def test_the_correctors_tiles_leave_no_seams(monkeypatch):
    x = grainy(1, size=(40, 300))
    whole = clinic(x), clinic.sigma_map(x)
    monkeypatch.setattr(correction, "_TILE_AREA", 48 * 112)
    assert rms(clinic(x) - whole[0]) < 1e-4
    assert rms(clinic.sigma_map(x) - whole[1]) < 1e-3


def test_quiet_borders_do_not_hide_the_noise():
    clean, noisy = photograph(128, 128), noisy_photograph(128, 128)
    framed = 0.05 + 0.002 * torch.randn(1, 1, 192, 160)
    framed[..., 32:-32, 16:-16] = noisy
    assert psnr(clinic(framed)[..., 32:-32, 16:-16], clean) > psnr(clinic(noisy), clean) - 0.5


def test_clipped_noise_on_text_is_found():
    noisy = (drawing() + 0.08 * torch.randn(3, 160, 200)).clamp(0, 1)
    assert psnr(clinic(noisy), drawing()) > psnr(td.NLBayes(0.08)(noisy), drawing()) - 1.5


unguarded = pytest.mark.xfail(reason="the network alone has no filter to fall back on", strict=True)


@pytest.mark.parametrize("preset", [pytest.param("fast", marks=unguarded), "default", "best"])
@pytest.mark.parametrize("period", [2.5, 4])
def test_striped_cloth_is_not_taken_for_noise(preset, period):
    rows, columns = torch.arange(128.0)[:, None], torch.arange(160.0)
    stripes = torch.sin(2 * torch.pi / period * (0.9 * columns + 0.4 * rows + 4 * torch.sin(rows / 20)))
    clean = photograph(128, 160) + 0.15 * stripes * (columns > 90)
    noisy = clean + SIGMA * torch.randn_like(clean)
    assert rms(td.NoiseClinic(preset=preset)(noisy) - clean) < 1.15 * rms(td.NLBayes(SIGMA)(noisy) - clean)


def test_texture_is_not_noise():
    clean = photograph(160, 200, 3)
    assert psnr(clinic(clean), clean) > 60


@pytest.mark.parametrize("image", [drawing(), torch.zeros(3, 50, 50), torch.full((64, 64), 7.0)])
def test_synthetic_images_come_back_as_they_are(image):
    assert torch.equal(clinic(image), image)


def test_a_compressed_drawing_comes_no_further_from_the_original():
    compressed = through_jpeg(drawing(), 80)
    assert rms(clinic(compressed) - compressed) < 1 / 255
    assert psnr(clinic(compressed), drawing()) > psnr(compressed, drawing()) - 0.05


def test_tiny_drawings_are_left_alone_and_tiny_photographs_are_not():
    crops = [drawing()[:, top : top + 16, left : left + 16] for top in (0, 30, 112) for left in (5, 25, 60)]
    assert max(rms(clinic(crop) - crop) for crop in crops) < 2 / 255
    clean, noisy = photograph(24, 24, 3), noisy_photograph(24, 24, 3)
    assert psnr(clinic(noisy), clean) > psnr(noisy, clean) + 3


def scores_of_presets(channels):
    clean = photograph(128, 160, channels)
    noisy = CorrelatedNoise(0.03, 0.6)(PoissonGaussianNoise(0.01)(clean))
    return [psnr(td.NoiseClinic(preset=preset)(noisy), clean) for preset in PRESETS]


@pytest.mark.parametrize("channels", [1, 3])
def test_best_is_best(channels):
    *others, best = scores_of_presets(channels)
    assert max(others) < best


behind = pytest.mark.xfail(reason="in colour texture, the network alone is 0.5 dB behind", strict=True)


@pytest.mark.parametrize("channels", [1, pytest.param(3, marks=behind)])
def test_fast_is_close_to_the_default(channels):
    fast, default, _ = scores_of_presets(channels)
    assert default - 0.4 < fast


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("value", [1e5, -1e12, 3e38])
def test_a_huge_pixel_leaves_the_rest_as_good(preset, value):
    clean, x, layer = photograph(96, 96), noisy_photograph(96, 96), td.NoiseClinic(preset=preset)
    expected, x[..., 5, 5] = layer(x), value
    result = layer(x)
    assert result.isfinite().all()
    assert rms((result - clean)[..., 48:, 48:]) < 1.05 * rms((expected - clean)[..., 48:, 48:])


def test_with_a_sigma_it_is_nl_bayes():
    x = noisy_photograph(32, 32, 3)
    assert_close(td.NoiseClinic(SIGMA, strength=2)(x), td.NLBayes(SIGMA)(x, 2 * SIGMA), atol=1e-3, rtol=0)


@pytest.mark.parametrize("preset", PRESETS)
def test_strength_sets_how_much_is_removed(preset):
    x, strengths = grainy(1), (1e-4, 0.5, 0.8, 1, 2, 1e4)
    removed = [rms(td.NoiseClinic(preset=preset, strength=strength)(x) - x) for strength in strengths]
    assert removed == sorted(set(removed))
    assert removed[0] < 1e-4


@pytest.mark.parametrize(
    "shape", [(1, 1), (3, 1, 2000), (3, 7, 5), (8, 300), (2, 2, 41, 45), (5, 9, 9)], ids=str
)
def test_any_shape(shape):
    x = torch.rand(shape)
    result = clinic(x)
    assert result.shape == x.shape
    assert result.isfinite().all()
    assert x.numel() == 1 or result.var() < x.var()


@pytest.mark.parametrize(("scale", "offset"), [(65535.0, -20000.0), (1e-20, 3e-20), (1e20, 0.0)])
def test_commutes_with_scale_and_offset(scale, offset):
    x = grainy()
    assert rms((clinic(scale * x + offset) - offset) / scale - clinic(x)) < 1e-3


def test_a_hot_pixel_and_a_nan_do_not_disturb_the_rest():
    x = grainy(1)
    marred = x.clone()
    marred[..., 5, 5], marred[..., 9, 9] = 1e3, torch.nan
    result = clinic(marred)
    assert torch.equal(result.isnan(), marred.isnan())
    assert rms((result - clinic(x))[..., 50:, 50:]) < 0.005


def test_images_in_a_batch_are_independent():
    x = torch.cat([grainy(), 5 * noisy_photograph(75, 77, 3)])
    assert torch.equal(clinic(x), torch.stack([clinic(image) for image in x]))


@pytest.mark.parametrize(("channels", "preset"), [(1, "best"), (3, "default")])
def test_one_pass_over_a_batch_as_on_a_gpu_treats_each_image_as_if_alone(monkeypatch, channels, preset):
    noisy = grainy(channels, size=(40, 44))
    x = torch.cat([noisy, 5 * noisy_photograph(40, 44, channels) - 2, 0 * noisy, noisy.flip(2).square()])
    x[3, :, 5, 5] = 1e20
    layer = td.NoiseClinic(preset=preset)
    alone = layer(x)
    monkeypatch.setattr(chunking, "_CPU_ELEMENTS", 7500)  # The finest scale's regions split the batch.
    for found, expected, noise in zip(layer._treat(x), alone, (0.06, 0.5, 0, 0.06), strict=True):
        assert rms(found - expected) <= 0.005 * noise


def test_a_batch_takes_no_more_launches_than_one_image():
    layer = td.NoiseClinic().to("meta")

    def launches(batch):
        with td.use_backend("triton"), torch.no_grad(), Launches() as counter:
            layer(torch.empty(batch, 3, 64, 64, device="meta"))
        return counter.count

    assert launches(8) < 1.05 * launches(1)


def test_only_a_finished_jpeg_is_given_more_margin(monkeypatch):
    clean = photograph(128, 160, 3)[0]
    raw = CorrelatedNoise(0.02, 0.8)(clean, torch.Generator().manual_seed(0))
    x = torch.stack([through_jpeg(raw, 85), noisy_photograph(128, 160, 3)[0], with_shared_grain(clean)])
    finished, *others = clinic(x) - x
    monkeypatch.setattr(noise_clinic, "allowing_for_processing", lambda plan, processed: plan)
    plain_finished, *plain_others = clinic(x) - x
    assert rms(finished) > 1.05 * rms(plain_finished)
    assert all(map(torch.equal, others, plain_others))


def test_regions_leave_no_seams(monkeypatch):
    x = grainy()
    whole = clinic(x)
    monkeypatch.setattr(chunking, "_CPU_ELEMENTS", 4000)
    assert rms(clinic(x) - whole) < 1e-4


def test_both_paths_agree():
    x = grainy(size=(48, 48))
    with td.use_backend("numba") as ran:
        compiled = clinic(x)
    with td.use_backend("torch"):
        assert rms(clinic(x) - compiled) < 6e-4
    assert ran["bayes_filter"] == "numba"


def test_gradcheck_through_the_estimate():
    check_gradients(clinic, grainy(1, torch.float64, (48, 48)), eps=1e-7)


@pytest.mark.parametrize("preset", ["fast", "default"])
def test_gradients_are_finite_on_flat_clipped_and_colourless_images(preset):
    x = grainy()
    x = torch.cat([0 * x, (3 * x - 1).clamp(0, 1), x[:, :1].expand_as(x)]).requires_grad_()
    layer = td.NoiseClinic(preset=preset, learnable=True)
    layer(x).backward(torch.randn_like(x))
    assert x.grad.isfinite().all()
    assert 0 < layer.log_strength.grad.abs() < torch.inf


def test_the_networks_are_constants_and_not_state():
    assert list(clinic.state_dict()) == ["log_strength", "white.log_beta1", "white.log_beta2"]
    assert not list(clinic.parameters())


def test_compiles_into_one_graph():
    x, layer = grainy(1, size=(40, 44)), td.NoiseClinic(preset="best")
    assert rms(torch.compile(layer, fullgraph=True, backend="eager")(x) - layer(x)) < 1e-4
