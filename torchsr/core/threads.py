"""CPU threads, for kernels that release the GIL."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Hold torch to so many threads. Beside a kernel that is one: its idle threads would spin on the kernel's cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def each_agent(job: Callable[[int], T], agents: int, threads: int) -> list[T]:
    if min(agents, threads) <= 1:
        return [job(k) for k in range(agents)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(job, range(agents)))


def spread(job: Callable[[int], object], count: int) -> None:
    """Share torch's threads out among jobs, one each, so that no result depends on how many there are."""
    threads = torch.get_num_threads()
    with torch_threads(1):
        each_agent(job, count, threads)
