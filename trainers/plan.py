"""Deciding, before anything is allocated, how a run fits the machine."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch
from torch import nn

from torchsr.core.backend import choose_backend, find_device
from torchsr.core.errors import UserError
from torchsr.core.population import Population
from torchsr.trainers.config import Config
from torchsr.trainers.ranks import ALONE, Ranks

# A CPU gains nothing from larger chunks: the fused loop takes one agent at a time, and the others slow down once
# a step's rows no longer fit the cache.
CPU_CHUNK_BYTES = 512 << 20
CPU_CHUNK_AGENTS = {"fused": 16_384, "torch": 4096, "compiled": 2048}
# Memory needed per byte of state. A step in torch makes temporaries, and tuning a GPU kernel copies its inputs.
HEADROOM = {"fused": 1.25, "torch": 3.0, "compiled": 3.0}


@dataclass(frozen=True)
class Plan:
    device: torch.device
    backend: str
    threads: int
    agent_bytes: int
    """The tensors of one agent and its world."""
    agents: int
    chunk: int

    def chunks(self) -> list[tuple[int, int]]:
        """Return each chunk's first agent and size."""
        return [(first, min(self.chunk, self.agents - first)) for first in range(0, self.agents, self.chunk)]


def size_text(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def tensor_bytes(module: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))


def free_memory(device: torch.device, sharers: int = 1) -> int:
    """Return the bytes that a chunk may use. It is built and saved on the host, whatever device it runs on."""
    free = [min([int(psutil.virtual_memory().available), *_control_group_room()]) // sharers]
    if device.type == "cuda":
        torch.cuda.empty_cache()
        free.append(torch.cuda.mem_get_info(device)[0])
    return min(free)


def _control_group_room() -> list[int]:
    """A container or a cluster job may be allowed much less than the machine has."""
    try:
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip())
        files = [folder / "memory.max" for folder in (group, *group.parents)]
        limits = [file.read_text().strip() for file in files if file.exists()]
    except OSError:
        return []
    return [max(int(limit) - psutil.Process().memory_info().rss, 0) for limit in limits if limit.isdecimal()]


def agent_bytes(config: Config) -> int:
    """Return what one more agent costs. Tables that all agents share cancel out."""
    totals = []
    for size in (1, 2):
        env = config.build_env(Population(size, config.run.seed))
        with torch.device("meta"):
            agent = config.model_class(config.model, env.spaces, Population(size))
        totals.append(tensor_bytes(env) + tensor_bytes(agent))
    return totals[1] - totals[0]


def make_plan(config: Config, ranks: Ranks = ALONE) -> Plan:
    run = config.run
    device = find_device(f"cuda:{ranks.local_rank}" if run.device == "cuda" and ranks.size > 1 else run.device)
    backend = choose_backend(
        "torch" if run.log.trajectories else run.backend,
        device,
        config.env_class,
        config.model_class,
        config.model,
        run.agents * (run.steps or config.model_class.usual_steps),
    )
    threads, each, free = config.threads(), agent_bytes(config), free_memory(device, ranks.local_size)
    need = each * HEADROOM[backend]
    if need > free:
        raise UserError(
            f"one {config.model_name} agent in {config.env_name} needs {size_text(need)} of memory, "
            f"and {size_text(free)} is free. Use a smaller world, or a smaller model."
        )
    fits = int(free // need)
    if run.chunk is None:
        if device.type == "cpu":
            fits = min(fits, CPU_CHUNK_AGENTS[backend], max(CPU_CHUNK_BYTES // each, threads))
            fits = min(fits, max(config.model_class.cpu_chunk or fits, threads))
        fits = min(fits, config.env_class.most_at_once or fits)
        chunks = ranks.size * math.ceil(run.agents / fits / ranks.size)
        chunk = math.ceil(run.agents / chunks)  # equal sizes share their compiled code
    elif (chunk := min(run.chunk, run.agents)) > fits:
        raise UserError(
            f"chunk = {run.chunk} agents need {size_text(chunk * need)} of memory, and {size_text(free)} is free."
        )
    return Plan(device, backend, threads, each, run.agents, chunk)


def check_disk(config: Config, plan: Plan, folder: Path) -> None:
    """Refuse a run whose checkpoint, or a single episode per agent, does not fit beside ``folder``."""
    log, existing = config.run.log, next(path for path in (folder, *folder.resolve().parents) if path.exists())
    state = (plan.agents + plan.chunk) * plan.agent_bytes * log.checkpoint  # a file is replaced by writing its twin
    need = state + plan.agents * 32 * log.episodes
    free = shutil.disk_usage(existing).free + sum(file.stat().st_size for file in folder.glob("checkpoint/*"))
    if need > free:
        key = "checkpoint" if log.checkpoint else "episodes"
        raise UserError(
            f"agents = {plan.agents} need {size_text(need)} of disk space, and {size_text(free)} is free for {folder}. "
            f"Use fewer agents, another --out, or --set log.{key}=false."
        )
