"""Camera raw through LibRaw. A Bayer mosaic is read as it is, and developed when it is written or shown."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rawpy

from torchdenoise.core.options import PATTERNS
from torchdenoise.files import exif
from torchdenoise.files.codecs import pillow, tiff_exif
from torchdenoise.files.formats import FORMATS, Format
from torchdenoise.files.inventory import Inventory
from torchdenoise.files.picture import Picture
from torchdenoise.files.values import Array, converted

# No setting depends on the pixels, so noise changes no brightness and the frames of a series stay alike.
_DEVELOPMENT: dict[str, Any] = {
    "use_camera_wb": True,
    "no_auto_bright": True,
    "adjust_maximum_thr": 0.0,
    "output_color": rawpy.ColorSpace.sRGB,
    "gamma": (2.4, 12.92),
    "output_bps": 16,
}
_LOST = ("the mosaic, now developed to sRGB, with its previews and calibration",)


def read(path: Path, format: Format, check_size: Callable[[int], None]) -> Picture:
    data = path.read_bytes()
    with rawpy.RawPy() as raw:
        try:
            raw.open_buffer(io.BytesIO(data))
            check_size(raw.sizes.raw_height * raw.sizes.raw_width)
            raw.unpack()
        except rawpy.LibRawError as error:
            raise ValueError("it is truncated or damaged, or LibRaw does not know its camera") from error
        found: dict[str, Any] = {"exif": _camera_data(path, data, raw), "inventory": Inventory(lost=_LOST)}
        if not (pattern := _pattern(raw)):
            return Picture(np.atleast_3d(raw.postprocess(**_DEVELOPMENT)), white=65535, **found)
        return Picture(
            raw.raw_image_visible[..., None].copy(),
            bayer=pattern,
            black=float(np.mean(raw.black_level_per_channel)),
            white=int(raw.white_level),
            _native={"develop": partial(_develop, data)},
            **found,
        )


def _develop(data: bytes, picture: Picture) -> Picture:
    """Upright, in 16 bits of sRGB, by the camera's white balance."""
    if picture.pixels.shape[-1] != 1:  # It has been demosaicked otherwise.
        return replace(picture, bayer=None, _native={})
    with rawpy.imread(io.BytesIO(data)) as raw:
        mosaic: Array = raw.raw_image_visible
        if mosaic.shape != picture.pixels.shape[:-1]:
            raise ValueError(f"a raw mosaic can be developed only at its own size, {mosaic.shape}")
        mosaic[...] = converted(picture.pixels[..., 0], np.uint16)
        pixels = raw.postprocess(**_DEVELOPMENT)
    pixels = pixels if picture.pixels.dtype.kind != "f" else pixels.astype(picture.pixels.dtype)
    return replace(picture, pixels=pixels, bayer=None, black=None, white=65535, _native={})


def _pattern(raw: Any) -> str | None:
    if raw.raw_type != rawpy.RawType.Flat or raw.raw_pattern is None or raw.raw_pattern.shape != (2, 2):
        return None
    pattern = "".join(chr(raw.color_desc[index]) for index in raw.raw_colors_visible[:2, :2].flat)
    return pattern if pattern in PATTERNS else None


def _camera_data(path: Path, data: bytes, raw: Any) -> bytes | None:
    """From the file's own directories, from Canon's boxes, or else from its preview."""
    if data.startswith((b"II", b"MM")):
        return tiff_exif.read(path)
    if data[4:12] == b"ftypcrx ":
        main, camera, place = (
            exif.parse(data[: 1 << 20].partition(box)[2], None) for box in (b"CMT1", b"CMT2", b"CMT4")
        )
        tags = {code: tag for code, tag in main.items() if code in tiff_exif.CODES}
        tags |= {code: found for code, found in ((exif.CAMERA, camera), (exif.GPS, place)) if found}
        return exif.as_block(tags) if tags else None
    try:
        preview = pillow.open_header(io.BytesIO(raw.extract_thumb().data), FORMATS["jpeg"])
    except (rawpy.LibRawError, SyntaxError):
        return None
    return exif.with_orientation(pillow.metadata(preview)["exif"], 1)
