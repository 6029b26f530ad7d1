"""The running sums and counts that worlds and agents keep, as means over a population."""

from collections.abc import Sequence

from torchsr.core.env import Env
from torchsr.core.roles import Agent

Totals = dict[str, list[float]]


def totals(env: Env, agent: Agent) -> Totals:
    return {
        name: [float(part.double().sum()) for part in tally]
        for name, tally in (env.tallies() | agent.tallies()).items()
    }


def since(earlier: Totals, now: Totals) -> dict[str, float]:
    """Return the means of what has been counted in between."""
    return {
        name: (total - earlier[name][0]) / (count - earlier[name][1])
        for name, (total, count) in now.items()
        if count > earlier[name][1]
    }


def metrics(chunks: Sequence[Totals]) -> dict[str, float]:
    """Return the means over the whole run."""
    sums = {name: [sum(parts) for parts in zip(*(chunk[name] for chunk in chunks), strict=True)] for name in chunks[0]}
    return {name.replace("/", "_"): total / count for name, (total, count) in sums.items() if count}
