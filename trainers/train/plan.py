"""Deciding, before anything is allocated, how a run fits the machine."""

import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor, nn

from torchsr.core.backend import find_device
from torchsr.core.errors import UserError
from torchsr.core.population import Population, tensor_bytes
from torchsr.trainers.config.resolve import Chosen, Config
from torchsr.trainers.store.ledger import HIDDEN, STAGING
from torchsr.trainers.train.backends.choice import choose, record
from torchsr.trainers.train.backends.cuda.runner import working_bytes
from torchsr.trainers.train.capacity import free_memory, size_text
from torchsr.trainers.train.ranks import ALONE, Ranks
from torchsr.trainers.train.sizing import shapes_only

# A CPU gains nothing from larger chunks: the fused loop takes one agent at a time, and the others slow down once
# a step's rows no longer fit the cache.
CPU_CHUNK_BYTES = 512 << 20
CPU_CHUNK_AGENTS = {"fused": 16_384, "torch": 4096, "compiled": 2048}
# Memory needed per byte of state. A step in torch makes temporaries, and tuning a GPU kernel copies its inputs.
HEADROOM = {"fused": 1.25, "torch": 3.0, "compiled": 3.0}
EPISODE_BYTES = 32  # at the least, in the journal and in episodes.csv together


@dataclass(frozen=True)
class Plan:
    device: torch.device
    backend: str
    threads: int
    agent_bytes: int
    """The tensors of one agent and its world."""
    agents: int
    chunk: int
    piece: int | None = None
    """The agents that the card takes at once, if it cannot hold the chunk that was asked for."""
    notices: tuple[str, ...] = ()
    """Where the plan falls short of what was asked for."""
    team: int | None = None
    """The threads of an agent, on a GPU's fused backend."""
    chosen: Chosen | None = None
    """What a run's config keeps of this plan."""

    @property
    def fused_on_cpu(self) -> bool:
        return self.backend == "fused" and self.device.type == "cpu"

    def chunks(self) -> list[tuple[int, int]]:
        """Return each chunk's first agent and size."""
        return [(first, min(self.chunk, self.agents - first)) for first in range(0, self.agents, self.chunk)]


def _check_agent_axis(owner: str, module: nn.Module, agents: int) -> None:
    """Chunks, checkpoints and sweeps all take an agent's state to be its own row of each tensor."""
    for name, tensor in module.state_dict().items():
        if isinstance(tensor, Tensor) and tensor.shape[:1] != (agents,):
            raise UserError(
                f"{name} of '{owner}' has no agent axis: for {agents} agent(s) its shape is {list(tensor.shape)}. "
                "Agents share nothing that they learn, so give it a first axis of length population.size. "
                "If it never changes, register it with persistent=False."
            )


def agent_bytes(config: Config) -> int:
    """Return what one more agent costs. Tables that all agents share cancel out."""
    totals = []
    for size in (1, 2):
        env = config.build_env(Population(size, config.run.seed))
        with shapes_only():
            agent = config.model_class(config.model, env.spaces, Population(size))
        _check_agent_axis(config.model_name, agent, size)
        _check_agent_axis(config.env_name, env, size)
        totals.append(tensor_bytes(env) + tensor_bytes(agent))
    return totals[1] - totals[0]


def _device(name: str, ranks: Ranks) -> torch.device:
    device = find_device(f"cuda:{ranks.local_rank}" if name == "cuda" and ranks.size > 1 else name)
    if device.type == "cuda" and name != "cuda" and ranks.local_size > 1:
        raise UserError(
            f"device = '{name}' would put this machine's {ranks.local_size} ranks on one card. "
            "Use --device cuda, which gives each its own."
        )
    return device


