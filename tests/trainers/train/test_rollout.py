"""Worlds and agents made and stepped by hand."""

import io
import os
import signal

import numpy as np
import pytest
import torch

import torchsr
from tests.conformance.cases import COARSE, SMALL
from tests.gpu.common import needs_compiler
from tests.helpers import FORCED, ROOM, assert_same, snapshot
from torchsr import UserError
from torchsr.conformance.rules import ANY_WORLD
from torchsr.trainers.config import registry

FIELDS = torchsr.Step._fields
WORLDS = {"ddc": {"name": "noisy-box", "max_steps": 30}, "active-inference": {"name": "w-maze", "max_steps": 30}}


def by_hand(model, world=None, agents=3, settings=None, **options):
    world = dict(world or WORLDS.get(model, {"name": "maze", "maze": ROOM, "max_steps": 30}))
    env = torchsr.make_env(world.pop("name"), agents, **world, **options)
    return env, torchsr.make_agent(model, env, **SMALL.get(model, {}) | (settings or {}))


def quick_or_promise(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.promise) for name in names]


@pytest.mark.parametrize("model", quick_or_promise(registry.MODELS, ("sr-td", "lstm")))
def test_a_rollout_has_the_episodes_of_train(home, model):
    world = WORLDS.get(model, {"name": "maze", "maze": ROOM, "max_steps": 30})
    config = {"model": {"name": model} | SMALL.get(model, {}), "env": world}
    backend = "torch" if model in ("dhtm", "cscg", "lstm", "rwkv") else "auto"  # their kernels are slow to compile
    run, (env, agent) = torchsr.train(config, agents=3, steps=150, seed=5, backend=backend), by_hand(model, seed=5)
    files, steps, stored = set(home.rglob("*")), torchsr.rollout(env, agent, 150, backend=backend), run.episodes()
    assert steps.backend == run.results["backend"] and set(home.rglob("*")) == files
    for column in stored.dtype.names:
        assert steps.episodes[column] == pytest.approx(stored[column], rel=1e-5, abs=1e-9)
    assert_same(snapshot(env, agent), snapshot(run.env, run.agent), 1e-6)
    for k, ended in enumerate(steps.terminated | steps.truncated):
        assert np.diff(ended.nonzero()[:, 0], prepend=-1).tolist() == stored["steps"][stored["agent"] == k].tolist()


def test_sweeps_are_shared_out_as_in_a_config(home):
    settings = {"model.gamma": [0.8, 0.9], "env.step_reward": [0.0, -0.1, -0.2]}
    run = torchsr.train(env="room.txt", agents=12, steps=40, set=settings)
    env = torchsr.make_env("room.txt", 12, step_reward=np.array([0, -0.1, -0.2]))
    agent = torchsr.make_agent(torchsr.SRTD, env, gamma=(0.8, 0.9))
    assert torchsr.rollout(env, agent, 40, record=False).observation is None
    assert_same(snapshot(env, agent), snapshot(run.env, run.agent), 0)
    assert torch.equal(env.to_grid(agent.successors(), (1, 2)), run.successors())


def test_the_record_is_numbered_as_the_maze_is_drawn():
    env, agent = by_hand("sr-td")
    steps, text = torchsr.rollout(env, agent, 200), ROOM.replace("\n", "")
    for state, action, after, paid in zip(
        *(part.flatten().tolist() for part in (steps.observation, steps.action, steps.next_observation, steps.reward)),
        strict=True,
    ):
        row, column = np.add(divmod(state, 4), [(-1, 0), (0, 1), (1, 0), (0, -1)][action])
        assert after == (
            row * 4 + column if 0 <= row < 3 and 0 <= column < 4 and text[row * 4 + column] != "#" else state
        )
        assert paid == (text[after] == "G")
    assert steps.terminated.any() and (steps.observation[:, 1:][steps.terminated[:, :-1]] == 0).all()


CASES = {
    "maze": ("sr-td", {"name": "maze", "maze": ROOM}, FORCED),
    "images": ("random", COARSE, ANY_WORLD),
    "points": ("random", {"name": "noisy-box"}, ANY_WORLD),
}


