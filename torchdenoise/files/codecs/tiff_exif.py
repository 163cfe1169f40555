"""Camera data in a TIFF file. tifffile does not write EXIF's directories, so they are appended afterwards."""

import struct
from pathlib import Path
from typing import Any

import tifffile
from PIL import ExifTags, Image, TiffImagePlugin

from torchdenoise.files.picture import parsed_exif

_TEXT_TAGS = tuple(ExifTags.Base[name] for name in ("Make", "Model", "DateTime", "Artist", "Copyright"))
_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
# tifffile drops a pointer to a directory. It is given the unassigned code just below, which sorts the same.
_STAND_IN: dict[int, int] = {ExifTags.IFD.Exif: 34664, ExifTags.IFD.GPSInfo: 34851}


def read(path: Path) -> bytes | None:
    """The camera data as an EXIF block, without the tags that describe the pixels' layout."""
    source, block = Image.Exif(), Image.Exif()
    with path.open("rb") as file:
        if b"+" in file.read(4):  # BigTIFF, which has no EXIF.
            return None
        file.seek(0)
        source.load_from_fp(file)
        block.update({code: source[code] for code in _TEXT_TAGS if code in source})
        block.update(_directories(source))
    return block.tobytes() if block else None


def tags(exif: bytes | None, *, directories: bool) -> list[tuple[Any, ...]]:
    """The `extratags` that carry `exif`, or make room for it."""
    source = parsed_exif(exif)
    found: list[tuple[Any, ...]] = [
        (code, "s", 0, str(source[code]).encode("latin-1", "replace"), True)
        for code in _TEXT_TAGS
        if code in source
    ]
    return found + [(_STAND_IN[code], "I", 1, 0, True) for code in _directories(source) if directories]


def append_directories(path: Path, exif: bytes | None) -> None:
    for code, entries in _directories(parsed_exif(exif)).items():
        with tifffile.TiffFile(path) as tiff:
            order, position = tiff.byteorder, tiff.pages.first.tags[_STAND_IN[code]].offset
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
        directory.update(entries)
        with path.open("rb+") as file:
            file.write(b"\0" * (file.seek(0, 2) % 2))
            start = file.tell()
            file.write(directory.tobytes(start))
            file.seek(position)
            file.write(struct.pack(f"{order}HHII", code, tifffile.DATATYPE.LONG, 1, start))


def _directories(exif: Image.Exif) -> dict[int, dict[int, Any]]:
    found = {
        code: {tag: value for tag, value in exif.get_ifd(code).items() if tag != ExifTags.IFD.Interop}
        for code in _DIRECTORIES
    }
    return {code: entries for code, entries in found.items() if entries}
