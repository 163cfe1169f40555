"""Model files: safetensors that carry their own configuration, a format version and a checksum."""

import json
import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from torchdenoise.methods.learned.mlp_network import MLPConfig, PatchNetwork
from torchdenoise.storage import atomic_write, shipped_file

FORMAT_VERSION = 1
_MODEL_FORMAT = "torchdenoise-mlp"
#: What a file calls the network for each number of channels.
KINDS = {1: "grey", 3: "colour"}


def write_tensors(
    path: str | os.PathLike[str], kind: str, tensors: Mapping[str, Tensor], config: Any
) -> None:
    """Write tensors and a JSON-compatible `config` atomically, as a file of the format `kind`."""
    stored = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(config)
    metadata = {
        "format": kind,
        "format_version": str(FORMAT_VERSION),
        "config": text,
        "crc32": _checksum(stored, text),
    }
    with atomic_write(path) as temporary:
        temporary.write_bytes(save(stored, metadata))


def read_tensors(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Tensor], Any]:
    """The inverse of `write_tensors`. A file that is damaged, foreign or newer is a `ValueError`."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            # Copied, because they would otherwise change with the file that they are mapped from.
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a safetensors file ({error})") from None
    if metadata.get("format") != kind:
        raise ValueError(f"{path} is not a {kind} file: its format is {metadata.get('format')!r}")
    version = metadata.get("format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this torchdenoise "
            "reads; upgrade torchdenoise"
        )
    if not version.isdecimal() or metadata.get("crc32") != _checksum(tensors, metadata.get("config", "")):
        raise ValueError(f"{path} is damaged: its contents do not match its header")
    return tensors, json.loads(metadata["config"])


def save_networks(
    path: str | os.PathLike[str], networks: Mapping[str, PatchNetwork], dtype: torch.dtype = torch.float32
) -> None:
    """Write a grey network, a colour network or both, keyed as in `KINDS`."""
    tensors = {
        f"{kind}.{name}": weight.to(dtype)
        for kind, network in networks.items()
        for name, weight in network.state_dict().items()
    }
    configs = {kind: asdict(n.config) | {"sigma_factor": n.sigma_factor} for kind, n in networks.items()}
    write_tensors(path, _MODEL_FORMAT, tensors, configs)


def load_networks(path: str | os.PathLike[str]) -> dict[str, PatchNetwork]:
    """Read the networks of a model file, or of the training run in a folder, in float32."""
    path = Path(path) / "model.safetensors" if Path(path).is_dir() else path
    tensors, configs = read_tensors(path, _MODEL_FORMAT)
    try:
        networks = {}
        for channels, kind in KINDS.items():
            if kind in configs:
                factor = configs[kind].pop("sigma_factor", 1.0)
                weights = section(tensors, kind)
                networks[kind] = restore_network(MLPConfig(**configs[kind]), channels, weights, factor)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: its weights do not fit its configuration ({error})") from None
    if not networks:
        raise ValueError(f"{path} is damaged: it holds no network")
    return networks


def shipped_networks(kinds: Iterable[str]) -> dict[str, PatchNetwork]:
    return {kind: load_networks(shipped_file(f"mlp-{kind}.safetensors"))[kind] for kind in kinds}


def restore_network(
    config: MLPConfig, channels: int, weights: Mapping[str, Tensor], sigma_factor: float = 1.0
) -> PatchNetwork:
    # On the meta device, building takes no memory and draws no random numbers.
    with torch.device("meta"):
        network = PatchNetwork(config, channels, sigma_factor)
    network.load_state_dict({name: weight.float() for name, weight in weights.items()}, assign=True)
    return network


def section(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors named `prefix.something`, by `something`."""
    start = f"{prefix}."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


def _checksum(tensors: Mapping[str, Tensor], text: str) -> str:
    value = zlib.crc32(text.encode())
    for name in sorted(tensors):
        value = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
