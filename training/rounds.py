"""A training loop in rounds. What a round draws depends on its number alone, so a run can be resumed."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchdenoise.core.storage import atomic_write
from torchdenoise.train.optim import Soap

Example = TypeVar("Example")

_WARMUP_STEPS, _COOLING_SHARE, _WEIGHT_DECAY = 100, 0.7, 0.01


def fit(
    module: nn.Module,
    examples: Callable[[int], Iterable[Example]],
    loss: Callable[[Example], Tensor],
    state: Path,
    *,
    steps: int,
    rate: float,
    refresh_every: int = 40,
) -> None:
    """Train `module`, or go on from the file `state`, which is written after each round."""
    optimiser, step, number = Soap(module.named_parameters(), lambda tensor: None, refresh_every), 0, 0
    if state.exists():
        weights, optimiser.state, step, number = torch.load(state)
        module.load_state_dict(weights)
    while step < steps:
        losses = []
        for example in examples(number):
            step += 1
            module.zero_grad()
            (value := loss(example)).backward()
            if nn.utils.clip_grad_norm_(module.parameters(), 1.0).isfinite():
                share = min(step / _WARMUP_STEPS, 1, (steps + 1 - step) / (_COOLING_SHARE * steps))
                optimiser.step(step, rate * share, _WEIGHT_DECAY)
                losses.append(value.item())
            if step == steps:
                break
        number += 1
        with atomic_write(state) as path:
            torch.save((module.state_dict(), optimiser.state, step, number), path)
        print(
            f"{state.stem}: step {step}, loss {sum(losses) / len(losses):.4f} over {len(losses)}", flush=True
        )
