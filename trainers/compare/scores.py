"""What each agent of a finished run achieved."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchsr.trainers.config.resolve import Config
from torchsr.trainers.metrics.earnings import WINDOWS, paid_by
from torchsr.trainers.metrics.windows import LATE, RATE
from torchsr.trainers.store.checkpoint import Saved
from torchsr.trainers.store.run import Run
from torchsr.trainers.train.plan import Plan

TEST = "test_"  # begins the name of a metric of the phases with learn = false
SCORES = (RATE, "return", "final_return", f"{TEST}{RATE}", f"{TEST}return")


class Scores(NamedTuple):
    metrics: dict[str, np.ndarray]
    """[agent]"""
    curves: dict[str, np.ndarray]
    """[agent, window]; NaN where the agent ended no episode, or had stopped."""
    edges: np.ndarray
    """The last step of each window."""
    costs: bool
    """Some episode returned less than nothing."""

    def of_agents(self, agents: slice) -> "Scores":
        return self._replace(
            metrics={name: values[agents] for name, values in self.metrics.items()},
            curves={name: values[agents] for name, values in self.curves.items()},
        )


class _Unfinished(NamedTuple):
    """Each agent's last, open episode."""

    steps: np.ndarray
    reward: np.ndarray
    phase: np.ndarray


def _per_episode(
    episodes: np.ndarray, chosen: np.ndarray, unfinished: _Unfinished, prefix: str
) -> dict[str, np.ndarray]:
    """Return each agent's means over some of its episodes. One that ended none of them is judged by its open one."""
    agents = len(unfinished.steps)
    ended = np.bincount(episodes["agent"], chosen, agents)
    found = {}
    for name, otherwise in (("return", unfinished.reward), ("steps", unfinished.steps)):
        sums = np.bincount(episodes["agent"], episodes[name] * chosen, agents)
        found[prefix + name] = np.where(ended > 0, sums / ended.clip(1), otherwise)
    return found


def _in_tests(episodes: np.ndarray, unfinished: _Unfinished, config: Config) -> dict[str, np.ndarray]:
    """Return the metrics of the phases without learning, if every agent has reached one."""
    is_test = np.array([*(not phase.learn for phase in config.phases), False])
    chosen = is_test[episodes["phase"]]
    under_way = is_test[unfinished.phase]
    unfinished = unfinished._replace(steps=unfinished.steps * under_way, reward=unfinished.reward * under_way)
    agents = len(under_way)
    steps = np.bincount(episodes["agent"], episodes["steps"] * chosen, agents) + unfinished.steps
    if not steps.all():
        return {}
    paid = np.bincount(episodes["agent"], episodes["return"] * chosen, agents) + unfinished.reward
    return _per_episode(episodes, chosen, unfinished, TEST) | {f"{TEST}{RATE}": 1000 * paid / steps}


def scores_of(run: Run, config: Config, plan: Plan) -> Scores:
    """Steps of rest are not counted."""
    chunks = [Saved(run.path, first, config) for first, _ in plan.chunks()]
    unfinished = _Unfinished(
        *(
            np.concatenate([saved.array(f"env.schedule.{name}") for saved in chunks])
            for name in ("episode_steps", "episode_reward", "phase")
        )
    )
    episodes = run.episodes()
    agents = plan.agents
    owner = episodes["agent"]
    counts = np.bincount(owner, minlength=agents)
    finished_steps = np.bincount(owner, episodes["steps"], agents)
    lived = finished_steps + unfinished.steps
    earned = np.bincount(owner, episodes["return"], agents) + unfinished.reward
    ends = episodes["steps"].cumsum() - (finished_steps.cumsum() - finished_steps)[owner]
    late = (ends > LATE * lived[owner]) | (episodes["episode"] == counts[owner] - 1)
    late &= unfinished.steps[owner] < (1 - LATE) * lived[owner]  # or else the open episode fills the last tenth
    metrics = _per_episode(episodes, np.ones_like(late), unfinished, "")
    metrics |= _per_episode(episodes, late, unfinished, "final_")
    metrics |= {RATE: 1000 * earned / lived.clip(1), "episodes": counts.astype(float)}
    metrics |= _in_tests(episodes, unfinished, config)

    usual = max(np.sort(lived)[agents // 2], 1)  # one more window holds the rest, so that a straggler sets no scale
    edges = np.unique(np.ceil([*np.linspace(0, usual, WINDOWS + 1)[1:], max(lived.max(), 1)]))
    cell = owner * len(edges) + edges.searchsorted(ends)
    ended, returns, taken = (
        np.bincount(cell, weights, agents * len(edges)).reshape(agents, len(edges))
        for weights in (None, episodes["return"], episodes["steps"])
    )
    paid = returns.cumsum(1, dtype=float)
    for saved in chunks:
        own = slice(saved.progress.first, saved.progress.first + saved.progress.size)
        if "earnings.stretches" in saved.contents:
            exact = paid_by(saved.array("earnings.stretches"), lived[own], earned[own], edges)
            paid[own] = np.where(np.isnan(exact), paid[own], exact)
    spans = np.diff(edges.clip(max=lived[:, None]), prepend=0)
    ended = np.where(ended > 0, ended, np.nan)
    curves = {
        "return": returns / ended,
        "steps": taken / ended,
        RATE: 1000 * np.diff(paid, prepend=0) / np.where(spans > 0, spans, np.nan),
    }
    return Scores(metrics, curves, edges, bool((episodes["return"] < 0).any() or (metrics["return"] < 0).any()))


def _relative_spread(values: np.ndarray) -> float:
    return float(values.std() / (np.abs(values).mean() or 1))


def usual_score(all_scores: Iterable[Scores], config: Config) -> str:
    """Return the metric that the task is about.

    That is the reward rate, unless steps have a cost, or pay so alike that a better agent is one that lasts longer. A
    protocol that ends with a test is about that test.
    """
    every = list(all_scores)
    moving = [phase for phase in config.phases if not phase.rest]
    is_tested = moving and not moving[-1].learn and all(f"{TEST}return" in own.metrics for own in every)
    prefix = TEST if is_tested else ""
    rates, returns = (np.concatenate([own.metrics[prefix + name] for own in every]) for name in (RATE, "return"))
    if any(own.costs for own in every) or 2 * _relative_spread(rates) < _relative_spread(returns):
        return f"{prefix}return"
    return prefix + RATE
