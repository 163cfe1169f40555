"""FITS. Science images become pictures; tables, masks and error planes are written again byte for byte."""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdenoise.core.options import PATTERNS
from torchdenoise.files.codecs.fits_units import Unit, empty_primary, read_units
from torchdenoise.files.codecs.scaling import Scaling, unzipping, zipping
from torchdenoise.files.formats import Format
from torchdenoise.files.inventory import Inventory, phrases
from torchdenoise.files.picture import Picture, history_lines
from torchdenoise.files.values import Array

_SCIENCE = re.compile(r"(SCI|SCIENCE|IMAGE|DATA|FLUX)[-_. ]?\d*|.*[-_.](SCI|DATA)")
# Whole words of a name. One that only holds such a word, as SEGMENT does, tells nothing.
_AUXILIARY = re.compile(
    r"(?<![A-Z])(ERR(ORS?)?|UNC(ERT(AINTY)?)?|I?VAR(IANCE)?|SIG(MA)?|RMS|STD(DEV)?|STAT|NOISE|DQ|MASK|MSK|FLAGS?"
    r"|QUAL(ITY)?|BPM|BAD(PIX)?|WHT|WEIGHTS?|WGT|CONF|CTX|CON|COV(ERAGE)?|EXP(OSURE|TIME|MAP)?|SAMP|TIME|AREA"
    r"|WAVE(LENGTH)?|SEG(MAP|MENTATION)?|PSF|D2IMARR|WCS(DVARR)?|BKG|BACKGROUND|FLAT|DARK|BIAS)(?![A-Z])"
)
# FITS has unsigned bytes and signed words. The other integers are those with their highest bit turned over.
_OFFSETS = {"int8": -(2**7), "uint16": 2**15, "uint32": 2**31, "uint64": 2**63}


def read(path: Path, format: Format, check_size: Callable[[int], None]) -> Picture:
    with unzipping(path) as file:
        units = list(read_units(file, check_size))
    chosen, doubtful = _science(units)
    check_size(sum(math.prod(units[index].image_shape) for index in chosen))
    if not units[-1].cards:
        warnings.warn(
            f"{path}: it ends in bytes that are no extension; they are left as they are", stacklevel=3
        )
    if any(units[index].fails_its_checksum for index in chosen):
        warnings.warn(f"{path}: its data do not match their checksum, and may be damaged", stacklevel=3)

    first, *others = (_picture(units[index], index) for index in chosen)
    rest = [replace(unit, data=b"") if index in chosen else unit for index, unit in enumerate(units)]
    has_more = len(units) - 1 > len(chosen) - (0 in chosen)
    inventory = Inventory(
        phrases({"the FITS header": True, "its tables, masks and error planes": has_more}),
        noisy=tuple(_name(units[index]) or f"extension {index}" for index in doubtful),
    )
    return replace(first, others=tuple(others), inventory=inventory, _native={**first._native, "units": rest})


def write(path: Path, picture: Picture, format: Format, name: Path) -> None:
    units = picture._native.get("units") or [_new_unit(picture)]
    pictures = {image._native.get("index", 0): image for image in (picture, *picture.others)}
    history = history_lines(picture)
    with zipping(path, name) as file:
        for index, unit in enumerate(units):
            if index in pictures:
                tiled = unit.is_tiled or name.suffix.lower() == ".fz"
                unit = _on_new_grid(unit, picture) if "enlarged" in picture._native else unit
                unit = _filled(unit, pictures[index], tiled)
                if tiled and index == 0:
                    file.write(empty_primary().to_bytes())
            elif unit.image_shape and not unit.data:
                raise ValueError(f"the image of extension {index} is missing from the picture's `others`")
            if index in pictures or (index == 0 and history):
                for line in history:
                    unit = unit.with_history(line)
                unit = unit.with_checksums()
            file.write(unit.to_bytes())


def _science(units: list[Unit]) -> tuple[list[int], list[int]]:
    """The units that hold science images, and those of which neither that nor the opposite can be told."""
    images = {index: _name(unit) for index, unit in enumerate(units) if unit.image_shape}
    if not images:
        raise ValueError("it holds no image, only tables or spectra")
    names = {
        index: name
        for index, name in images.items()
        if not _AUXILIARY.search(f"{name} {units[index].get('HDUCLAS2', '')}".strip())
    }
    chosen = [index for index, name in names.items() if index == 0 or _SCIENCE.fullmatch(name)]
    chosen = chosen or [next(iter(names or images))]
    # The detectors of a mosaic share a name, or are numbered.
    lead = images[chosen[0]]
    alike = [
        i for i, name in names.items() if lead and name and (name == lead or (name[-1] + lead[-1]).isdigit())
    ]
    chosen = sorted({*chosen, *alike})
    # SEG1, SEG2 and so on may be a sensor's segments, if nothing else is left.
    return chosen, [index for index in names or images if index not in chosen]


def _name(unit: Unit) -> str:
    return str(unit.get("EXTNAME", "")).strip().upper()


