"""The widest vectors that the processor has."""

from llvmlite import binding
from numba import config

from torchdenoise.kernels.cpu.support.lanes import sources


def _has_avx512() -> bool:
    """Of the processor that Numba compiles for, which its settings can change."""
    if config.CPU_FEATURES is not None:
        return "+avx512f" in config.CPU_FEATURES.split(",")
    try:
        return bool(config.ENABLE_AVX and binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every system.
        return False


WIDTH = 16 if _has_avx512() else 8

load, broadcast, store, add_to, splat, lane_numbers = sources(WIDTH)
