"""The training loop."""

import time
from contextlib import nullcontext
from typing import cast

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchdenoise.methods.mlp.precision import quickest_products
from torchdenoise.patches.chunking import spans
from torchdenoise.train.loss import LOSS_FLOOR, scene_losses
from torchdenoise.train.ranks import Ranks, stop_requests
from torchdenoise.train.recorder import Recorder
from torchdenoise.train.sampler import Batch, PatchSampler
from torchdenoise.train.soap import Soap
from torchdenoise.train.state import State

_WEIGHT_DECAY = 0.02
# The model is a mean of past weights, with those of step t weighted as t to this power.
_AVERAGE_POWER = 15
# On a CPU a batch is taken in parts of this many patches, so that what backward needs stays in the cache.
_CPU_PATCHES = 504


def add_gradients(
    model: nn.Module, batch: Batch, device: torch.device, products: torch.dtype, floor: float
) -> float:
    """Backpropagate the batch's mean loss, and return it."""
    (scenes, siblings, _), total = batch.places.shape, torch.zeros((), device=device)
    for span in spans(scenes, _CPU_PATCHES // siblings if device.type == "cpu" else scenes):
        part = batch.part(span)
        # Ranks exchange their gradients once, after the last part.
        waits = isinstance(model, DistributedDataParallel) and span.stop < scenes
        with cast(DistributedDataParallel, model).no_sync() if waits else nullcontext():
            loss = (
                scene_losses(model(part.inputs(device, products), compiled=True), part, floor).sum() / scenes
            )
            loss.backward()
        total += loss.detach()
    return float(total)


def take_steps(
    state: State,
    sampler: PatchSampler,
    ranks: Ranks,
    recorder: Recorder | None,
    *,
    mixed_precision: bool,
    loss_floor: float = LOSS_FLOOR,
) -> bool:
    """Train until the budget is spent, and return True; or until Ctrl-C, and return False."""
    device = ranks.device
    network, average = state.network.to(device), state.average.to(device)
    optimiser = Soap(network.named_parameters(), ranks.agree)
    for name, stored in state.optimiser.items():
        optimiser.state[name].update({key: tensor.to(device) for key, tensor in stored.items()})
    state.optimiser = optimiser.state
    model = DistributedDataParallel(network) if ranks.count > 1 else network
    products = quickest_products(device) if mixed_precision else torch.float32

    finished, interrupted = state.finished, False
    with stop_requests() as stop, recorder or nullcontext():
        clock = time.monotonic()
        while not (finished or interrupted):
            step = state.step + 1
            network.zero_grad()
            loss = add_gradients(model, sampler.draw(step), device, products, loss_floor)
            if not nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
                raise ValueError(
                    f"training diverged at step {step}, and the last save is kept; "
                    f"try a learning rate below {state.settings.learning_rate:g}"
                )
            optimiser.step(step, state.settings.rate(step), _WEIGHT_DECAY)
            for mean, weight in zip(average.parameters(), network.parameters(), strict=True):
                mean.data.lerp_(weight.data, (_AVERAGE_POWER + 1) / (step + _AVERAGE_POWER))

            now = time.monotonic()
            state.step, state.seconds, clock = step, state.seconds + now - clock, now
            # Every rank must stop at the same step, whichever of them saw the signal or the clock run out.
            mean_loss, *votes = ranks.mean(loss, state.finished, stop.is_set())
            finished, interrupted = (share > 0 for share in votes)
            if recorder is not None:
                recorder.after_step(mean_loss, finished=finished, interrupted=interrupted)
    return finished
