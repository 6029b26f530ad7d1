"""Launching a binary in torch's own context and on its stream, so that it takes its turn among torch's kernels."""

import functools
from typing import Any

import numpy as np
import torch

from torchsr.trainers.train.backends.cuda.compiler import ENTRY

WARP = 32
RESIDENT_WARPS = 8  # on a multiprocessor, however many registers they use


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


def block_size(threads: int, device: torch.device) -> int:
    """A warp runs its threads' branches one after another, so a small population is spread over the whole card."""
    warps = RESIDENT_WARPS * torch.cuda.get_device_properties(device).multi_processor_count
    return int(min(-(-threads // warps), WARP))


def launch(entry: Any, words: list[int], threads: int, block: int, device: torch.device) -> None:
    """Start at least so many threads, in blocks of the given size, and do not wait for them."""
    values = np.array(words, dtype=np.int64)
    addresses = values.ctypes.data + values.itemsize * np.arange(len(values), dtype=np.uint64)
    shape = (-(-threads // block), 1, 1, block, 1, 1)
    with torch.cuda.device(device):
        stream = torch.cuda.current_stream(device).cuda_stream
        _call("cuLaunchKernel", entry, *shape, 0, stream, addresses.ctypes.data, 0)