def _agents_within(free: int, need: float, config: Config) -> int:
    if need > free:
        raise UserError(
            f"one {config.model_name} agent in {config.env_name} needs {size_text(need)} of memory, "
            f"and {size_text(free)} is free. Use a smaller world, or a smaller model."
        )
    return int(free // need)


def _largest_chunk(config: Config, device: torch.device, backend: str, each: int) -> int:
    """Return the most agents that a chunk has by default, however much memory is free."""
    threads, limits = config.threads(), [config.run.agents, config.env_class.most_at_once]
    if device.type == "cpu":
        limits += [CPU_CHUNK_AGENTS[backend], max(CPU_CHUNK_BYTES // each, threads)]
        limits += [config.model_class.cpu_chunk and max(config.model_class.cpu_chunk, threads)]
    return min(filter(None, limits))


def make_plan(config: Config, ranks: Ranks = ALONE) -> Plan:
    """On a GPU, this also builds, checks and times what the card has not met, as memory depends on the backend."""
    run = config.run
    device = _device(run.device, ranks)
    each = agent_bytes(config)
    free = free_memory(device, ranks.local_size)
    _agents_within(free, each * min(HEADROOM.values()), config)
    choice = choose(config, device, int(free // (each * max(HEADROOM.values()))))
    backend = choice.backend
    notices = list(choice.notices)
    beside = working_bytes(*config.build(0, 1, None)) if choice.team else 0
    need = each * HEADROOM[backend] + beside
    fits, piece = _agents_within(free, need, config), None
    if run.chunk is None:
        most = min(fits, _largest_chunk(config, device, backend, each))
        chunks = ranks.size * math.ceil(run.agents / most / ranks.size)
        chunk = math.ceil(run.agents / chunks)  # equal sizes share their compiled code
    elif (chunk := min(run.chunk, run.agents)) > fits:
        if device.type == "cuda" and not config.env_class.steps_on_host and not run.log.trajectories:
            need, free = 2 * each, free_memory(torch.device("cpu"), ranks.local_size)  # the chunk, and a piece's copy
        if chunk * need > free:
            raise UserError(
                f"chunk = {run.chunk} agents need {size_text(chunk * need)} of memory, and {size_text(free)} is free."
            )
        piece, backend = math.ceil(chunk / math.ceil(chunk / fits)), backend.replace("compiled", "torch")
        notices.append(
            f"A chunk of {chunk:,} agents does not fit on {device}, so it goes there {piece:,} agents at a time, "
            f"on the {backend} backend. That is slower."
        )
    chosen = record(config, device, choice)
    return Plan(device, backend, config.threads(), each, run.agents, chunk, piece, tuple(notices), choice.team, chosen)


def _disk_space(folder: Path) -> int:
    existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    replaced = [*folder.glob("checkpoint/*"), *folder.glob(f"{HIDDEN}/{STAGING}*/*")]  # a kill leaves the latter
    return shutil.disk_usage(existing).free + sum(file.stat().st_size for file in replaced)


def _disk_need(config: Config, plan: Plan) -> int:
    need = 0
    if config.run.log.checkpoint:
        need += (plan.agents + plan.chunk) * plan.agent_bytes  # a file is replaced by writing its twin
    if config.run.log.episodes:
        need += plan.agents * EPISODE_BYTES
    return need


def within_disk(config: Config, plan: Plan, folder: Path) -> Plan:
    """Return the plan with smaller chunks, if the disk holds the checkpoint but no twin of one chunk's file."""
    if config.run.chunk or not config.run.log.checkpoint:
        return plan
    spare = _disk_space(folder) - _disk_need(config, replace(plan, chunk=0))
    most = spare // 2 // plan.agent_bytes  # the other half is for the episodes
    if not 1 <= most < plan.chunk:
        return plan
    return replace(plan, chunk=math.ceil(plan.agents / math.ceil(plan.agents / most)))


def check_disk(config: Config, plan: Plan, folder: Path) -> None:
    """Refuse a run whose checkpoint, or a single episode per agent, does not fit beside ``folder``."""
    need = _disk_need(config, plan)
    free = _disk_space(folder)
    if need > free:
        key = "checkpoint" if config.run.log.checkpoint else "episodes"
        raise UserError(
            f"agents = {plan.agents} need {size_text(need)} of disk space, and {size_text(free)} is free for {folder}. "
            f"Use fewer agents, another --out, or --set log.{key}=false."
        )


def check_episodes_fit(episodes: float, folder: Path) -> None:
    """Stop a run whose episodes, at the pace of its first ones, would fill the disk."""
    need = episodes * EPISODE_BYTES
    free = _disk_space(folder)
    if need > free:
        raise UserError(
            f"this run would have about {episodes:.2g} episodes, which need {size_text(need)} of disk space, and "
            f"{size_text(free)} is free for {folder}. Use fewer steps or agents, or --set log.episodes=false."
        )