@pytest.mark.parametrize(
    ("case", "backend"),
    [("maze", "fused")]
    + [
        pytest.param(*pair, marks=pytest.mark.promise)
        for pair in (("maze", "compiled"), ("images", "fused"), ("points", "fused"))
    ],
)
def test_every_backend_keeps_the_same_record_through_rests_and_past_the_end(capsys, case, backend):
    model, world, protocol = CASES[case]
    records = []
    for one in ("torch", backend):
        pair = by_hand(model, world, 19, protocol=protocol)
        parts = [torchsr.rollout(*pair, length, backend=one) for length in (7, 250)]
        records.append({name: torch.cat([getattr(part, name) for part in parts], 1) for name in FIELDS})
        assert parts[1].backend == one and "The protocol ended after" in capsys.readouterr().err
    assert_same(*records)
    moved = records[0]["moved"]
    assert moved.any() and not moved[:, -1].any() and (records[0]["action"][~moved] == -(case != "points")).all()


def test_single_steps_leave_nothing_out():
    (env, agent), (twin_env, twin) = by_hand("lstm"), by_hand("lstm")
    before, whole = agent.memory.weights.recurrent.clone(), torchsr.rollout(twin_env, twin, 40, backend="torch")
    steps = [torchsr.step(env, agent) for _ in range(40)]
    assert_same(
        [torch.stack(part, 1) for part in zip(*steps, strict=True)], [getattr(whole, name) for name in FIELDS], 0
    )
    assert_same(snapshot(env, agent), snapshot(twin_env, twin), 0)
    assert not torch.equal(agent.memory.weights.recurrent, before)


def test_an_agent_that_is_stepped_without_its_batches_says_that_it_is_not_learning():
    env, agent = by_hand("lstm")
    with pytest.warns(UserWarning, match="not learning.*torchsr.step"):
        for _ in range(30):
            agent.sense(env.observe(), env.moment())
            agent.learn(env.step(agent.act(env.observe()))[0])
    assert not any(buffer.requires_grad for buffer in agent.buffers())


def test_a_memory_that_was_put_in_by_hand_is_not_given_to_its_parents_kernel():
    class Deaf(torchsr.LSTM):
        def learn(self, where):
            pass

    env, agent = by_hand("lstm")
    agent.memory.__class__, before = Deaf, agent.memory.weights.recurrent.clone()
    assert torchsr.rollout(env, agent, 20).backend == "torch" and torch.equal(agent.memory.weights.recurrent, before)


def test_an_agent_in_double_precision_is_not_given_to_a_kernel():
    (env, agent), (twin_env, twin) = (by_hand("sr-td", protocol=[{"explore": True}]) for _ in range(2))
    assert [torchsr.rollout(*pair, 100).backend for pair in ((env, agent.double()), (twin_env, twin))] == [
        "torch",
        "fused",
    ]
    assert_same(agent.values().float(), twin.values())


def test_a_step_can_be_forced():
    env, agent = by_hand("sr-td")
    assert torchsr.step(env, agent, [1, 2, 0]).next_observation.tolist() == [1, 4, 0]
    for action, words in ((4, "4 is not open to agent 0"), ([0, 1], "each of the 3"), (0.5, "0.5 is not open")):
        with pytest.raises(UserError, match=words):
            torchsr.step(env, agent, action)


def test_agents_can_move_to_a_world_with_another_goal():
    states = []
    for backend in ("torch", "fused"):
        env, agent = by_hand("sr-td", protocol=[{"explore": True}])
        torchsr.rollout(env, agent, 100, backend=backend)
        env = torchsr.make_env("maze", 3, maze="S..G\n.##.\n....", protocol=[{"explore": True}])
        torchsr.rollout(env, agent, 100, backend=backend)
        states.append(agent.state_dict())
    assert_same(*states)


def test_ctrl_c_leaves_all_agents_at_the_same_step():
    class Interrupts(torchsr.RandomAgent):
        def learn(self, step):
            if step.observation.time[0] == 20:
                os.kill(os.getpid(), signal.SIGINT)

    env, before = torchsr.make_env("four-rooms", 2), signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        assert torchsr.rollout(env, torchsr.make_agent(Interrupts, env), 200).moved.all()  # the process ignores it
        env = torchsr.make_env("four-rooms", 2)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            torchsr.rollout(env, torchsr.make_agent(Interrupts, env), 100_000, record=False)
    finally:
        signal.signal(signal.SIGINT, before)
    assert 20 < env.schedule.time[0] == env.schedule.time[1] < 100_000


