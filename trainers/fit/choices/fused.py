"""Replaying a built-in agent in its own kernel, on a CPU."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import torch

from torchsr.core.kernels import rules as protocol
from torchsr.core.kernels.jit import kernel
from torchsr.core.kernels.loop import completed
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.views import views
from torchsr.core.roles import Agent, periodic_parts
from torchsr.core.threads import torch_threads
from torchsr.fit.agents import LEAST_CHANCE, AgentPart
from torchsr.fit.data import Cohort
from torchsr.fit.kernels.agents import Script, World, build_follow
from torchsr.fit.kernels.simulation import Outcomes, Runs, new_runs
from torchsr.fit.parameters import Settings
from torchsr.trainers.train.backends.batches import Batches, restated_parts
from torchsr.trainers.train.backends.fused import versioned


def has_kernel(kind: type[Agent]) -> bool:
    """A kernel restates one class, and for a fit it must also offer ``preferences``."""
    return bool(name := vars(kind).get("kernel", "")) and hasattr(import_module(name), "preferences")


@functools.cache
def _follow(name: str, sizes: Sizes, *parts: str) -> Callable[..., None]:
    rules = completed(name, protocol.OPTIONAL)
    return kernel(build_follow(rules, sizes), (versioned(rules), sizes, *parts))


class FusedAgentPart(AgentPart):
    def follow(
        self, cohort: Cohort, subjects: np.ndarray, settings: Settings, values: np.ndarray, errors: np.ndarray
    ) -> None:
        zeros = np.zeros(len(subjects), np.int64)
        weights = np.zeros((len(subjects), 2, 1))
        idle = new_runs(self.world.setup.task, cohort, subjects, 0, 0, 1, weights, zeros, Outcomes.none(), zeros)
        script = Script(cohort.choices, cohort.lasts, cohort.firsts[subjects], cohort.counts[subjects], idle, cohort)
        self._run(settings, script, values)
        errors[:] = np.nan

    def simulate(self, settings: Settings, runs: Runs, design: Cohort) -> None:
        firsts = np.arange(len(runs.subjects)) * runs.room
        script = Script(runs.made, runs.made.first[1:], firsts, runs.counts, runs, design)
        self._run(settings, script, np.zeros((len(firsts), 1, self.world.setup.spaces.actions)))

    @torch.no_grad()
    def _run(self, settings: Settings, script: Script, values: np.ndarray) -> None:
        agent, threads, setup = self.build(settings, len(values)), torch.get_num_threads(), self.world.setup
        assert agent.kernel
        sizes, periodic = Sizes(setup.spaces.actions, **agent.kernel_sizes()), periodic_parts(agent)
        parts = (name for part in agent.children() if isinstance(name := getattr(part, "kernel", None), str))
        follow, rules = _follow(agent.kernel, sizes, *parts), import_module(agent.kernel)
        offered = self.world.available.numpy() @ (1 << np.arange(sizes.actions))
        least = 0.0 if self.temperatures else LEAST_CHANCE
        world = World(setup.task, offered, self.world.ahead.numpy(), np.array(setup.payoffs, float), least)
        arrays, now, everyone = views(agent, rules.Arrays), 0, np.arange(len(values))

        def run(agents: np.ndarray, now: int, until: int) -> None:
            follow(world, arrays, script, agents, now, until, rules.new_scratch(agent, sizes), values)

        with ThreadPoolExecutor(threads) as pool, torch_threads(1):
            batches = {part: Batches(part, own, pool, threads) for part, own in restated_parts(agent).items()}
            while (going := (script.counts > now) | script.runs.going).any():
                until = min((now + part.period - now % part.period for part in periodic), default=2**62)
                shares = [everyone[going][thread::threads].copy() for thread in range(threads)]
                list(pool.map(functools.partial(run, now=now, until=until), shares))
                alive, now = script.counts >= until, until
                for part in (part for part in periodic if now % part.period == 0):
                    if part in batches:
                        batches[part].run(everyone[alive])
                    else:
                        part.consolidate(torch.from_numpy(alive))
