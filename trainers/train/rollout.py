"""Stepping a world and its agents by hand: many steps on the fastest backend, or one at a time."""

import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Shaped
from torch import Tensor

from torchsr.core.backend import choose_backend
from torchsr.core.described import device_of
from torchsr.core.env import Env, interact
from torchsr.core.errors import UserError
from torchsr.core.labels import carry_labels, refuse_shared_labels
from torchsr.core.periodic import do_work_due
from torchsr.core.population import tensor_bytes
from torchsr.core.record import Record
from torchsr.core.roles import Agent, periodic_parts
from torchsr.core.threads import torch_threads
from torchsr.trainers.config.resolve import RunSettings, brief, checked, resolve
from torchsr.trainers.config.sources import gather, plain
from torchsr.trainers.console import notify
from torchsr.trainers.train import stepping
from torchsr.trainers.train.backends.choice import Choice, choose, without_fused
from torchsr.trainers.train.backends.cuda.runner import CudaRunner
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.runner import EPISODE, Episodes, Runner, joined
from torchsr.trainers.train.backends.stepped import SteppedRunner
from torchsr.trainers.train.capacity import check_room
from torchsr.trainers.train.interrupts import Stop

ALWAYS_DOUBLE = ("schedule.episode_reward", torch.float64)  # in some worlds, the only floating-point buffer


class Step(NamedTuple):
    """One step of each agent. In a maze, states are numbered ``row * width + column``."""

    observation: Shaped[Tensor, "agent ..."]
    action: Shaped[Tensor, " agent"]
    """The action taken after that observation."""
    reward: Float[Tensor, " agent"]
    terminated: Bool[Tensor, " agent"]
    """The episode reached its end."""
    truncated: Bool[Tensor, " agent"]
    """The episode was cut short."""
    next_observation: Shaped[Tensor, "agent ..."]
    """Where the move ended, never the next episode's start."""
    moved: Bool[Tensor, " agent"]
    """False at rest and after the protocol's end. There numbered states and actions are -1, and the rest is 0."""


@dataclass(frozen=True, repr=False)
class Rollout:
    """What ``rollout`` returns. Its tensors are those of ``Step``, as [agent, step], or None without a record."""

    episodes: np.ndarray
    """The episodes that ended, with the columns of ``episodes.csv``. Each agent's are counted from 0 in this call."""
    backend: str
    """The backend that ran."""
    observation: Tensor | None = None
    action: Tensor | None = None
    reward: Tensor | None = None
    terminated: Tensor | None = None
    truncated: Tensor | None = None
    next_observation: Tensor | None = None
    moved: Tensor | None = None

    def __repr__(self) -> str:
        record = "no record" if self.moved is None else f"a record of {list(self.moved.shape)} agents and steps"
        return f"<Rollout with {record} and {len(self.episodes):,} finished episodes, on the {self.backend} backend>"


def _check_pair(env: Env, agent: Agent) -> torch.device:
    if not (isinstance(env, Env) and isinstance(agent, Agent)):
        raise UserError(
            f"expected a world and then its agents, from make_env and make_agent, not {type(env).__name__} and "
            f"{type(agent).__name__}."
        )
    device, ours, theirs = env.schedule.time.device, env.spaces, agent.spaces
    if device_of(agent) not in (None, device):
        raise UserError(f"the world is on {device} and the agents are on {device_of(agent)}. Move both with .to().")
    if (size := agent._population.size) != len(env.schedule.time):
        raise UserError(f"there are {size} agents for {len(env.schedule.time)} worlds.")
    if (repr(ours.observation), ours.action) != (repr(theirs.observation), theirs.action):
        raise UserError(
            f"the agents were made for {theirs.observation} observations and {theirs.action} actions, "
            f"but this world has {ours.observation} and {ours.action}."
        )
    if getattr(agent, "takes_parts", False) and ours.parts != theirs.parts:
        raise UserError(
            f"the agents take observations in {len(theirs.parts)} parts, and this world does not show the same parts."
        )
    shows_less = theirs.shows_ahead > ours.shows_ahead or theirs.first.shows_ahead > ours.first.shows_ahead
    if ours.numbering != theirs.numbering or shows_less:
        raise UserError(
            "the agents were made for a world with other walls or rules. To change a world under its agents, give "
            "make_env a protocol."
        )
    if theirs is not ours and theirs.fixed_goals:  # another world may have its goals elsewhere
        agent.spaces = replace(theirs, fixed_goals=False)
    carry_labels(env, agent)
    return device


