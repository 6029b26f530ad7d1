"""What each agent of a finished run achieved."""

from typing import NamedTuple

import numpy as np
import torch

from torchsr.trainers.config.resolve import Config
from torchsr.trainers.store import checkpoint
from torchsr.trainers.store.run import Run
from torchsr.trainers.train.plan import Plan

RATE = "reward_per_1000_steps"
WINDOWS = 20


class Scores(NamedTuple):
    metrics: dict[str, np.ndarray]
    """[agent]"""
    curves: dict[str, np.ndarray]
    """[agent, window]; NaN where the agent ended no episode, or had stopped."""
    edges: np.ndarray
    """The last step of each window."""
    costs: bool
    """Some episode returned less than nothing."""


def _unfinished(run: Run, config: Config, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps and the reward of each agent's last, open episode."""
    steps, reward = torch.zeros(plan.agents, dtype=torch.int64), torch.zeros(plan.agents, dtype=torch.float64)
    for first, size in plan.chunks():
        own = {"env.schedule.episode_steps": steps, "env.schedule.episode_reward": reward}
        checkpoint.Saved(run.path, first, config).load({name: part[first : first + size] for name, part in own.items()})
    return steps.numpy(), reward.numpy()


def scores_of(run: Run, config: Config, plan: Plan) -> Scores:
    """An agent that ended no episode is judged by its open one. Steps of rest are not counted."""
    episodes, agents, (open_steps, open_reward) = run.episodes(), plan.agents, _unfinished(run, config, plan)
    owner, counts = episodes["agent"], np.bincount(episodes["agent"], minlength=agents)
    totals = {name: np.bincount(owner, episodes[name], agents) for name in ("return", "steps")}
    lived = totals["steps"] + open_steps
    ends = episodes["steps"].cumsum() - (totals["steps"].cumsum() - totals["steps"])[owner]
    late = (ends > 0.9 * lived[owner]) | (episodes["episode"] == counts[owner] - 1)
    late &= open_steps[owner] < 0.1 * lived[owner]  # or else the open episode fills the last tenth
    metrics = {}
    for prefix, chosen in (("", np.ones_like(late)), ("final_", late)):
        ended = np.bincount(owner, chosen, agents)
        for name, unfinished in (("return", open_reward), ("steps", open_steps)):
            sums = np.bincount(owner, episodes[name] * chosen, agents)
            metrics[prefix + name] = np.where(ended > 0, sums / ended.clip(1), unfinished)
    metrics |= {RATE: 1000 * (totals["return"] + open_reward) / lived.clip(1), "episodes": counts.astype(float)}

    usual = max(np.sort(lived)[agents // 2], 1)  # one more window holds the rest, so that a straggler sets no scale
    edges = np.unique(np.ceil([*np.linspace(0, usual, WINDOWS + 1)[1:], max(lived.max(), 1)]))
    cell, shape = owner * len(edges) + edges.searchsorted(ends), (agents, len(edges))
    ended, paid, taken = (
        np.bincount(cell, weights, agents * len(edges)).reshape(shape)
        for weights in (None, episodes["return"], episodes["steps"])
    )
    spans, ended = np.diff(edges.clip(max=lived[:, None]), prepend=0), np.where(ended > 0, ended, np.nan)
    curves = {"return": paid / ended, "steps": taken / ended, RATE: 1000 * paid / np.where(spans > 0, spans, np.nan)}
    return Scores(metrics, curves, edges, bool((episodes["return"] < 0).any() or (metrics["return"] < 0).any()))
