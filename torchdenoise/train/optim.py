"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariance."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

_MOMENTUM, _SECOND_MOMENT, _COVARIANCE_MEMORY = 0.9, 0.98, 0.95
# The covariances change quickly at first.
_EARLY_REFRESHES = (1, 2, 3, 5, 10, 20)
# Past this side an eigendecomposition costs more than it gains, and the matrix gets plain Adam.
_LARGEST_SIDE = 1024
# Each input of a unit adds to the effect of a step, so wider layers take proportionally smaller ones.
_FULL_STEP_INPUTS = 256


class Soap:
    """An optimiser for stacks of matrices (blocks, inputs, outputs), as `BlockLinear` holds them.

    Args:
        parameters: by name.
        agree: makes a tensor the same on every rank. Eigenvectors can differ from machine to machine.
        refresh_every: steps between eigendecompositions.
    """

    def __init__(
        self,
        parameters: Iterable[tuple[str, torch.nn.Parameter]],
        agree: Callable[[Tensor], None],
        refresh_every: int = 40,
    ) -> None:
        self._parameters = dict(parameters)
        self._agree, self._refresh_every = agree, refresh_every
        self.state = {name: _initial_state(weight) for name, weight in self._parameters.items()}

    @torch.no_grad()
    def step(self, number: int, learning_rate: float, weight_decay: float) -> None:
        """Take step `number`, counted from one."""
        for name, weight in self._parameters.items():
            state, gradient = self.state[name], weight.grad
            if gradient is None:
                continue
            rotated = "left" in state
            if rotated:
                self._track(state, gradient, number)
                gradient = state["left"].mT @ gradient @ state["right"]
            state["mean"].lerp_(gradient, 1 - _MOMENTUM)
            state["square"].lerp_(gradient.square(), 1 - _SECOND_MOMENT)
            spread = (state["square"] / (1 - _SECOND_MOMENT**number)).sqrt_().add_(1e-8)
            update = (state["mean"] / spread).clamp_(-1, 1)
            if rotated:
                update = state["left"] @ update @ state["right"].mT
            rate = learning_rate * min(1, _FULL_STEP_INPUTS / weight.shape[1]) * (1 if rotated else 0.25)
            weight.mul_(1 - rate * weight_decay).sub_(update, alpha=rate / (1 - _MOMENTUM**number))

    def _track(self, state: dict[str, Tensor], gradient: Tensor, number: int) -> None:
        """Update the covariances, and now and then move the moments into their new eigenbases."""
        if number < 10 or number % 2 == 0:
            state["rows"].baddbmm_(gradient, gradient.mT, beta=_COVARIANCE_MEMORY)
            state["columns"].baddbmm_(gradient.mT, gradient, beta=_COVARIANCE_MEMORY)
        if number in _EARLY_REFRESHES or number % self._refresh_every == 0:
            left, right = _eigenvectors(state["rows"]), _eigenvectors(state["columns"])
            self._agree(left)
            self._agree(right)
            turn_left, turn_right = left.mT @ state["left"], state["right"].mT @ right
            state["mean"] = turn_left @ state["mean"] @ turn_right
            state["square"] = turn_left.square() @ state["square"] @ turn_right.square()
            state["left"], state["right"] = left, right


def _initial_state(weight: Tensor) -> dict[str, Tensor]:
    state = {"mean": torch.zeros_like(weight), "square": torch.zeros_like(weight)}
    blocks, inputs, outputs = weight.shape
    if inputs > 1 and max(inputs, outputs) <= _LARGEST_SIDE:
        for basis, covariance, side in (("left", "rows", inputs), ("right", "columns", outputs)):
            state[basis] = torch.eye(side, device=weight.device).repeat(blocks, 1, 1)
            state[covariance] = torch.zeros_like(state[basis])
    return state


def _eigenvectors(covariance: Tensor) -> Tensor:
    # MPS has no eigh, and CUDA is slow at many small ones. In float64 a rank-deficient matrix converges.
    matrix = covariance.cpu().double()
    vectors: Tensor = torch.linalg.eigh(matrix).eigenvectors
    return vectors.float().to(covariance.device).contiguous()