def _picture(unit: Unit, index: int) -> Picture:
    values = unit.stored()
    scaling = Scaling(values.dtype, unit.get("BSCALE", 1) or 1, unit.get("BZERO", 0))
    blank = unit.get("BLANK", unit.get("ZBLANK")) if values.dtype.kind != "f" else None
    blank = blank if isinstance(blank, int) else None
    turned = _other_sign(values.dtype)
    found: dict[str, Any] = {"no_data": None if blank is None else blank + int(scaling.intercept)}
    if scaling[1:] == (1, _OFFSETS.get(turned.name)):
        values = _turned_over(values)
    elif scaling[1:] != (1, 0):
        stored, values, found = values, scaling.unpack(values), {"packed": True}
        if blank is not None:
            values[stored == blank] = np.nan

    # Programs for colour cameras write three planes, and seldom say so. A true third axis is described.
    third = str(unit.get("CTYPE3", "")).strip().upper()
    has_channels = values.shape[:-2] == (3,) and third in ("", "RGB")
    is_colour = "RGB" in f"{third}{unit.get('COLORSPC')}{unit.get('CSPACE')}"
    values = np.moveaxis(values, 0, -1) if has_channels else values[..., None]
    return Picture(
        values,
        axes="Q" * (values.ndim - 3),
        independent_channels=has_channels and not is_colour,
        bayer=None if has_channels else _bayer(unit),
        _native={"index": index, "scaling": scaling, "blank": blank},
        **found,
    )


def _bayer(unit: Unit) -> str | None:
    pattern = str(unit.get("BAYERPAT", "")).strip().upper()
    if pattern not in PATTERNS:
        return None
    down, across = (int(unit.get(f"{axis}BAYROFF", 0)) for axis in "YX")
    if unit.get("ROWORDER") == "BOTTOM-UP":  # The pattern is stated for the top row, which is then the last.
        down += unit.image_shape[-2] - 1
    return "".join(
        pattern[2 * ((row + down) % 2) + (column + across) % 2] for row, column in np.ndindex(2, 2)
    )


def _new_unit(picture: Picture) -> Unit:
    cards = {"ROWORDER": "TOP-DOWN"}
    if picture.pixels.shape[-1] == 3 and not picture.independent_channels:
        cards["CTYPE3"] = "RGB"
    if picture.bayer:
        cards["BAYERPAT"] = picture.bayer
    return empty_primary().with_values(**cards)


def _on_new_grid(unit: Unit, picture: Picture) -> Unit:
    """Each place keeps its coordinates, in every world coordinate system and under SIP's distortion."""
    scale, values = picture._native["enlarged"], {}
    for keyword in unit.keywords:
        if not isinstance(value := unit.get(keyword), int | float):
            continue
        if re.fullmatch(r"CRPIX[12][A-Z]?", keyword):
            values[keyword] = (value - 0.5) * scale + 0.5
        elif re.fullmatch(r"CDELT[12][A-Z]?|CD\d_[12][A-Z]?|[XY]PIXSZ", keyword):
            values[keyword] = value / scale
        elif powers := re.fullmatch(r"[AB]P?_(\d)_(\d)", keyword):
            values[keyword] = value * scale ** (1.0 - int(powers[1]) - int(powers[2]))
    # A system with a matrix PC may leave out its steps, which are then one.
    if scale > 1 and unit.get("CRPIX1") is not None and unit.get("CD1_1") is None:
        values = {"CDELT1": 1 / scale, "CDELT2": 1 / scale} | values
    unit = unit.without("BAYERPAT|[XY]BAYROFF").with_values(**values)
    is_new_colour = picture.pixels.shape[-1] == 3 and len(unit.image_shape) == 2
    return unit.with_values(CTYPE3="RGB") if is_new_colour else unit


def _filled(unit: Unit, picture: Picture, tiled: bool) -> Unit:
    values = picture.pixels[..., 0] if picture.pixels.shape[-1] == 1 else np.moveaxis(picture.pixels, -1, -3)
    scaling, blank = picture._native.get("scaling"), picture._native.get("blank")
    if picture.packed and scaling:
        stored = scaling.pack(values)
        if blank is not None:  # A value that has landed on the mark moves by one step, or it would vanish.
            stored[stored == blank] = blank ^ 1
            stored[np.isnan(values)] = blank
        return unit.with_image(stored, tiled=tiled)

    offset = _OFFSETS.get(values.dtype.name, 0)
    stored = (
        _turned_over(values)
        if offset
        else values.astype(np.float32)
        if values.dtype == np.float16
        else values
    )
    if scaling != (stored.dtype, 1, offset):
        unit = unit.without("BSCALE|BZERO|Z?BLANK")
        unit = unit.with_values(BSCALE=1, BZERO=offset) if offset else unit
    if values.dtype.kind == "f":
        unit = unit.without("ZBLANK")
        stored = stored if picture.no_data is None else np.where(values == picture.no_data, np.nan, stored)
    elif picture.no_data is not None:
        unit = unit.with_values(BLANK=int(picture.no_data) - offset)
    return unit.with_image(stored, tiled=tiled)


def _other_sign(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.kind == "f" else np.dtype(f"{'i' if dtype.kind == 'u' else 'u'}{dtype.itemsize}")


def _turned_over(values: Array) -> Array:
    unsigned = np.dtype(f"u{values.itemsize}")
    native = values.astype(values.dtype.newbyteorder("="), copy=False)
    return (native.view(unsigned) ^ unsigned.type(1 << 8 * values.itemsize - 1)).view(
        _other_sign(values.dtype)
    )
