"""Default settings that follow the noise level."""

from collections.abc import Sequence

import numpy as np

_LEVELS = (5, 15, 25, 50, 100)


def at_level(level: float, tuned: Sequence[float]) -> float:
    """Interpolate between the values tuned at σ = 5, 15, 25, 50 and 100 of 255; constant beyond them."""
    return round(float(np.interp(level, _LEVELS, tuned)), 3)