def _as_users_know(env: Env, states: Tensor) -> Tensor:
    if not env.spaces.states:
        return states
    return torch.cat([env.state_numbers(), states.new_full((1,), -1)])[states]


def _other_precision(module: Env | Agent) -> str | None:
    """Our kernels would misread the tensors of a Module after its ``double()`` or ``half()``."""
    own = (tensor for name, tensor in module.named_buffers() if (name, tensor.dtype) != ALWAYS_DOUBLE)
    kinds = {tensor.dtype for tensor in own if tensor.is_floating_point()}
    converted = kinds and torch.float32 not in kinds and str(module.kernel).startswith("torchsr.")
    return f"a Module in {kinds.pop()}" if converted else None


def _other_part(agent: Agent) -> str | None:
    """A part that was put in by hand may have changed the rules of the kernel that it inherits."""
    kinds = {type(part) for part in agent.children() if isinstance(getattr(part, "kernel", None), str)}
    return next(
        (kind.__name__ for kind in kinds - {getattr(agent, "Memory", None)} if "kernel" not in vars(kind)), None
    )


def _choice(env: Env, agent: Agent, steps: int, wanted: str, record: bool) -> Choice:
    device, size = env.schedule.time.device, len(env.schedule.time)
    beyond_kernel = agent._beyond_kernel or _other_precision(env) or _other_precision(agent) or _other_part(agent)
    backend = choose_backend(wanted, device, type(env), type(agent), beyond_kernel, size * steps)
    if backend != "fused" or device.type != "cuda":
        return Choice(backend)
    if record:
        choice = Choice("compiled")
        fault = "on a GPU it keeps no record; pass record=False"
    elif not (env._table and agent._table):
        fault = "on a GPU it is first checked, which takes Modules from make_env and make_agent"
        choice = without_fused(device, fault)
    else:
        config = resolve(gather([env._table | agent._table | {"agents": size, "backend": wanted}]))
        choice = choose(config, device, size)
        fault = choice.fault
    if fault and wanted == "fused":
        raise UserError(f"backend = 'fused' cannot run: {fault}.")
    for notice in choice.notices:
        notify(notice)
    return choice


def _runner(env: Env, agent: Agent, choice: Choice, record: Record | None, pool: Executor, threads: int) -> Runner:
    if choice.backend != "fused":
        return SteppedRunner(env, agent, choice.backend, notify, record)
    return CudaRunner(env, agent, choice.team) if choice.team else FusedRunner(env, agent, pool, threads, record)


def _whole_blocks(blocks: Iterator[Episodes]) -> Iterator[Episodes]:
    """Make Ctrl-C wait for the end of a block, so that all agents have taken the same steps."""
    while True:
        with Stop() as stop:
            episodes = next(blocks, None)
        if stop.number:
            signal.raise_signal(stop.number)
        if episodes is None:
            return
        yield episodes


def _table(parts: list[Episodes]) -> np.ndarray:
    if not parts:
        return np.zeros(0, dtype=EPISODE)
    counts, records = joined(parts)
    table = np.empty(len(records), dtype=EPISODE)
    table["agent"] = np.repeat(np.arange(len(counts)), counts)
    table["episode"] = np.arange(len(records)) - np.repeat(counts.cumsum() - counts, counts)
    table["phase"], table["steps"], table["return"] = records["phase"], records["steps"], records["total_reward"]
    return table


