"""The kernel beside the Module, at the full size: 72 states and 99 policies."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch

import torchsr
from tests.helpers import advance, assert_same, configure, snapshot
from torchsr.active_inference.agent import ActiveInference
from torchsr.active_inference.kernels import elementary
from torchsr.active_inference.maps import Maps, SpatialMap
from torchsr.conformance import rules
from torchsr.core.env import interact
from torchsr.core.graph import Graph
from torchsr.core.kernels.vectors import load_anywhere, store_anywhere
from torchsr.envs.w_maze.layout import due_arms, layout
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.trial import Mismatch

FORCED = [
    {"explore": True, "steps": 50, "max_steps": 21},
    {"rest": True, "steps": 2},
    {"explore": True, "episodes": 2, "max_steps": 15, "learn": False},
]
LESIONS = {name: [False, True] for name in ("disrupt", "cut_bottom_up", "ablate_information")}


def true_maps():
    """The maze itself, less the moves into walls, and a task map of four stages that knows the usual rule."""
    maze, poses = layout(), torch.arange(64)
    counts = torch.nn.functional.one_hot(torch.tensor(maze.next_pose).T).float() * (1 - torch.eye(64))
    space, wells, due = Graph(poses, torch.tensor(maze.view), counts), torch.tensor(maze.wells), due_arms("LCRC")
    # Its state 3 × stage + arm is a visit to that arm, after which that stage is due.
    symbols = torch.tensor([2 * arm + (arm == due[stage - 1]) for stage in range(4) for arm in range(3)])
    visits = torch.zeros(3, 12, 12)
    for state in range(12):
        for arm in range(3):
            visits[arm, state, (state // 3 + (arm == due[state // 3])) % 4 * 3 + arm] = 1
    task, found = Graph(torch.arange(12), symbols, visits), SpatialMap(None, space, True, 1, None)
    return Maps(found, wells, space.distances()[:, wells], None, task, None, 9 * (1 - torch.eye(3)))


def taught(size, protocol=None, first=0, **settings):
    env, agent = configure("active-inference", "w-maze", protocol, settings).build(first, size, None)
    for k in range(size):
        agent._adopt(k, true_maps(), 5.0, 1.0)
    agent._begin()
    return env, agent


def invented(size, protocol, world=None, **settings):
    world = {"name": "w-maze", **(world or {})}
    env, agent = configure("active-inference", world, protocol, settings).build(0, size, None)
    agent.invent_preparation(torch.Generator().manual_seed(0))
    return env, agent


def assert_backends_agree(fused, steps):
    eager = copy.deepcopy(fused)
    assert advance(*fused, steps, "fused") == advance(*eager, steps, "torch")
    assert_same(snapshot(*fused), snapshot(*eager), 2e-5)


@pytest.mark.parametrize("depth", [1, 5, pytest.param(7, marks=pytest.mark.slow)])
def test_it_agrees_with_torch_in_the_true_maze_with_every_lesion(depth):
    env, agent = taught(16, FORCED, depth=depth, threshold=[-14.8, -9.0], **LESIONS)
    assert (agent.kernel_tables.outcomes_of == 0).all()
    assert_backends_agree((env, agent), 90)
    assert agent.term_sums[:, 1, 2].max() > 20  # level 2 has heard reports


def test_it_agrees_with_torch_on_any_maps_with_a_light_and_switching_rules():
    world = {"light": True, "switch_steps": [4, 9], "rule": ["LCLR", "RCRL"]}
    env, agent = invented(12, FORCED, world, sharpness=[0.0, 1.0, 16.0], task_precision=[0.0, 2.0])
    agent.task.preferences[:, 0] = -math.inf
    assert agent.kernel_tables.outcomes_of[:4].tolist() == [0, -1, 1, -1]
    assert_backends_agree((env, agent), 90)


@pytest.mark.parametrize("make", [taught, invented])
def test_each_plan_and_choice_is_the_modules(make):
    """Both start each step from one state, so that the agents may choose freely."""
    (env, agent), alike = make(8, None, space_precision=[0.5, 4.0]), 0
    with ThreadPoolExecutor(1) as pool:
        runner = FusedRunner(env, agent, pool, 1)
        for now in range(60):
            twin_env, twin = copy.deepcopy((env, agent))
            interact(twin_env, twin)
            runner.advance(now, now + 1)
            torch.testing.assert_close(agent.planned, twin.planned, rtol=2e-5, atol=2e-5)
            alike += int(((env.pose == twin_env.pose) & (agent.goal == twin.goal)).sum())
    assert alike >= 8 * 60 - 1


def test_a_free_agent_alternates_and_is_the_same_bit_for_bit_in_any_population():
    whole, part = taught(9), taught(2, first=5)
    for _, agent in (whole, part):  # agent 6 is unsure where its left turns lead
        unsure = agent.space.transitions[6 - agent.population.first, :, 0]
        unsure.lerp_(unsure.roll(1, 0), 0.01)
    with ThreadPoolExecutor(2) as pool:
        FusedRunner(*whole, pool, 2).advance(0, 700)
    for steps in (1, 2, 297, 1, 399):
        advance(*part, steps, "fused")
    assert_same(snapshot(*part), snapshot(*whole, slice(5, 7)), 0)
    assert whole[0].successes.sum() > max(0.75 * whole[0].visits.sum(), 200)


def test_a_rollout_takes_the_kernel_and_sees_a_map_that_was_edited_since_the_last():
    env, agent = taught(2, [{"explore": True}])
    assert torchsr.rollout(env, agent, 10, record=False).backend == "fused"
    agent.space.transitions[1] = agent.space.transitions[1].roll(1, 1)
    agent.goal_preferences[0] -= 1
    assert_backends_agree((env, agent), 20)


def test_a_subclass_does_not_get_the_kernel():
    class Changed(ActiveInference):
        pass

    env, agent = taught(1)
    agent.__class__ = Changed
    assert torchsr.rollout(env, agent, 2).backend == "torch"


def test_the_trial_on_a_new_card_passes_and_can_fail(monkeypatch):
    monkeypatch.setattr(rules.first_contact, "AGENTS", 4)
    config = configure("active-inference", "w-maze")
    rules.the_kernel_does_what_the_module_does(config)
    tables = ActiveInference.kernel_tables.fget

    def spoiled(agent):
        (found := tables(agent)).outcomes.floor_alike.zero_()
        return found

    monkeypatch.setattr(ActiveInference, "kernel_tables", property(spoiled))
    with pytest.raises(Mismatch):
        rules.the_kernel_does_what_the_module_does(config)


def test_the_logarithm_of_a_vector_is_right_to_a_few_roundings():
    @numba.njit
    def apply(numbers):
        for first in range(0, len(numbers), 16):
            store_anywhere(numbers, (first,), elementary.log(load_anywhere(numbers, (first,))))

    numbers = np.concatenate([np.geomspace(1e-37, 1e3, 4096), np.linspace(0.5, 1.5, 4096)]).astype(np.float32)
    expected = np.log(numbers.astype(np.float64))
    apply(numbers)
    np.testing.assert_allclose(numbers, expected, rtol=4 * 2.0**-23)
