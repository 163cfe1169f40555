"""What a residual layer does between its two products, each in one pass over (8, patches, features)."""

import math
from typing import Any

import numpy as np

from torchdenoise.kernels.cpu.mlp.lanes import Numbers, read, write
from torchdenoise.kernels.cpu.support.runtime import Floats, inlined, kernel
from torchdenoise.kernels.cpu.support.simd import Lanes, exp2, maximum, minimum, total
from torchdenoise.kernels.cpu.support.wide import WIDTH, add_to, load, splat, store

#: The features and the units of a parity must be multiples of this, the widest vector of any processor.
MULTIPLE = 16
#: One vector for each of the eight parities, or for each member of an orbit.
Orbit = Any

_ROOT_EIGHTH = 8**-0.5
_LOG2_E = math.log2(math.e)


@inlined
def _hadamard(orbit: Orbit) -> Orbit:
    """The Walsh-Hadamard transform, times √8."""
    a, b, c, d, e, f, g, h = orbit
    a, b, c, d, e, f, g, h = a + b, a - b, c + d, c - d, e + f, e - f, g + h, g - h
    a, b, c, d, e, f, g, h = a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inlined
def _read_orbit(x: Numbers, n: int, i: int) -> Orbit:
    return (
        read(x, (0, n, i)), read(x, (1, n, i)), read(x, (2, n, i)), read(x, (3, n, i)),
        read(x, (4, n, i)), read(x, (5, n, i)), read(x, (6, n, i)), read(x, (7, n, i)),
    )  # fmt: skip


@inlined
def _write_orbit(x: Numbers, n: int, i: int, orbit: Orbit) -> None:
    write(x, (0, n, i), orbit[0])
    write(x, (1, n, i), orbit[1])
    write(x, (2, n, i), orbit[2])
    write(x, (3, n, i), orbit[3])
    write(x, (4, n, i), orbit[4])
    write(x, (5, n, i), orbit[5])
    write(x, (6, n, i), orbit[6])
    write(x, (7, n, i), orbit[7])


@inlined
def _sum(a: Orbit, b: Orbit) -> Orbit:
    return (
        a[0] + b[0],
        a[1] + b[1],
        a[2] + b[2],
        a[3] + b[3],
        a[4] + b[4],
        a[5] + b[5],
        a[6] + b[6],
        a[7] + b[7],
    )


@inlined
def _product(a: Orbit, b: Orbit) -> Orbit:
    return (
        a[0] * b[0],
        a[1] * b[1],
        a[2] * b[2],
        a[3] * b[3],
        a[4] * b[4],
        a[5] * b[5],
        a[6] * b[6],
        a[7] * b[7],
    )


@inlined
def _sigmoid(gate: Lanes) -> Lanes:
    """σ(gate / √8) / √8³, which makes up for the factors of three transforms."""
    exponent = minimum(maximum(gate * (-_LOG2_E * _ROOT_EIGHTH), -60.0), 60.0)
    return _ROOT_EIGHTH**3 / (1.0 + exp2(exponent))


@inlined
def _sigmoids(g: Orbit) -> Orbit:
    return (
        _sigmoid(g[0]), _sigmoid(g[1]), _sigmoid(g[2]), _sigmoid(g[3]),
        _sigmoid(g[4]), _sigmoid(g[5]), _sigmoid(g[6]), _sigmoid(g[7]),
    )  # fmt: skip


@inlined
def _slope(gate: Lanes, sigmoid: Lanes) -> Lanes:
    """The derivative of `gate * _sigmoid(gate)`."""
    return sigmoid + sigmoid * gate * (_ROOT_EIGHTH - 8.0 * sigmoid)


@inlined
def _slopes(g: Orbit, s: Orbit) -> Orbit:
    return (
        _slope(g[0], s[0]), _slope(g[1], s[1]), _slope(g[2], s[2]), _slope(g[3], s[3]),
        _slope(g[4], s[4]), _slope(g[5], s[5]), _slope(g[6], s[6]), _slope(g[7], s[7]),
    )  # fmt: skip


@inlined
def _members(raised: Numbers, bias: Floats, n: int, i: int) -> Orbit:
    return _hadamard(_sum(_read_orbit(raised, n, i), _read_orbit(bias, 0, i)))


