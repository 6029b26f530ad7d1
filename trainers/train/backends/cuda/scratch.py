"""A thread's scratch on a card: all its arrays in one row of bytes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr.core.kernels.arguments import DeviceArray

SECTOR = 32  # the bytes that a GPU fetches at once


def _in_one_row(scratch: Any, row: bytearray, address: int, places: dict[int, int]) -> Any:
    """Append a thread's arrays to a row of bytes, and return them as they will lie when that is at an address."""
    if isinstance(scratch, tuple):
        parts: Any = (_in_one_row(part, row, address, places) for part in scratch)
        return type(scratch)(*parts)
    if not isinstance(scratch, np.ndarray):
        return scratch
    if scratch.ctypes.data not in places:  # or else it is another view of an earlier one
        places[scratch.ctypes.data] = len(row)
        row += scratch.tobytes() + bytes(-scratch.nbytes % SECTOR)
    return DeviceArray(address + places[scratch.ctypes.data], scratch.dtype, scratch.shape)


def as_row(scratch: Any) -> Tensor:
    _in_one_row(scratch, row := bytearray(), 0, {})
    return torch.frombuffer(row, dtype=torch.uint8)


def placed(scratch: Any, row: Tensor) -> Any:
    """Return the scratch as a kernel sees it in a copy of ``as_row``."""
    return _in_one_row(scratch, bytearray(), row.data_ptr(), {})
