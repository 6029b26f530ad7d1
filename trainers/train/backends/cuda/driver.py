"""Launching a binary in torch's own context and on its stream, so that it takes its turn among torch's kernels."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsr.trainers.train.backends.cuda.compiler import ENTRY

WARP = 32
RESIDENT_WARPS = 8  # on a multiprocessor, however many registers they use
SHARED_BYTES_UNASKED = 48 << 10  # a kernel must ask for more of the chip's memory than this


class Grid(NamedTuple):
    blocks: int
    threads: int
    """Of a block."""
    shared_bytes: int
    """Of the chip's memory, for a block."""

    @classmethod
    def of(cls, agents: int, team: int, shared_bytes: int) -> "Grid":
        """A team of several threads is a block. Single threads go in warps."""
        if team == 1:
            return cls(math.ceil(agents / WARP), WARP, shared_bytes)
        return cls(agents, team, shared_bytes)


def architecture(device: torch.device) -> str:
    return "sm_{}{}".format(*torch.cuda.get_device_capability(device))


def _call(name: str, *arguments: Any) -> Any:
    from cuda.bindings import driver

    status, *results = getattr(driver, name)(*arguments)
    if status != driver.CUresult.CUDA_SUCCESS:
        raise RuntimeError(f"{name} gave {status.name}")
    return results[0] if results else None


@functools.cache
def load(code: bytes, device: torch.device) -> Any:
    """Return a binary's entry point on a device, which must be numbered."""
    with torch.cuda.device(device):
        torch.cuda.synchronize()  # torch makes its context the current one only when it needs it
        return _call("cuModuleGetFunction", _call("cuModuleLoadData", code), ENTRY.encode())


def has_watchdog(device: torch.device) -> bool:
    """Return whether the card's launches are killed after a few seconds, as those of a display's card are."""
    from cuda.bindings import driver

    with torch.cuda.device(device):
        torch.cuda.synchronize()  # which starts the driver
        card = _call("cuDeviceGet", torch.cuda.current_device())
    return bool(_call("cuDeviceGetAttribute", driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_KERNEL_EXEC_TIMEOUT, card))


def resident_blocks(grid: Grid, device: torch.device) -> int:
    """Return how many of a grid's blocks the card runs at once, at least."""
    multiprocessors: int = torch.cuda.get_device_properties(device).multi_processor_count
    return multiprocessors * RESIDENT_WARPS // math.ceil(grid.threads / WARP)


def launch(entry: Any, words: list[int], grid: Grid, device: torch.device) -> None:
    """Start a kernel, and do not wait for it."""
    from cuda.bindings import driver

    values = np.array(words, dtype=np.int64)
    addresses = values.ctypes.data + values.itemsize * np.arange(len(values), dtype=np.uint64)
    shape = (grid.blocks, 1, 1, grid.threads, 1, 1, grid.shared_bytes)
    with torch.cuda.device(device):
        if grid.shared_bytes > SHARED_BYTES_UNASKED:
            limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            _call("cuFuncSetAttribute", entry, limit, grid.shared_bytes)
        stream = torch.cuda.current_stream(device).cuda_stream
        _call("cuLaunchKernel", entry, *shape, stream, addresses.ctypes.data, 0)
