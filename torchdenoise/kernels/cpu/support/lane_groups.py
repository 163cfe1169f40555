"""Groups of patches as the matrices of `linalg`, one group in each lane."""

import numpy as np
from torch import Tensor

from torchdenoise.kernels.cpu.support import simd
from torchdenoise.kernels.cpu.support.linalg import Matrix, get, padded, place, put
from torchdenoise.kernels.cpu.support.runtime import Floats, Ints, array, inlined, subroutine
from torchdenoise.kernels.cpu.support.simd import Lanes, transpose, where
from torchdenoise.kernels.cpu.support.wide import WIDTH, splat

# Pixels change places with lanes in blocks of this side.
_SIDE = simd.WIDTH


def by_lane(per_group: Tensor) -> Floats:
    """(B, groups, values) as (B, values, groups), with the last group repeated to fill a whole vector."""
    return np.pad(array(per_group.transpose(1, 2)), ((0, 0), (0, 0), (0, WIDTH)), mode="edge")


@inlined
def _lane_places(places: Ints, first: int, member: int, origin: int) -> tuple[int, ...]:
    """The places of one member in eight consecutive groups. Past the end, the last group repeats."""
    last = len(places) - 1
    return (
        places[min(first, last), member] - origin,
        places[min(first + 1, last), member] - origin,
        places[min(first + 2, last), member] - origin,
        places[min(first + 3, last), member] - origin,
        places[min(first + 4, last), member] - origin,
        places[min(first + 5, last), member] - origin,
        places[min(first + 6, last), member] - origin,
        places[min(first + 7, last), member] - origin,
    )


@subroutine
def gather(image: Floats, places: Ints, first: int, size: int, out: Matrix) -> None:
    """Fill row m of `out` with member m of the groups from `first` on, as channels × size × size values."""
    length, load = image.shape[0] * size * size, simd.load
    for member in range(places.shape[1]):
        for lane in range(0, WIDTH, _SIDE):
            p0, p1, p2, p3, p4, p5, p6, p7 = _lane_places(places, first + lane, member, 0)
            for c in range(image.shape[0]):
                for y in range(size):
                    for x in range(0, size, _SIDE):
                        columns = transpose((
                            load(image, (c, y, p0 + x)), load(image, (c, y, p1 + x)),
                            load(image, (c, y, p2 + x)), load(image, (c, y, p3 + x)),
                            load(image, (c, y, p4 + x)), load(image, (c, y, p5 + x)),
                            load(image, (c, y, p6 + x)), load(image, (c, y, p7 + x)),
                        ))  # fmt: skip
                        # What spills past the patch's width is overwritten by its next row.
                        at = place(out, member, (c * size + y) * size + x) + lane
                        for i in range(_SIDE):
                            simd.store(out[0], at + i * out[3], columns[i])
        for i in range(length, padded(length)):
            put(out, member, i, splat(0))


@subroutine
def scatter(values: Matrix, places: Ints, first: int, size: int, sums: Floats, origin: int) -> None:
    """The adjoint of `gather`: add the rows of `values` to every plane of `sums`."""
    memory, step, load = values[0], values[3], simd.load
    # Eight groups at a time whatever the width, so that the order of the sums is always the same.
    for lane in range(0, min(WIDTH, len(places) - first), _SIDE):
        groups = len(places) - first - lane
        for member in range(places.shape[1]):
            targets = _lane_places(places, first + lane, member, origin)
            for c in range(sums.shape[0]):
                for y in range(size):
                    for x in range(0, size, _SIDE):
                        at = place(values, member, (c * size + y) * size + x) + lane
                        rows = transpose((
                            load(memory, at), load(memory, at + step),
                            load(memory, at + 2 * step), load(memory, at + 3 * step),
                            load(memory, at + 4 * step), load(memory, at + 5 * step),
                            load(memory, at + 6 * step), load(memory, at + 7 * step),
                        ))  # fmt: skip
                        inside = simd.lane_numbers() < size - x
                        for i in range(_SIDE):
                            if i < groups:
                                simd.add_to(sums, (c, y, targets[i] + x), where(inside, rows[i], 0))


@subroutine
def centre(group: Matrix, members: int, length: int, means: Matrix) -> Lanes:
    """Subtract the mean row, leave it in `means[0]`, and return the sum of the squares that remain."""
    squares = splat(0)
    for i in range(0, length, 3):
        m0 = m1 = m2 = splat(0)
        for member in range(members):
            m0, m1, m2 = (
                m0 + get(group, member, i),
                m1 + get(group, member, i + 1),
                m2 + get(group, member, i + 2),
            )
        m0, m1, m2 = m0 / members, m1 / members, m2 / members
        for member in range(members):
            d0, d1, d2 = (
                get(group, member, i) - m0,
                get(group, member, i + 1) - m1,
                get(group, member, i + 2) - m2,
            )
            put(group, member, i, d0)
            put(group, member, i + 1, d1)
            put(group, member, i + 2, d2)
            squares += d0 * d0 + d1 * d1 + d2 * d2
        put(means, 0, i, m0)
        put(means, 0, i + 1, m1)
        put(means, 0, i + 2, m2)
    return squares