@kernel
def mlp_gate(raised: Numbers, bias: Floats, units: Numbers) -> None:
    """SwiGLU on each member of an orbit, from parities and back to them."""
    hidden = units.shape[2]
    for n in range(units.shape[1]):
        for i in range(0, hidden, WIDTH):
            gates = _members(raised, bias, n, i)
            opened = _product(gates, _sigmoids(gates))
            _write_orbit(units, n, i, _hadamard(_product(opened, _members(raised, bias, n, hidden + i))))


@inlined
def _hand_back(members: Orbit, raised: Numbers, bias_gradient: Floats, n: int, i: int) -> None:
    parities = _hadamard(members)
    _write_orbit(raised, n, i, parities)
    _write_orbit(bias_gradient, 0, i, _sum(_read_orbit(bias_gradient, 0, i), parities))


@kernel
def mlp_gate_backward(
    gradient: Numbers, raised: Numbers, bias: Floats, raised_gradient: Numbers, bias_gradient: Floats
) -> None:
    hidden = gradient.shape[2]
    for n in range(gradient.shape[1]):
        for i in range(0, hidden, WIDTH):
            gates = _members(raised, bias, n, i)
            sigmoids, members = _sigmoids(gates), _hadamard(_read_orbit(gradient, n, i))
            to_values = _product(members, _product(gates, sigmoids))
            _hand_back(to_values, raised_gradient, bias_gradient, n, hidden + i)
            to_gates = _product(
                _product(members, _slopes(gates, sigmoids)), _members(raised, bias, n, hidden + i)
            )
            _hand_back(to_gates, raised_gradient, bias_gradient, n, i)


@kernel
def mlp_add_and_bound(x: Floats, change: Numbers, bias: Floats, bounded: Numbers, scales: Floats) -> None:
    """x += change + bias; then `bounded` is its layer norm with eps = 1, and `scales` that norm's factor."""
    parities, patches, width = x.shape
    share = np.float32(1 / width)
    for p in range(parities):
        # Two loops, so that the processor overlaps the square roots of many patches.
        for n in range(patches):
            sums, squares = splat(0.0), splat(0.0)
            for i in range(0, width, WIDTH):
                value = load(x, (p, n, i)) + (read(change, (p, n, i)) + load(bias, (p, 0, i)))
                store(x, (p, n, i), value)
                sums, squares = sums + value, squares + value * value
            mean = total(sums) * share
            variance = max(total(squares) * share - mean * mean, np.float32(0))
            scales[p, n, 0], scales[p, n, 1] = np.float32(1) / np.sqrt(variance + np.float32(1)), mean
        for n in range(patches):
            scale, mean = scales[p, n, 0], scales[p, n, 1]
            for i in range(0, width, WIDTH):
                write(bounded, (p, n, i), (load(x, (p, n, i)) - mean) * scale)


@kernel
def mlp_add(x: Floats, change: Numbers, bias: Floats, out: Numbers, first: int) -> None:
    """`out[:, first:] = x + change + bias`."""
    parities, patches, width = x.shape
    for p in range(parities):
        for n in range(patches):
            for i in range(0, width, WIDTH):
                value = load(x, (p, n, i)) + (read(change, (p, n, i)) + load(bias, (p, 0, i)))
                write(out, (p, first + n, i), value)


@kernel
def mlp_add_and_bound_backward(
    x_gradient: Floats, gradient: Numbers, bounded: Numbers, scales: Floats, bias_gradient: Floats
) -> None:
    """Add what `gradient`, that of `bounded`, gives to `x_gradient`. Then replace it by that of `change`."""
    parities, patches, width = x_gradient.shape
    share = np.float32(1 / width)
    for p in range(parities):
        for n in range(patches):
            sums, products = splat(0.0), splat(0.0)
            for i in range(0, width, WIDTH):
                value = read(gradient, (p, n, i))
                sums, products = sums + value, products + value * read(bounded, (p, n, i))
            mean, along, scale = total(sums) * share, total(products) * share, scales[p, n, 0]
            for i in range(0, width, WIDTH):
                across = read(gradient, (p, n, i)) - mean - along * read(bounded, (p, n, i))
                value = load(x_gradient, (p, n, i)) + scale * across
                store(x_gradient, (p, n, i), value)
                write(gradient, (p, n, i), value)
                add_to(bias_gradient, (p, 0, i), value)
