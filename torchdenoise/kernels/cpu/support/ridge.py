"""How much a Gram matrix needs on its diagonal for Cholesky to survive rounding, in epsilons of its trace.

A few nearly always do, and more would weaken the filters at strong edges. But beside a saturated area the
terms of a sum are equal, and their errors add up. A group whose factor shows that is factored again, with
the worst case added.
"""

from torchdenoise.kernels.cpu.support.linalg import Matrix, get
from torchdenoise.kernels.cpu.support.runtime import inlined
from torchdenoise.kernels.cpu.support.simd import Lanes, where
from torchdenoise.kernels.cpu.support.wide import splat

ROUNDINGS = 4
#: The worst case, for each row and each column of the group.
ROUNDING_PER_TERM = 0.5
#: Without rounding, no pivot is below the ridge. One below this share of it has failed.
LEAST_PIVOT = 0.5


@inlined
def failed_lanes(factor: Matrix, size: int, ridge: Lanes) -> Lanes:
    """1 where a factor from `cholesky` has too small a pivot, and 0 elsewhere."""
    failed = splat(0)
    for i in range(size):
        reciprocal = get(factor, i, i)
        failed = where(reciprocal * reciprocal * ridge * LEAST_PIVOT > 1, 1, failed)
    return failed
