"""The files of databases and mixtures: the safetensors layout, with a kind, a version and a checksum.

The safetensors library is not used, because these tensors may be larger than memory.
"""

import json
import math
import mmap
import os
import warnings
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import torch
from torch import Tensor

from torchdenoise.storage import atomic_write

VERSION = 1
_DTYPES = {"F64": torch.float64, "F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_LONGEST_HEADER = 2**16
_CHUNK_ELEMENTS = 2**22


def write_archive(
    path: str | os.PathLike[str], kind: str, tensors: Mapping[str, Tensor], settings: Mapping[str, Any]
) -> None:
    """Write floating-point tensors and JSON settings, atomically and a chunk at a time."""
    # Widest first, so that every tensor is aligned.
    tensors = dict(sorted(tensors.items(), key=lambda item: -item[1].element_size()))
    metadata = {"format": f"torchdenoise {kind}", "version": str(VERSION), "settings": json.dumps(settings)}
    header: dict[str, Any] = {"__metadata__": {**metadata, "crc32": _checksum(tensors, metadata["settings"])}}
    names, end = {dtype: name for name, dtype in _DTYPES.items()}, 0
    for name, tensor in tensors.items():
        start, end = end, end + tensor.nbytes
        header[name] = {"dtype": names[tensor.dtype], "shape": tensor.shape, "data_offsets": [start, end]}
    encoded = json.dumps(header).encode()
    encoded += b" " * (-len(encoded) % 8)
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        file.write(len(encoded).to_bytes(8, "little") + encoded)
        for tensor in tensors.values():
            file.writelines(byte_chunks(tensor))


def read_archive(
    path: str | os.PathLike[str], kind: str, *, verify: bool = True
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The memory-mapped tensors and the settings of a file. `verify` reads it through for its checksum."""
    with open(path, "rb") as file:
        header = _read_header(file, kind)
        try:
            metadata = header.pop("__metadata__")
            tensors = _map_tensors(file, header)
            if verify and _checksum(tensors, metadata["settings"]) != metadata["crc32"]:
                raise ValueError("its checksum does not match")
            return tensors, json.loads(metadata["settings"])
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            cause = error if isinstance(error, ValueError) else "its header is malformed"
            raise ValueError(f"{path}: the {kind} is damaged: {cause}") from error


def byte_chunks(tensor: Tensor) -> Iterator[memoryview]:
    for chunk in tensor.detach().reshape(-1).split(_CHUNK_ELEMENTS):
        yield chunk.cpu().contiguous().view(torch.uint8).numpy().data


def map_file(file: BinaryIO) -> Tensor:
    """The bytes of a file, read from the disk as they are used. The file is never changed."""
    try:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    except OSError:  # Linux refuses a copy-on-write mapping that is larger than memory.
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return torch.frombuffer(mapping, dtype=torch.uint8)


def _read_header(file: BinaryIO, kind: str) -> dict[str, Any]:
    length = int.from_bytes(file.read(8), "little")
    try:
        header: dict[str, Any] = json.loads(file.read(min(length, _LONGEST_HEADER)))
        found, version = header["__metadata__"]["format"], int(header["__metadata__"]["version"])
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{file.name}: not a torchdenoise {kind}, or its header is damaged") from None
    if found != f"torchdenoise {kind}":
        raise ValueError(f"{file.name}: not a torchdenoise {kind}; its format is {found!r}")
    if version > VERSION:
        raise ValueError(
            f"{file.name}: the {kind} has format version {version}, and this torchdenoise reads up to "
            f"{VERSION}; upgrade torchdenoise"
        )
    return header


def _map_tensors(file: BinaryIO, header: dict[str, Any]) -> dict[str, Tensor]:
    data = map_file(file)[file.tell() :]
    expected = sum(math.prod(entry["shape"]) * _DTYPES[entry["dtype"]].itemsize for entry in header.values())
    if len(data) != expected:
        raise ValueError(f"it holds {len(data):,} bytes of data instead of {expected:,}")
    return {
        name: data[slice(*entry["data_offsets"])].view(_DTYPES[entry["dtype"]]).view(entry["shape"])
        for name, entry in header.items()
    }


def _checksum(tensors: Mapping[str, Tensor], settings: str) -> str:
    layout = [(name, str(tensor.dtype), list(tensor.shape)) for name, tensor in tensors.items()]
    checksum = zlib.crc32(json.dumps([settings, layout]).encode())
    for tensor in tensors.values():
        for chunk in byte_chunks(tensor):
            checksum = zlib.crc32(chunk, checksum)
    return f"{checksum:08x}"
