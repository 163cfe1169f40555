"""`train`: from folders and options to a run that is ready for the loop."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchdenoise.core.options import integer, one_of, positive
from torchdenoise.methods.mlp.config import MLPConfig, resolve_config
from torchdenoise.methods.mlp.guided import GuidedMLPDenoiser
from torchdenoise.methods.mlp.layer import MLPDenoiser
from torchdenoise.methods.mlp.model_file import KINDS
from torchdenoise.methods.mlp.network import PatchNetwork
from torchdenoise.noise.models import NoiseModel
from torchdenoise.train.fine_tuning import can_grow, grown, starting_network, starting_networks
from torchdenoise.train.images import find_examples, hold_back
from torchdenoise.train.loop import take_steps
from torchdenoise.train.ranks import joined_ranks
from torchdenoise.train.recorder import Recorder
from torchdenoise.train.scenes import patch_sampler
from torchdenoise.train.self_supervision import find_shots, hold_back_rows, mostly_recorrupted
from torchdenoise.train.settings import Settings, parse_noise
from torchdenoise.train.state import State, check_unused
from torchdenoise.train.subjects import sigma_factor
from torchdenoise.train.validation import Validation

_DEFAULT_STEPS = 5000
# Later a network learns to tell the added noise from the real one, and keeps more of the real one.
# Validation, which adds the same noise, takes that for progress.
_RECORRUPTED_STEPS = 400
_FINE_TUNING_RATE = 0.002
# Steps between validations. A network soon learns the noise of a few frames by heart.
_INTERVAL, _SELF_SUPERVISED_INTERVAL = 500, 100
_LAYERS = {layer.name: layer for layer in (MLPDenoiser, GuidedMLPDenoiser)}


def train(
    folder: str | os.PathLike[str],
    run: str | os.PathLike[str],
    *,
    steps: int | None = None,
    minutes: float | None = None,
    resume: bool = False,
    init: str | os.PathLike[str] | None = None,
    noisy: str | os.PathLike[str] | None = None,
    self_supervised: bool | None = None,
    method: str | None = None,
    config: MLPConfig | str | None = None,
    channels: int | None = None,
    sigma: float | tuple[float, ...] | None = None,
    noise: NoiseModel | str | None = None,
    augment: bool | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    cooldown: tuple[int, int] | None = None,
    seed: int | None = None,
    validate_every: int | None = None,
    memory_gb: float = 2.0,
    device: str | torch.device = "auto",
    mixed_precision: bool = True,
    progress: bool = True,
) -> MLPDenoiser:
    """Train a perceptron on the images under `folder`. The best validated one is `run/model.safetensors`.

    Under `torchrun` the ranks train together. Ctrl-C saves the run and then raises `KeyboardInterrupt`.

    Args:
        folder: clean images, in subfolders too. One that cannot be used is named in a warning and skipped.
        run: the folder for the model, the state that resuming needs, and the logs.
        steps, minutes: the budget of the whole run, earlier sittings included; the first to run out ends it.
            With neither, 5000 steps. Self-supervised fine-tuning on frames that have no repeats stops at
            step 400, unless `steps` is given.
        resume: continue the run. Options that are left out keep their values, and `init` has no effect.
        init: fine-tune a model file, a run, or "shipped". A grey model can start a colour run.
        noisy: a folder of noisy images named as in `folder`, to learn their noise.
        self_supervised: `folder` holds noisy images, and there are no clean ones. `init` is then "shipped"
            unless it or `config` is given. Call the model with no sigma.
        method: "mlp" or "guided-mlp". By default that of `init` or `config`, or else "mlp".
        config: an `MLPConfig`, or "small" (the default), "large" or "paper". With `init` it may only add a
            surround, spectra, a guide or width to that model.
        channels: 1 or 3. By default that of `init`, or else that of most of the images.
        sigma: the level of white noise as a share of white, or a range: by default (8 / 255, 64 / 255).
            Of three levels, the middle one is the commonest.
        noise: a model of `torchdenoise.noise` to draw from instead, or one as text: "speckle:sigma=0.2".
        augment: shrink and recolour the clean images at random.
        batch_size: patches per step on each rank; 512 by default.
        learning_rate: the peak: by default 0.01, or 0.002 with `init`.
        cooldown: (first, last): the steps over which the rate falls to zero. `last` is the default budget.
        seed: of the first weights, the patches and the noise; 0 by default.
        validate_every: the steps between validations: by default 500, or 100 if self-supervised.
        memory_gb: for images on each rank. A larger folder is read in turns.
        device: "auto" takes CUDA, then MPS, then the CPU.
        mixed_precision: multiply in bfloat16 if the device has it.
        progress: show a bar in a terminal, and elsewhere a line each minute.

    Returns:
        The best validated layer, on the CPU.
    """
    run = Path(run)
    if sum(source is not None for source in (sigma, noise, noisy, self_supervised or None)) > 1:
        raise ValueError(
            "give only one of sigma, noise, noisy and self_supervised: each says where the noise comes from"
        )
    one_of("method", method, (None, *_LAYERS))
    asked = {
        "paired": noisy is not None,
        "self_supervised": self_supervised,
        "config": None if config is None else resolve_config(config),
        "channels": channels,
        "sigma": _as_pair(sigma),
        "noise": parse_noise(noise) if isinstance(noise, str) else noise,
        "augment": augment,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "cooldown": _as_pair(cooldown),
        "seed": seed,
    }
    asked = {name: value for name, value in asked.items() if value is not None}
    budget = {
        "steps": None if steps is None else integer("steps", steps),
        "minutes": None if minutes is None else positive("minutes", minutes),
    }
    validate_every = None if validate_every is None else integer("validate_every", validate_every)
    memory = positive("memory_gb", memory_gb) * 2**30
    folders = Path(folder), None if noisy is None else Path(noisy)

    with joined_ranks(device) as ranks:
        if resume:
            state = ranks.from_leader(lambda: State.load(run))
            if "config" in asked and state.settings.config.guide_size:
                asked["config"] = asked["config"].with_guide()
            state.keep_settings(asked)
            _check_method(method, state.settings.config, run)
            sources = ranks.from_leader(
                lambda: _find(folders, state.settings, state.settings.config.input_size)
            )
        else:
            state, sources = ranks.from_leader(lambda: _begin(run, folders, asked, init, method))
            is_tuning = state.best is not None and cooldown is None
            if is_tuning and state.settings.self_supervised and mostly_recorrupted(sources):
                budget["steps"] = steps or _RECORRUPTED_STEPS
        if any(budget.values()):
            state.budget = budget
        if state.finished:
            warnings.warn(
                f"{run} has already spent its budget, at step {state.step}. Steps and minutes count from the "
                "start of the run: give more to go on",
                stacklevel=2,
            )
        settings = state.settings
        training, held_back = hold_back_rows(sources) if settings.self_supervised else hold_back(sources)
        sampler = patch_sampler(training, settings, ranks.rank, memory)
        recorder = None
        if ranks.leads:
            every = validate_every or (_SELF_SUPERVISED_INTERVAL if settings.self_supervised else _INTERVAL)
            recorder = Recorder(run, state, Validation(held_back, settings), every, progress)
        if not take_steps(state, sampler, ranks, recorder, mixed_precision=mixed_precision):
            raise KeyboardInterrupt(f"saved {run} at step {state.step}; it can be resumed")
        return _as_layer(ranks.from_leader(lambda: state.model.cpu()))


def _find(folders: tuple[Path, Path | None], settings: Settings, smallest: int) -> list[Any]:
    return find_shots(folders[0], smallest) if settings.self_supervised else find_examples(*folders, smallest)


def _begin(
    run: Path,
    folders: tuple[Path, Path | None],
    asked: dict[str, Any],
    init: str | os.PathLike[str] | None,
    method: str | None,
) -> tuple[State, list[Any]]:
    settings, guided = Settings(**asked), method == "guided-mlp"
    check_unused(run)
    if settings.self_supervised and init is None and "config" not in asked:
        init = "shipped"
    networks = {} if init is None else starting_networks(init, guided)
    smallest = max((n.config.input_size for n in networks.values()), default=settings.config.input_size)
    sources = _find(folders, settings, smallest)
    if "channels" not in asked:
        colour = 2 * sum(source.colour for source in sources) > len(sources)
        if len(networks) == 1:
            colour = "colour" in networks
        settings = replace(settings, channels=3 if colour else 1)

    start = starting_network(networks, settings.channels) if networks else None
    config = asked.get("config", settings.config if start is None else start.config)
    settings = replace(settings, config=config.with_guide() if guided else config)
    _check_method(method, settings.config, init or "config")
    if start is not None:
        if not can_grow(start.config, settings.config):
            raise ValueError(
                f"give init or config, not both: {init} carries its own configuration, to which config can "
                "only add a surround, spectra, a guide or width"
            )
        start = grown(start, settings.config, settings.seed)
        settings = replace(settings, learning_rate=asked.get("learning_rate", _FINE_TUNING_RATE))
    settings = replace(settings, sigma_factor=sigma_factor(sources, settings))
    run.mkdir(parents=True, exist_ok=True)
    state = State.begin(settings, start)
    state.budget = {"steps": settings.cooldown[1] if settings.cooldown else _DEFAULT_STEPS, "minutes": None}
    return state, sources


def _method_of(config: MLPConfig) -> str:
    return "guided-mlp" if config.guide_size else "mlp"


def _check_method(method: str | None, config: MLPConfig, origin: object) -> None:
    if method not in (None, _method_of(config)):
        raise ValueError(f"{origin} has a network for {_method_of(config)}, and not for {method}")


def _as_pair(value: Any) -> Any:
    return value if value is None else tuple(value) if isinstance(value, tuple | list) else (value, value)


def _as_layer(network: PatchNetwork) -> MLPDenoiser:
    # Only the leader can count on seeing the run's folder, so the layer is made from memory.
    with torch.random.fork_rng(devices=[]):
        layer = _LAYERS[_method_of(network.config)](config=network.config, channels=network.channels)
    layer.networks[KINDS[network.channels]] = network.requires_grad_(False)
    return layer
