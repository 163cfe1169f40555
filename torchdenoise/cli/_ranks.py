"""Sharing work among the processes that torchrun starts."""

import os
from collections.abc import Sequence
from datetime import timedelta
from typing import TypeVar

Item = TypeVar("Item")


def rank_count() -> int:
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


def own_share(items: Sequence[Item]) -> Sequence[Item]:
    return items[int(os.environ["RANK"]) :: rank_count()] if rank_count() > 1 else items


def wait_for_all() -> None:
    """Torchrun kills every rank as soon as one exits with an error, so none may exit before all are done."""
    if rank_count() > 1 and "TORCHELASTIC_RUN_ID" in os.environ:
        import torch.distributed as distributed

        distributed.init_process_group("gloo", timeout=timedelta(days=7))
        distributed.barrier()
        distributed.destroy_process_group()