MISTAKES = {
    "unknown key 'model.gama'": lambda env: torchsr.make_agent("sr-td", env, gama=0.9),
    "cannot be shared out among agents = 3": lambda env: torchsr.make_agent("sr-td", env, gamma=[0.8, 0.9]),
    "Did you mean 'sr-td'": lambda env: torchsr.make_agent("srtd", env),
    "is not a world": lambda env: torchsr.make_agent("sr-td", "four-rooms"),
    "shows numbered states. It takes points": lambda env: torchsr.make_agent("ddc", env),
    "memory ContextFilter takes vectors": lambda env: torchsr.make_agent("successor", env, memory="contexts"),
    "memory DDC takes points": lambda env: torchsr.make_agent("successor", env, memory="ddc"),
    "unknown memory 'lsmt'": lambda env: torchsr.make_agent("successor", env, memory="lsmt"),
    "unknown key 'env.slp'": lambda env: torchsr.make_env("four-rooms", slp=0.1),
    "agents = 0": lambda env: torchsr.make_env("four-rooms", 0),
    "device = 'tpu'": lambda env: torchsr.make_env("four-rooms", device="tpu"),
    "steps = 0": lambda env: torchsr.rollout(env, torchsr.make_agent("random", env), 0),
    "a world and then its agents": lambda env: torchsr.rollout(torchsr.make_agent("random", env), env, 5),
    "2 agents for 3 worlds": lambda env: torchsr.rollout(env, by_hand("random", agents=2)[1], 5),
    "n=104": lambda env: torchsr.rollout(env, by_hand("sr-td", {"name": "four-rooms"})[1], 5),
    "other walls": lambda env: torchsr.rollout(
        env, by_hand("sr-td", {"name": "maze", "maze": "S...\n##..\n...G"})[1], 5
    ),
    "pass record=False": lambda env: torchsr.rollout(env, torchsr.make_agent("random", env), 10**12),
    "have 10 states": lambda env: env.to_grid(torch.zeros(12)),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(UserError, match=words):
        MISTAKES[words](torchsr.make_env("maze", 3, maze=ROOM))


def test_a_setting_without_effect_is_pointed_out(capsys):
    by_hand("sr-td", settings={"temperature": 0.5})
    assert "model.temperature = 0.5 has no effect" in capsys.readouterr().err


def test_every_built_in_class_has_a_public_name_and_describes_itself():
    for kind, known, home in (
        ("model", registry.MODELS, torchsr),
        ("memory", registry.MEMORIES, torchsr),
        ("env", registry.ENVS, torchsr.envs),
    ):
        for found in (registry.find(kind, name, known) for name in known):
            assert found.__name__ in home.__all__ and getattr(home, found.__name__) is found
    assert all(getattr(home, name) for home in (torchsr, torchsr.envs, torchsr.plot) for name in home.__all__)
    env, agent = by_hand("lstm", settings={"gamma": [0.1, 0.2, 0.3]})
    assert all(words in repr(agent) for words in ("agents=3", "gamma=[0.1, 0.2, 0.3]", "(memory): LSTM(", "window=8"))
    assert "Discrete(n=10)" in repr(env) and "Stream" not in repr(env) + repr(agent)
    torch.save(agent, io.BytesIO())


@pytest.mark.promise
@pytest.mark.parametrize("record", [True, pytest.param(False, marks=needs_compiler)])
def test_a_gpu_rolls_out_as_a_cpu_does(gpu, record):
    pairs = [by_hand("sr-td", protocol=FORCED, device=device) for device in ("cpu", "cuda")]
    plain, found = (torchsr.rollout(*pair, 150, record=record) for pair in pairs)
    assert found.backend == ("compiled" if record else "fused") and (plain.episodes == found.episodes).all()
    assert_same(snapshot(*pairs[0]), snapshot(*pairs[1]))
    assert not record or (found.observation.is_cuda and torch.equal(found.observation.cpu(), plain.observation))