def rollout(
    env: Env, agent: Agent, steps: int, *, record: bool = True, backend: str = "auto", threads: int | None = None
) -> Rollout:
    """Let every agent take so many steps and learn from them, exactly as ``train`` does. No file is written.

    The world and the agents change in place, so another call goes on where this one stopped.

    Args:
        env: What ``make_env`` returned.
        agent: What ``make_agent`` returned for it.
        steps: The steps of each agent.
        record: Keep every step. Without that, memory does not grow with the steps, and only the episodes are returned.
        backend: ``auto`` takes the fastest that can give what was asked for; or ``torch``, ``compiled`` or ``fused``.
        threads: CPU threads. Default: as many as torch uses.
    """
    device = _check_pair(env, agent)
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        raise UserError(f"steps = {brief(steps)} must be a whole number, at least 1.")
    run = checked(RunSettings, plain({"steps": steps, "backend": backend, "threads": threads}), "")
    steps, threads, until = int(steps), run.threads or torch.get_num_threads(), stepping.clock(env) + int(steps)
    choice = _choice(env, agent, steps, run.backend, record)
    kept = None
    if record:
        need = 2 * steps * tensor_bytes(Record(env, 1))  # renumbering copies the observations
        check_room("the record needs", need, device, "pass record=False, or take fewer steps at a time")
        kept = Record(env, steps)
    with (
        torch_threads(1 if (choice.backend, device.type) == ("fused", "cpu") else threads),
        ThreadPoolExecutor(threads) as pool,
        torch.cuda.device(device if device.type == "cuda" else -1),
    ):
        runner = _runner(env, agent, choice, kept, pool, threads)
        parts = list(_whole_blocks(stepping.blocks(runner, env, until)))
    if short := until - stepping.clock(env):
        notify(f"The protocol ended after {steps - short:,} of these {steps:,} steps.")
    if not agent._cautioned:
        for caution in agent.cautions():
            notify(f"warning: {caution}")
            agent._cautioned = True
    tensors = {name: kept.get_buffer(name) for name in Step._fields} if kept else {}
    for name in ("observation", "next_observation") if kept else ():
        tensors[name] = _as_users_know(env, tensors[name])
    return Rollout(_table(parts), runner.backend, **tensors)


def _forced(env: Env, action: Any) -> Tensor:
    available = env.observe().available
    try:
        given = torch.as_tensor(action).to(available.device).expand(len(available))
    except (TypeError, ValueError, RuntimeError):
        raise UserError(
            f"action = {brief(action)} must be one number, or one for each of the {len(available)} agents."
        ) from None
    if env.spaces.arena and given.isfinite().all():
        return given.float()
    offered = ((given[:, None] == torch.arange(available.shape[1], device=given.device)) & available).any(1)
    for (k,) in (~offered).nonzero()[:1].tolist():
        choices = "headings in radians" if env.spaces.arena else available[k].nonzero()[:, 0].tolist()
        raise UserError(f"action = {given[k].item()} is not open to agent {k}, whose actions are {choices}.")
    return given.long()


@torch.no_grad()
def step(env: Env, agent: Agent, action: Any = None) -> Step:
    """Let every agent take one step and learn from it, on the torch backend.

    This is all of a step: sensing, choosing, moving, learning, the next episode's start, and any batch of training
    that is due. So many calls do what ``rollout`` does on that backend.

    Args:
        env: What ``make_env`` returned.
        agent: What ``make_agent`` returned for it.
        action: Overrule the agents' choices by this action, or by one for each agent.
    """
    _check_pair(env, agent)
    forced, record, before = (
        None if action is None else _forced(env, action),
        Record(env, 1),
        stepping.clock(env),
    )
    record.write(interact(env, agent, forced)[0])
    if (now := stepping.clock(env)) > before:
        do_work_due(periodic_parts(agent), env.schedule, now)
    refuse_shared_labels(env, agent)
    taken = Step(*(record.get_buffer(name)[:, 0] for name in Step._fields))
    return taken._replace(
        observation=_as_users_know(env, taken.observation), next_observation=_as_users_know(env, taken.next_observation)
    )
