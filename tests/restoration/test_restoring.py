"""The restoring functions and their commands, beside what a user would otherwise pick."""

import io

import cv2
import dask.array as da
import numpy as np
import pytest
import torch
from click.testing import CliRunner
from image_files import error
from PIL import Image
from samples import photograph
from scipy import fft, ndimage
from skimage.restoration import richardson_lucy

import torchdenoise as td
from torchdenoise.cli import main
from torchdenoise.files import Picture, read_image, write_image
from torchdenoise.noise.estimation.scattered import estimate_scattered_sigma
from torchdenoise.restoration import gaussian_kernel, tiles

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
SCENE = 255 * photograph(80, 96, 3)[0].movedim(0, 2).numpy()
RGB, GREY = SCENE[16:64, 16:80], SCENE[16:64, 16:80, 1]
SHAKE = np.array([[4, 1, 0, 0, 0], [0, 2, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 2, 3]]) / 16
BLURRED = ndimage.convolve(SCENE[..., 1], SHAKE)[16:64, 16:80]
SCRATCH = (np.add(*np.indices(GREY.shape)) % 23 < 2) | (RANDOM.random(GREY.shape) < 0.1)
QUICK = {"method": "dct"}


def as_bytes(values, sigma=0):
    return RANDOM.normal(values, sigma).round().clip(0, 255).astype("u1")


def resized(values, factor, how=Image.Resampling.BICUBIC):
    return np.asarray(Image.fromarray(values).resize([int(n * factor) for n in values.shape[::-1]], how))


def mosaic_of(rgb, pattern):
    colours = np.tile(np.reshape(["RGB".index(letter) for letter in pattern], (2, 2)), (24, 32))
    return np.take_along_axis(rgb, colours[..., None], 2)[..., 0]


def jpeg(values, **options):
    Image.fromarray(as_bytes(values)).save(file := io.BytesIO(), "jpeg", **options)
    return Image.open(file)


def test_deblurring_finds_its_noise_and_does_not_ring_at_the_borders():
    y = as_bytes(BLURRED, 2)
    result, border = td.deblur(y, 7 * SHAKE), np.ones(GREY.shape, bool)
    border[4:-4, 4:-4] = False
    assert error(result, GREY) < 0.5 * error(y, GREY)
    assert error(result[border], GREY[border]) < 0.75 * error(y[border], GREY[border])
    assert error(td.deblur(y, SHAKE[::-1, ::-1], **QUICK), GREY) > error(result, GREY)


@pytest.mark.parametrize("name", ["gain", "sigma"])
@pytest.mark.parametrize("burst", [False, True])
def test_each_channel_is_restored_under_its_own_level(name, burst):
    frames = np.random.default_rng(1).normal(GREY, 5, (2, *GREY.shape)).clip(0, 255).astype("u1")

    def restored(x, axes, level):
        return td.upscale(x, 2, axes=axes, burst=burst, **{name: level}, **QUICK)

    levels = np.array([2.0, 12]).reshape(2, 1, 1, 1)
    together = restored(np.stack([frames, frames]), "CTYX", levels)
    for result, level in zip(together, levels.flat, strict=True):
        assert np.abs(result - restored(frames, "TYX", float(level)).astype(int)).max() <= 1


def test_under_photon_noise_deblurring_beats_richardson_lucy():
    clean = 2 + 300 * (SCENE[..., 1] / 255) ** 5
    y = RANDOM.poisson(ndimage.gaussian_filter(clean, 1.2)).astype("f4")
    told, blind = (td.deblur(y, gaussian_kernel(1.2), **known) for known in ({"gain": 1}, {}))
    peers = (
        richardson_lucy(np.pad(y, 9, "symmetric"), gaussian_kernel(1.2).numpy(), n, False) for n in (1, 3, 9)
    )
    assert max(error(told, clean), error(blind, clean)) < min(
        error(peer[9:-9, 9:-9], clean) for peer in peers
    )
    assert told.mean() == pytest.approx(y.mean(), rel=0.02)


def test_a_dim_image_is_restored_as_well_as_a_bright_one():
    y = as_bytes(BLURRED, 2)
    dim = td.deblur(y.astype("u2") + 3000, SHAKE, 2, **QUICK)
    assert error(dim - 3000.0, GREY) < 1.05 * error(td.deblur(y, SHAKE, 2, **QUICK), GREY)


