"""Planning by expected free energy in the W-maze, beside pymdp."""

import copy
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.active_inference import planner
from torchsr.active_inference.agent import GOAL_PREFERENCE, ActiveInference
from torchsr.benchmarks.harness import Figure, Machine, Timing, one_core
from torchsr.core.env import Env
from torchsr.core.indexing import take
from torchsr.core.threads import torch_threads
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.console import notify
from torchsr.trainers.train.backends.fused import FusedRunner

AGENTS, STEPS, CHECKED = 256, 600, 8
BATCHES = (1, 16, 256)  # pymdp is timed at each, and its best counts
RATE = "plans/s"
LOG, EXP = 20, 22  # the operations of the kernel's polynomials, where a fused multiply-add is two


class Work(NamedTuple):
    """What the kernel needs for one step of one agent, on average."""

    operations: float
    """Of floating-point arithmetic, without padding, comparisons and indexing."""
    bytes: float
    """Of tables and state, read or written. Nearly all are in the cache, since agents share their maps."""


def population(agents: int, **settings: object) -> tuple[Env, ActiveInference]:
    """Return agents that have learned their maps, in the W-maze."""
    model = {"name": "active-inference", **settings}
    env, agent = resolve(gather([{"model": model, "env": "w-maze", "threads": 1}])).build(0, agents)
    assert isinstance(agent, ActiveInference)
    return env, agent


def work_per_step(env: Env, agent: ActiveInference, steps: int = STEPS) -> Work:
    """Run agents with deterministic maps, and count the kernel's work from what varies between steps.

    That is the number of clones that a belief rests on, and whether level 2 runs, and from how many states.
    """
    nodes, policies, actions = sum(agent.policies.sizes), agent.policies.sizes[-1], agent.spaces.actions
    states, task_states, wells = agent.space.prior.shape[1], agent.task.prior.shape[1], agent.wells
    operations = numbers = 0.0
    with ThreadPoolExecutor(1) as thread:
        runner, began = FusedRunner(env, agent, thread, 1), int(env.schedule.time.max())
        for now in range(began, began + steps):
            joint = take(agent.space.likelihood, env.observe().state % agent.views) * agent.space.prior
            clones, reports = (joint > 0).sum(1), -agent.term_sums[:, 1, 2]
            runner.advance(now, now + 1)
            reports += agent.term_sums[:, 1, 2]
            predicted = wells * task_states * (agent.task_belief > 0).sum(1)
            # The floor and the sums along the tree; each clone's two terms of Σ p ln p; and its earlier clones.
            at_node = 10 + clones * (7 + 2 * (LOG + 1)) + clones * (clones - 1) / 2
            at_policy, at_state = 10 + EXP + 2 * actions, 7 + LOG
            level_1 = nodes * at_node + policies * at_policy + states * at_state + 6 * clones
            level_2 = 2 * predicted + task_states * (5 + 4 * wells)
            operations += float((level_1 + reports * level_2).mean())
            level_1 = nodes * (3 + 4 * clones) + policies * (1 + actions) + 4 * states
            level_2 = predicted + task_states * (4 + agent.task.likelihood.shape[1])
            numbers += float((level_1 + reports * level_2).mean())
    return Work(operations / steps, 4 * numbers / steps)


def _pymdp(model: planner.POMDP, belief: Tensor, policies: planner.Policies) -> Callable[[], np.ndarray]:
    """Return its planner, batched and compiled. It gives each policy's −G."""
    import jax
    from pymdp.control import update_posterior_policies

    sequences = jax.numpy.asarray(policies.sequences.numpy()[..., None])
    habit = jax.numpy.full(len(sequences), 1 / len(sequences))

    def plan(qs: jax.Array, a: jax.Array, b: jax.Array, c: jax.Array) -> tuple[jax.Array, jax.Array]:
        return update_posterior_policies(sequences, [qs], [a], [b], [c], habit, None, None, [[0]], [[0]], gamma=0.5)

    arrays = [jax.numpy.asarray(array.numpy()) for array in (belief, model.A, model.B, model.C)]
    compiled = jax.jit(jax.vmap(plan)).lower(*arrays).compile()
    return lambda: np.asarray(compiled(*arrays)[1])


