"""Running a condition: every learned agent for many trials, with each step recorded."""

import itertools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from torchsr.active_inference.agent import ActiveInference
from torchsr.active_inference.maps import Maps
from torchsr.core.indexing import assign
from torchsr.core.threads import each_agent, torch_threads
from torchsr.envs.w_maze.layout import NORTH, RULES, WELLS, layout
from torchsr.envs.w_maze.world import WMaze
from torchsr.trainers.papers.study import Options
from torchsr.trainers.papers.vandemaele2024.rules import rule_nodes
from torchsr.trainers.train.backends.runner import Runner
from torchsr.trainers.train.plan import make_plan
from torchsr.trainers.train.stepping import make_runner

PRESET = "vandemaele2024-alternation"
CPU_CHUNK = 320  # agents to a thread at a time; more are no quicker
RESET_CHANCE = 1 / 3
ARM_LENGTH = 2  # cells below the top one


class Size(NamedTuple):
    agents: int
    """Each has maps of its own."""
    trials: int


class Condition(NamedTuple):
    title: str
    settings: Mapping[str, Any]
    steps: int = 300
    resets: Literal["pose", "both"] | None = None
    """What to reset, by chance, in an arm's lowest cell when facing up: the belief about the pose, or both levels."""
    reads_rules: bool = False
    """Record level 2's belief in each of the paper's three rules."""


THREE_RULES = {"env.taught": list(RULES)}
LIGHT = {"env.light": True, "model.reward_preference": 1.0, "model.habit": 0.0}
RANDOM = {"model.task_precision": 0.0, "model.habit": 0.0}
DISRUPT = {"model.disrupt": True}
ABLATE = {"model.ablate_information": True}
CUT = {"model.cut_bottom_up": True}
INEXACT = {"model.space_clones": 6, "model.space_tries": 1}  # 13 poses share the commonest view
SWITCH = {"env.switch_steps": 300}
CONDITIONS = {
    "one-rule": Condition("one rule", {}),
    "one-rule-disrupted": Condition("one rule, disrupted", DISRUPT),
    "random": Condition("random", RANDOM),
    "light": Condition("light", LIGHT),
    "light-disrupted": Condition("light, disrupted", LIGHT | DISRUPT),
    "three-rules": Condition("three rules", THREE_RULES),
    "three-rules-disrupted": Condition("three rules, disrupted", THREE_RULES | DISRUPT),
    "switching-three-rules": Condition("three rules", THREE_RULES | SWITCH, 900, reads_rules=True),
    "switching-one-rule": Condition("one rule", SWITCH, 900),
    "switching-random": Condition("random", RANDOM | SWITCH, 900),
    "cut": Condition("bottom-up cut", CUT),
    "cut-ablated": Condition("cut, without", CUT | ABLATE),
    "cut-inexact": Condition("cut, inexact maps", CUT | INEXACT),
    "cut-inexact-ablated": Condition("cut, inexact maps, without", CUT | INEXACT | ABLATE),
    "pose-resets": Condition("pose, with", {}, resets="pose"),
    "pose-resets-ablated": Condition("pose, without", ABLATE, resets="pose"),
    "resets": Condition("both, with", {}, resets="both"),
    "resets-ablated": Condition("both, without", ABLATE, resets="both"),
}


class Trials(NamedTuple):
    """The arrays are [trial, agent, step], as each step left things."""

    pose: np.ndarray
    paid: np.ndarray
    inbound: np.ndarray
    """The step began with the rule's central arm due."""
    rule: np.ndarray
    beliefs: np.ndarray
    """With a last axis of rules: level 2's belief in the states of each. Taken only if the condition asks."""
    maps: list[Maps]

    @property
    def arm(self) -> np.ndarray:
        """The arm visited, or -1."""
        return np.asarray(layout().arm[self.pose])

    def success(self, kind: str = "any") -> np.ndarray:
        """Return each agent's share of visits that paid."""
        visits = (self.arm >= 0) & ((kind == "any") | (self.inbound == (kind == "inbound")))
        return np.asarray((self.paid & visits).sum((0, 2)) / np.maximum(visits.sum((0, 2)), 1))


def run_trials(options: Options, size: Size, condition: Condition, report: Callable[[float], None]) -> Trials:
    settings = {**condition.settings, "model.maps": size.agents, "env.max_steps": condition.steps + 1}
    config = options.config(PRESET, "active-inference", size.agents * size.trials, settings)
    plan = make_plan(config)
    with torch_threads(plan.threads):
        _, learner = config.build(0, size.agents, lambda share: report(share / 2))
    assert isinstance(learner, ActiveInference)
    pool, of_rule = [learner.pool[k] for k in range(size.agents)], torch.zeros(*learner.task_belief.shape, len(RULES))
    for k, (number, name) in itertools.product(range(size.agents), enumerate(RULES)) if condition.reads_rules else ():
        of_rule[k, rule_nodes(pool[k], name), number] = 1
    on_cpu = plan.device.type == "cpu"
    chunk = min(plan.chunk, CPU_CHUNK, -(-plan.agents // plan.threads)) if on_cpu else plan.piece or plan.chunk
    firsts, done = range(0, plan.agents, chunk), []

    def run(number: int) -> list[np.ndarray]:
        env, agent = config.build(firsts[number], min(chunk, plan.agents - firsts[number]))
        assert isinstance(env, WMaze) and isinstance(agent, ActiveInference)
        own_rules = of_rule[agent.population.ids % size.agents].to(plan.device)
        with ThreadPoolExecutor(1) as thread:
            # Generated code would have to be compiled anew for each condition.
            own_plan = replace(plan, backend=plan.backend.replace("compiled", "torch"), threads=1)
            recorded = _record(env, agent, make_runner(env, agent, own_plan, thread), condition, own_rules)
        done.append(number)
        report((1 + len(done) / len(firsts)) / 2)
        return recorded

    with torch_threads(1):
        chunks = each_agent(run, len(firsts), plan.threads if on_cpu else 1)
    pose, paid, inbound, rule, beliefs = (
        np.concatenate(parts).reshape(size.trials, size.agents, *parts[0].shape[1:])
        for parts in zip(*chunks, strict=True)
    )
    return Trials(pose, paid, inbound, rule, beliefs, pool)


@torch.no_grad()
def _record(
    env: WMaze, agent: ActiveInference, runner: Runner, condition: Condition, of_rule: torch.Tensor
) -> list[np.ndarray]:
    mouths = [layout().poses.index((row + ARM_LENGTH, column, NORTH)) for row, column in WELLS]
    at_mouth = torch.isin(torch.arange(len(layout().poses)), torch.tensor(mouths)).to(env.pose.device)
    chance, steps = agent.population.stream("reset").to(env.pose.device), []
    for now in range(condition.steps):
        if condition.resets:
            time = env.schedule.time
            lost = at_mouth[env.pose] & (chance.pair(time)[0] < RESET_CHANCE)
            assign(agent.space.prior, agent.space.initial, lost)
            agent.forget(lost & (condition.resets == "both"), time)
        inbound, rule, successes = env.inbound(), env.rule.clone(), env.successes.sum(1)
        runner.advance(now, now + 1)
        paid = env.successes.sum(1) > successes
        steps.append((env.pose.clone(), paid, inbound, rule, (agent.task_belief[:, None] @ of_rule)[:, 0]))
    return [torch.stack(column, 1).cpu().numpy() for column in zip(*steps, strict=True)]
