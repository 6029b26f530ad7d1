"""How much memory is free on the host and on a card."""

import gc
import math
from pathlib import Path

import psutil
import torch

from torchsr.core.errors import UserError

WORTH_CHECKING = 64 << 20
CUDA_RESERVE = 768 << 20  # for what does not grow with the agents: episode records, batches of EM, cuBLAS
CONTROL_GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def size_text(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def free_memory(device: torch.device, sharers: int = 1) -> int:
    """Return the bytes that a chunk may use. It is built and saved on the host, whatever device it runs on."""
    free = [min([int(psutil.virtual_memory().available), *_control_group_room(), *_process_room()]) // sharers]
    if device.type == "cuda":
        if torch.cuda.memory_allocated(device):
            gc.collect()  # an earlier run's compiled code may hold its tensors in a cycle
        torch.cuda.empty_cache()
        free.append(max(torch.cuda.mem_get_info(device)[0] - CUDA_RESERVE, 0))
    return min(free)


def _process_room() -> list[int]:
    """Return what ``ulimit -v`` leaves, where the system has such a limit."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return [] if limit == psutil.RLIM_INFINITY else [max(limit - process.memory_info().vms, 0)]


def _control_group_room() -> list[int]:
    """A container or a cluster job may be allowed much less than the machine has."""
    files = []
    try:
        for _, controllers, path in (line.split(":", 2) for line in OWN_GROUPS.read_text().splitlines()):
            if not controllers or "memory" in controllers.split(","):  # version 2, or version 1
                group = Path(CONTROL_GROUPS, controllers, path.lstrip("/"))
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                files += [folder / name for folder in (group, *group.parents)]
        limits = [file.read_text().strip() for file in files if file.exists()]
    except OSError:
        return []
    return [max(int(limit) - psutil.Process().memory_info().rss, 0) for limit in limits if limit.isdecimal()]


def check_room(who_needs: str, need: int, device: torch.device, advice: str) -> None:
    """Refuse what would not fit. A small need is not worth the time that looking takes."""
    if need > WORTH_CHECKING and need > (free := free_memory(device)):
        raise UserError(f"{who_needs} {size_text(need)} of memory, and {size_text(free)} is free: {advice}.")
