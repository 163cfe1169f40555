"""Damaged input, and output that does not fit."""

import errno

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from image_files import SRGB, alpha, opened, pixels, png_bytes
from PIL import Image

from torchdenoise.files import Picture, find_images, read_image, write_image


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".gif", ".ppm", ".npy"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
@pytest.mark.filterwarnings("ignore")
def test_a_truncated_file_is_named_in_one_line(tmp_path, suffix, kept):
    path = tmp_path / f"cut{suffix}"
    write_image(path, pixels())
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"\A.*cut{suffix}: .*(empty|cannot read).*\Z"):
        read_image(path)


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"compression": "zlib", "metadata": None}, {"ome": True}]
)
@pytest.mark.filterwarnings("ignore")
def test_a_truncated_stack_is_not_read_as_a_shorter_one(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.stack([pixels(channels=1)] * 6), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="cannot read"):
        read_image(path)


def test_what_would_be_misread_is_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.full((2, 2), None))
    np.save(tmp_path / "complex.npy", np.zeros((2, 2), complex))
    (tmp_path / "deep.ppm").write_bytes(b"P6 1 1 65535\n" + bytes(6))
    with tifffile.TiffWriter(tmp_path / "sizes.tif") as tiff:
        tiff.write(pixels())
        tiff.write(pixels()[:9])
    causes = {"objects.npy": "objects", "complex.npy": "complex", "deep.ppm": "8 bits", "sizes.tif": "differ"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"cannot read.*{cause}"):
            read_image(tmp_path / name)


def test_the_pixel_limit_is_checked_on_the_header(tmp_path):
    (tmp_path / "huge.png").write_bytes(png_bytes(20_000, 20_000, 8, 0, []))
    with pytest.raises(ValueError, match="400,000,000 pixels are past the limit of 250,000,000"):
        read_image(tmp_path / "huge.png")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
def test_the_pixel_limit_is_ours_and_not_pillows(tmp_path, monkeypatch, suffix):
    write_image(tmp_path / f"a{suffix}", pixels())
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(tmp_path / f"a{suffix}", max_pixels=30 * 41).pixels.shape == (30, 41, 3)
    with pytest.raises(ValueError, match="past the limit"):
        read_image(tmp_path / f"a{suffix}", max_pixels=30 * 41 - 1)


def test_floats_are_rounded_and_clipped(tmp_path):
    write_image(
        tmp_path / "a.png", torch.tensor([[[-0.2, 0.499 / 255, 0.501 / 255, 1.2]]], requires_grad=True)
    )
    assert np.array(opened(tmp_path / "a.png")).tolist() == [[0, 0, 1, 255]]


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "u8"])
def test_new_values_never_wrap(dtype):
    stored = Picture(np.zeros((1, 3, 1), dtype)).with_pixels(np.array([[[-1e30], [6.6], [1e30]]])).pixels
    low, middle, high = stored.ravel().tolist()
    assert (stored.dtype, low, middle) == (dtype, np.iinfo(dtype).min, 7)
    assert high == pytest.approx(np.iinfo(dtype).max, rel=1e-15)


@pytest.mark.parametrize(
    ("image", "suffix", "loss", "expected"),
    [
        (np.uint16([[0, 257, 65535]]), ".bmp", "uint16.*8 bits", [[0, 1, 255]]),
        (np.uint16([[0, 4095]]), ".bmp", r"0\.\.4095", [[0, 255]]),
        (np.int16([[-5, 1000]]), ".png", "1 values outside", [[0, 1000]]),
        (np.float32([[np.nan, 7e4, 300.6]]), ".png", "clipped; 1 NaN", [[0, 65535, 301]]),
        (Picture(np.float32([[[0], [1]]])), ".png", "float32.*16 bits", [[0, 65535]]),
        (np.dstack([pixels(), alpha()]), ".bmp", "alpha", pixels()),
        (Picture(pixels(), icc_profile=SRGB), ".bmp", "ICC profile", pixels()),
    ],
)
def test_a_loss_is_stated(tmp_path, image, suffix, loss, expected):
    with pytest.warns(UserWarning, match=f"lost.*{loss}"):
        write_image(tmp_path / f"a{suffix}", image)
    np.testing.assert_array_equal(opened(tmp_path / f"a{suffix}"), expected)


@pytest.mark.parametrize(
    ("image", "name", "cause"),
    [
        (np.zeros((3, 8, 8, 1), np.uint8), "a.jpg", "3 frames"),
        (np.zeros((8, 8, 5), np.uint8), "a.png", "5 channels"),
        (np.zeros((1, 17_000), np.uint8), "a.webp", "17000×1"),
        (pixels(), "a.xyz", "must end in"),
    ],
)
def test_a_format_that_cannot_hold_the_image_writes_nothing(tmp_path, image, name, cause):
    with pytest.raises(ValueError, match=cause):
        write_image(tmp_path / name, image)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels()))
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"a\.png: cannot write it: No space"):
        write_image(tmp_path / "a.png", pixels(seed=1))
    assert list(tmp_path.iterdir()) == [tmp_path / "a.png"]
    np.testing.assert_array_equal(opened(tmp_path / "a.png"), pixels())


def test_finding_images(tmp_path):
    (tmp_path / "sub.png").mkdir()
    for name in ("b.JPG", "a.png", "notes.txt", "._a.png", "sub.png/c.tif"):
        (tmp_path / name).touch()
    (tmp_path / "sub.png" / "loop").symlink_to(tmp_path)
    assert [path.name for path in find_images(tmp_path)] == ["a.png", "b.JPG"]
    assert [path.name for path in find_images(tmp_path, recursive=True)] == ["a.png", "b.JPG", "c.tif"]
    with pytest.raises(FileNotFoundError, match="missing"):
        find_images(tmp_path / "missing")
