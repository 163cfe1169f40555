"""Running short jobs on PyTorch's own OpenMP threads.

After each of its operations, those threads spin for some milliseconds, waiting for the next. A pool of other
threads has to fight them for the cores, which makes a short kernel slower on two threads than on one.
"""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import torch

from torchdenoise.kernels.runtime import Job, Result, in_parallel

_Member = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# A forked child inherits a team but not its threads, and would wait for them for ever.
_PROCESS = os.getpid()


def in_team(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """As `in_parallel`, which it falls back on where PyTorch has no OpenMP runtime with GNU's interface."""
    threads = torch.get_num_threads()
    if threads == 1 or len(jobs) == 1 or os.getpid() != _PROCESS or _parallel_region() is None:
        yield from in_parallel(work, jobs)
        return
    for start in range(0, len(jobs), 4 * threads):  # Results wait in memory until their wave ends.
        yield from _wave(work, jobs[start : start + 4 * threads], threads)


def _wave(work: Callable[[Job], Result], jobs: Sequence[Job], threads: int) -> list[Result]:
    waiting = iter(range(len(jobs)))
    results: dict[int, Result] = {}
    errors: list[BaseException] = []

    def member(_: object) -> None:
        try:
            for index in waiting:
                results[index] = work(jobs[index])
        except BaseException as error:  # It cannot pass through the C frames.
            errors.append(error)

    _parallel_region()(_Member(member), None, threads, 0)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(jobs))]


@cache
def _parallel_region() -> Any:
    """`GOMP_parallel`, looked up through PyTorch's extension so that it is PyTorch's own runtime."""
    try:
        region = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    region.argtypes, region.restype = (_Member, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return region
