"""Orthogonal wavelet filters, from the conditions that define them (Daubechies, 1992, chapters 6 and 8)."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Taps = NDArray[np.floating]

# Daubechies' wavelet and the symlet of one order differ in which zeros are reflected out of the unit circle.
# These are the customary choices, for the zeros in order of their angle.
_REFLECTED = {
    2: "0", 3: "0", 4: "01", 5: "10", 6: "101", 7: "100", 8: "0101", 9: "0110", 10: "10101", 11: "01100",
    12: "101010", 13: "001110", 14: "0011010", 15: "0011100", 16: "10011010", 17: "01110001",
    18: "101100101", 19: "001011100", 20: "1010011010",
}  # fmt: skip
_ORDERS = {"db": range(1, 21), "sym": range(2, 21), "coif": range(1, 6)}
_WAVELETS = {"haar": ("db", 1)} | {
    f"{family}{order}": (family, order) for family, orders in _ORDERS.items() for order in orders
}


def wavelet_filters(name: str) -> Tensor:
    """The low-pass and the high-pass filter (2, length), each of unit norm."""
    if name not in tuple(_WAVELETS):
        ranges = ", ".join(f"'{family}{n[0]}'..'{family}{n[-1]}'" for family, n in _ORDERS.items())
        raise ValueError(f"wavelet must be 'haar' or one of {ranges}; got {name!r}")
    family, order = _WAVELETS[name]
    if family == "coif":
        low = _coiflet(order)
    else:
        low = _daubechies(order, _REFLECTED[order] if family == "sym" else "0" * (order // 2))
    return torch.tensor(np.stack([low, low[::-1] * (-1) ** np.arange(len(low))]))


def _daubechies(order: int, reflected: str) -> Taps:
    """A square root of |H|² = 2 cos²ᴺ(ω/2) Σₖ C(N − 1 + k, k) sin²ᵏ(ω/2), k < N."""
    sines = np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))]).astype(complex)
    cosines = 1 - 2 * sines[sines.imag >= 0]
    zeros = cosines + np.sqrt(cosines**2 - 1)
    zeros = np.where(abs(zeros) > 1, 1 / zeros, zeros)
    zeros = zeros[np.argsort(abs(np.angle(zeros)))]
    zeros = np.where([flag == "1" for flag in reflected], 1 / zeros, zeros)
    taps: Taps = np.poly([*zeros, *zeros[zeros.imag != 0].conj(), *[-1] * order]).real
    return taps * (math.sqrt(2) / taps.sum())


def _coiflet(order: int) -> Taps:
    """Both filters have 2K vanishing moments. Newton's method makes the shortest such filter orthogonal."""
    length, conditions = 6 * order, 4 * order
    index = np.arange(length)
    powers = ((index - 2 * order) / length) ** np.arange(2 * order)[:, None]
    moments = np.vstack([powers, powers * (-1) ** index])
    taps = np.zeros(length)
    taps[:conditions] = np.linalg.solve(moments[:, :conditions], math.sqrt(2) * np.eye(conditions)[0])
    free = np.linalg.svd(moments).Vh[conditions:].T
    shifts = np.array([np.eye(length, k=lag) + np.eye(length, k=-lag) for lag in range(0, length, 2)])
    for _ in range(40):
        jacobian = shifts @ taps
        error = jacobian @ taps / 2 - np.eye(len(shifts))[0]
        taps -= free @ np.linalg.lstsq(jacobian @ free, error, rcond=None)[0]
    return taps
