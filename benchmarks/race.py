"""Whether each successor-feature agent learns the open Pinball table with its defaults."""

from collections.abc import Iterator

import numpy as np
import torch

from torchsr.analysis.statistics import interval
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.successor.agent import SuccessorAgent
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.papers.dhtm.design import MEMORIES
from torchsr.trainers.train import stepping
from torchsr.trainers.train.backends.runner import Episodes, joined
from torchsr.trainers.train.plan import make_plan

AGENTS, STEPS, LATE = 16, 6000, 1000


def late_scores(machine: Machine, model: str, agents: int) -> dict[str, np.ndarray]:
    """Return each agent's return in its last quarter of episodes; and of its last steps, its surprise and the entropy
    of its symbols, which is the least surprise that any fixed frequencies could have had."""
    run = {"agents": agents, "chunk": agents, "device": machine.device, "threads": machine.threads}
    config = resolve(gather([{"model": model, "env": "pinball", **run}]))
    plan, (env, agent), readings = make_plan(config), config.build(0, agents), []
    blocks: list[Episodes] = []
    with stepping.workers(plan) as pool:
        runner = stepping.make_runner(env, agent, plan, pool)
        for until in (STEPS - LATE, STEPS):
            blocks += stepping.blocks(runner, env, until)
            if isinstance(agent, SuccessorAgent):
                readings.append((agent.scores.sums[:, 0].cpu().clone(), agent.scores.frequencies.cpu().clone()))
    episodes = joined(blocks)
    returns = np.split(episodes.records["total_reward"], episodes.counts.cumsum()[:-1])
    found = {"return": np.array([own[len(own) * 3 // 4 :].mean() for own in returns])}
    if readings:
        surprise, shares = ((late - early) / LATE for early, late in zip(*readings, strict=True))
        found |= {"surprise": surprise.numpy(), "entropy": -torch.xlogy(shares, shares).sum(2).mean(1).numpy()}
    return found


def race(machine: Machine) -> Iterator[Figure]:
    """16 agents over each memory after 6,000 steps on the open table, beside random."""
    floor = float(late_scores(machine, "random", 1024)["return"].mean())
    yield Figure("random: return", floor)
    for model in MEMORIES:
        found = late_scores(machine, model, AGENTS)
        yield Figure(f"{model}: return", float(found["return"].mean()), at_least=floor + 0.1)
        yield Figure(f"{model}: half its 95% interval", interval(found["return"]).margin)
        yield Figure(
            f"{model}: surprise", float(found["surprise"].mean()), "nats", at_most=float(found["entropy"].mean())
        )