def _kernels_plans(env: Env, agent: ActiveInference) -> Float[Tensor, "agent policy"]:
    """Take a step, and return the −G that the kernel has left in its scratch."""
    with ThreadPoolExecutor(1) as thread:
        runner, now = FusedRunner(env, agent, thread, 1), int(env.schedule.time.max())
        rooms = [runner.new_scratch() for _ in agent.goal]
        runner.edges = list(range(len(rooms) + 1))  # each agent is a task, and so gets a scratch of its own
        runner.new_scratch = iter(rooms).__next__  # type: ignore[assignment]
        runner.advance(now, now + 1)
    backwards, leaves = agent.policies.sequences.flip(1).tolist(), 1 + sum(agent.policies.sizes[:-1])
    places = [leaves + sorted(backwards).index(policy) for policy in backwards]
    return torch.tensor(np.stack([room.sums.sum(0)[places] for room in rooms]))


def difference_from_pymdp(env: Env, agent: ActiveInference) -> float:
    """Return the largest difference in nats between pymdp's expected free energies and the Module's or the kernel's.

    pymdp has preferences for symbols only, so each state is given its symbol's, high enough to escape the penalty.
    """
    env, agent = copy.deepcopy((env, agent))
    model, belief = agent.space.model(), agent._locate(env.observe())
    wanted = GOAL_PREFERENCE + 1 + 5 * torch.rand(model.C.shape, generator=torch.Generator().manual_seed(0))
    of_states = (wanted[:, None] @ model.A)[:, 0]
    agent.goal_preferences.copy_(of_states[:, None])
    theirs = _pymdp(model._replace(C=wanted - of_states.logsumexp(1, keepdim=True)), belief, agent.policies)()
    module = torch.add(*planner.expected_free_energy(model, belief, agent.policies, of_states))
    return max(float(np.abs(ours.numpy() - theirs).max()) for ours in (module, _kernels_plans(env, agent)))


def _timed(job: Callable[[], object], plans: int, repeats: int = 1) -> Callable[[], Timing]:
    def run() -> Timing:
        began = time.process_time()
        for _ in range(repeats):
            job()
        return Timing(plans * repeats / (time.process_time() - began), 0)

    return run


def _step(env: Env, agent: ActiveInference, steps: int) -> None:
    with ThreadPoolExecutor(1) as thread:
        now = int(env.schedule.time.max())
        FusedRunner(env, agent, thread, 1).advance(now, now + steps)


def planning(machine: Machine) -> Iterator[Figure]:
    """Plans of 99 policies of 5 steps over 72 states, on one core. The fused figure is of whole agent-steps."""
    if not (peer := find_spec("pymdp")):
        notify('pymdp is not installed, so it sits out. To add it: pip install ".[bench]" in the checkout.')
    with one_core(), torch_threads(1), torch.no_grad():
        env, agent = population(AGENTS)
        _step(env, agent, 5)  # which compiles, and leaves some beliefs sure and some not
        model, belief = agent.space.model(), agent._locate(env.observe())
        jobs = {
            "fused": _timed(lambda: _step(env, agent, STEPS), AGENTS * STEPS),
            "torch": _timed(lambda: planner.expected_free_energy(model, belief, agent.policies), AGENTS, 5),
        }
        for batch in BATCHES if peer else ():
            plan = _pymdp(planner.POMDP(*(array[:batch] for array in model)), belief[:batch], agent.policies)
            jobs[f"pymdp, {batch} at once"] = _timed(plan, batch, AGENTS // batch)
        timings = machine.best_of_rounds(jobs)
        yield from (Figure(name, timing.rate, RATE) for name, timing in timings.items())
        if peer:
            best = max(timing.rate for name, timing in timings.items() if name.startswith("pymdp"))
            yield Figure("fused / pymdp", timings["fused"].rate / best, "×", at_least=100)
            _step(*(few := population(CHECKED)), 5)
            yield Figure("largest difference from pymdp", difference_from_pymdp(*few), "nats", at_most=1e-3)
        work = work_per_step(*population(16))
        yield Figure("arithmetic of a step", work.operations, "operations")
        yield Figure("tables and state of a step", work.bytes, "bytes")
