"""Refusing tensors that would not fit in memory, before any of them is made."""

import psutil
import torch

from torchsr.core.errors import UserError


def _limit() -> int:
    """Return the machine's memory, or this process's cap if that is less."""
    total = int(psutil.virtual_memory().total)
    cap = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else -1
    return min(total, cap) if cap > 0 else total


def check_allocation(size: float, **arguments: float) -> None:
    """``size`` is in bytes, and the ``arguments`` are those that it grows with. Meta tensors may be any size."""
    if size > 1e8 and torch.get_default_device().type != "meta" and size > _limit():
        given = ", ".join(f"{name} = {value:,}" for name, value in arguments.items())
        raise UserError(
            f"{given} would need {size / 1e9:,.1f} GB of memory, and the limit is {_limit() / 1e9:,.1f} GB."
        )