def test_inpainting_changes_only_what_is_missing_however_that_is_marked():
    y = np.where(SCRATCH, -9999, GREY.astype("f8"))
    result = td.inpaint(y, SCRATCH, 0, **QUICK)
    np.testing.assert_array_equal(result[~SCRATCH], y[~SCRATCH])
    nearest = GREY[
        tuple(ndimage.distance_transform_edt(SCRATCH, return_distances=False, return_indices=True))
    ]
    assert error(result, GREY) < 0.6 * error(nearest, GREY)
    masked = td.inpaint(np.ma.array(y, mask=SCRATCH), sigma=0, **QUICK)
    assert not masked.mask.any()
    for other in (
        masked.data,
        td.inpaint(np.where(SCRATCH, np.nan, y), sigma=0, **QUICK),
        td.inpaint(Picture(y[..., None], no_data=-9999), sigma=0, **QUICK).pixels[..., 0],
        td.inpaint(torch.from_numpy(y), torch.from_numpy(SCRATCH), 0, **QUICK),
    ):
        assert error(np.asarray(other), result) < 0.05


def test_the_noise_of_scattered_pixels_is_found():
    x = torch.linspace(0, 1, 128) + 0.05 * torch.randn(2, 1, 128, 128)
    x[0].masked_fill_(torch.rand(128, 128) < 0.8, torch.nan)
    np.testing.assert_allclose(estimate_scattered_sigma(x), 0.05, rtol=0.1)


def test_a_wide_hole_gets_a_warning():
    with pytest.warns(UserWarning, match="over 32 pixels wide"):
        result = td.inpaint(SCENE, np.pad(np.ones((56, 56)), [(12, 12), (20, 20)]), 0, method="gaussian")
    assert SCENE.min() <= result.min() <= result.max() <= SCENE.max()


@pytest.mark.parametrize("factor", [2, 4])
def test_upscaling_beats_lanczos(factor):
    small = resized(GREY, 1 / factor)
    lanczos = resized(small, factor, Image.Resampling.LANCZOS)
    assert error(td.upscale(small, factor, 0), GREY) < 0.97 * error(lanczos, GREY)


def test_a_burst_beats_its_first_frame_even_if_something_moves():
    shifts = (0, 0), (1, 0), (-4, 3), (3, -1)
    burst = np.stack([resized(np.roll(SCENE[..., 1], shift, (0, 1)), 0.5)[8:32, 8:40] for shift in shifts])
    burst[2, 5:9, 5:9] = 255
    burst = RANDOM.normal(burst, 2)
    one, merged = td.upscale(burst[0], 2, 2), td.upscale(burst, 2, 2, axes="TYX", burst=True)
    assert error(merged, GREY) < 0.9 * error(one, GREY)


@pytest.mark.parametrize("pattern", ["RGGB", "GBRG"])
def test_demosaicking_removes_noise_too(pattern):
    for sigma, given in (0, 0), (10, None):
        y = as_bytes(mosaic_of(RGB, pattern), sigma)
        peer = cv2.cvtColor(y, getattr(cv2, f"COLOR_Bayer{pattern}2RGB_EA"))
        assert error(td.demosaic(y, pattern, given), RGB) < 0.6 * error(peer, RGB)


@pytest.mark.parametrize(("clean", "options"), [(GREY, {}), (RGB[:45, :59], {}), (RGB, {"subsampling": 0})])
def test_deblocking_gains_and_keeps_to_the_files_intervals(clean, options):
    image = jpeg(clean, quality=10, **options)
    result = td.deblock(image)
    assert error(np.asarray(result), clean) < 0.93 * error(np.asarray(image), clean)
    change = np.asarray(result.convert("L"), float) - np.asarray(image.convert("L"))
    coefficients = fft.dctn(change[:40, :56].reshape(5, 8, 7, 8).swapaxes(1, 2), axes=(2, 3), norm="ortho")
    assert (np.abs(coefficients) < np.reshape(image.quantization[0], (8, 8)) / 2).all()


def test_colours_spread_to_the_edges_of_their_shapes():
    disc = np.hypot(*(np.indices((64, 64)) - 30.0)) < 20
    clean = np.where(disc[..., None], [200, 160, 40], [30, 60, 140]).astype("u1")
    grey, known = np.asarray(Image.fromarray(clean).convert("L")), np.zeros((64, 64), bool)
    known[16, 30] = known[3, 60] = True
    assert error(td.colourise(grey, clean * known[..., None], known), clean) < 4


def test_every_kind_of_image_comes_back_as_it_came():
    rgba = np.dstack([as_bytes(RGB[:16, :20]), np.full((16, 20), 77, "u1")])
    expected = td.upscale(rgba, 2, 3, **QUICK)
    assert (expected.shape, expected.dtype, set(expected[..., 3].flat)) == ((32, 40, 4), np.uint8, {77})
    picture = td.upscale(Picture(rgba[..., :3], alpha=rgba[..., 3:], dpi=(72, 72)), 2, 3, **QUICK)
    assert picture.dpi == (144, 144)
    for result in (
        td.upscale(Image.fromarray(rgba), 2, 3, **QUICK),
        td.upscale(torch.from_numpy(rgba).movedim(2, 0), 2, 3, **QUICK).movedim(0, 2),
        td.upscale(da.from_array(rgba, 9), 2, 3, **QUICK).compute(),
        np.dstack([picture.pixels, picture.alpha]),
    ):
        np.testing.assert_array_equal(result, expected)
    batch = torch.rand(2, 1, 12, 14, requires_grad=True)
    colour = td.demosaic(batch, "RGGB", 0.1, **QUICK)
    assert colour.shape == (2, 3, 12, 14)
    assert torch.autograd.grad(colour.sum(), batch)[0].abs().min() > 0


def test_gaps_stay_gaps_and_harm_nothing():
    y = BLURRED.copy()
    y[20, 30] = np.nan
    result = td.deblur(y, SHAKE, 1, **QUICK)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(y))
    assert error(result, GREY) < 1.05 * error(td.deblur(BLURRED, SHAKE, 1, **QUICK), GREY)
    assert td.upscale(np.ma.masked_invalid(y), 2, 1, method="gaussian").mask.sum() == 4


@pytest.mark.parametrize(
    "restore",
    [
        lambda x: td.deblur(x, SHAKE, method="tv"),
        lambda x: td.upscale(x, 2, method="tv"),
        lambda x: td.demosaic(x, "GRBG", method="tv"),
        lambda x: td.inpaint(x, np.tile(SCRATCH[:20], 5), method="tv"),
    ],
    ids=["deblur", "upscale", "demosaic", "inpaint"],
)
def test_tiles_show_no_seam(restore, monkeypatch):
    """With a prior that has no grid of its own, which would move with the tile."""
    x = RANDOM.normal(np.tile(BLURRED[:20], 5), 3)
    whole = restore(x)
    monkeypatch.setattr(tiles, "TILE_VALUES", 1)
    by_column = np.sqrt(np.atleast_3d((restore(x) - whole) ** 2).mean((0, 2)))
    assert 0 < by_column.max() < 0.3  # A tenth of the noise.


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: td.deblur(GREY, [[1, -1]]), "sums to 0"),
        (lambda: td.deblur(GREY, np.ones((49, 3))), "exceeds the image"),
        (lambda: td.deblur(GREY, np.ones(3)), r"shape \(h, w\)"),
        (lambda: td.deblur(Picture(GREY[..., None], bayer="RGGB"), SHAKE), "demosaic it first"),
        (lambda: td.inpaint(RGB, SCRATCH.T), r"mask must have the shape \(48, 64\)"),
        (lambda: td.inpaint(RGB, [1, 0, 1]), "mask must have"),
        (lambda: td.inpaint(GREY, np.ones(GREY.shape, bool)), "no pixel is known"),
        (lambda: td.upscale(GREY, 5), "from 2 to 4"),
        (lambda: td.upscale(GREY, burst=True), "axis of frames"),
        (lambda: td.demosaic(RGB, "RGGB"), "one channel"),
        (lambda: td.demosaic(GREY), "pattern is not known"),
        (lambda: td.deblock(GREY), "quantisation tables"),
        (lambda: td.colourise(GREY, RGB, 0 * GREY), "no colour is known"),
        (lambda: td.colourise(GREY, RGB, SCRATCH[1:]), "mask of its size"),
    ],
)
def test_what_cannot_be_done_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_each_command_gives_what_its_function_does_and_keeps_depth_and_metadata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, hints = (16 * GREY[:24, :32]).astype("u2"), as_bytes(RGB[:24, :32])
    known, xmp = SCRATCH[:24, :32], b"<x:xmpmeta xmlns:x='adobe:ns:meta/'/>"
    write_image("in.png", Picture(x[..., None], xmp=xmp))
    for name, values in {
        "k.npy": SHAKE[..., None],
        "mask.png": as_bytes(255 * known),
        "hints.png": hints,
    }.items():
        write_image(name, values)
    Image.fromarray(hints).save("in.jpg", quality=20, xmp=xmp)
    for line, expected in {
        "deblur in.png --kernel k.npy -m dct": td.deblur(x, SHAKE, **QUICK),
        "deblur in.png --gaussian 1 --gain 2 -m dct": td.deblur(x, gaussian_kernel(1), gain=2, **QUICK),
        "inpaint in.png --mask mask.png -s 0 -m dct": td.inpaint(x, known, 0, **QUICK),
        "upscale in.png --factor 3 -m dct": td.upscale(x, 3, **QUICK),
        "demosaic in.png --bayer BGGR -m dct": td.demosaic(x, "BGGR", **QUICK),
        "deblock in.jpg -m dct": td.deblock(Image.open("in.jpg"), **QUICK),
        "colourise in.png --colours hints.png --known mask.png": td.colourise(x, hints, known),
    }.items():
        done = CliRunner().invoke(main, f"{line} -o out.png --overwrite --device cpu", catch_exceptions=False)
        assert (done.exit_code, done.stderr) == (0, "")
        result = read_image("out.png")
        np.testing.assert_array_equal(result.pixels, np.atleast_3d(expected), strict=True)
        assert result.xmp == xmp
