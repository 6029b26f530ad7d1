"""Active inference without a guide, against closed forms and known worlds."""

import numpy as np
import pytest
import torch

import torchsr
from tests.helpers import ROOM, configure, trained
from torchsr.active_inference.flat import tables
from torchsr.benchmarks.simple_tasks import before_and_after, episodes_of, final, held_cue, reversal
from torchsr.core.errors import UserError
from torchsr.trainers.config.resolve import model_keys, resolve
from torchsr.trainers.config.sources import gather


def run(agents=4, **settings):
    return {"model": {"name": "active-inference", **settings}, "agents": agents, "seed": 7, "threads": 1}


def test_the_name_stands_for_the_flat_agent_where_there_is_no_guide():
    config = configure("active-inference", settings={"gamma": 0.9})
    assert config.model_class is torchsr.FlatActiveInference and resolve(gather([config.table()])).model == config.model
    assert configure("active-inference", "w-maze").model_class is torchsr.ActiveInference
    assert "gamma" not in model_keys(gather([{"model": "active-inference", "env": "w-maze"}]))
    assert "gamma" in model_keys(gather([{"model": "active-inference", "env": "noisy-box"}]))
    assert resolve(gather([config.table(), {"model": "sr-td"}])).model_class is torchsr.SRTD
    with pytest.raises(UserError, match="unknown key 'model.space_clones'"):
        configure("active-inference", settings={"space_clones": 3})


def test_its_values_are_the_discounted_preference():
    _, agent, _ = trained(configure("active-inference", protocol=[{"explore": True}]), 1000, "fused")
    distances = torch.tensor([5, 4, 3, 2, 4, 1, 3, 2, 1])  # of ROOM's floor, without the goal
    assert (agent.values()[:, :-1] - 10 * 0.95 ** (distances - 1)).abs().max() < 0.01


def test_salience_is_the_mutual_information_of_clone_and_observation():
    env = torchsr.make_env("maze", maze="SG", slip=0.1)
    agent = torchsr.make_agent("active-inference", env, clones=2, curiosity=1.0)
    graph, rows = agent.map, torch.tensor([[0.9, 0.1], [0.2, 0.8]])
    graph.state_of[0, 0, 1], graph.symbol_of[0, 2], graph.belief[0] = 2, 0, torch.tensor([0.3, 0.7])
    graph.successors[0, [0, 2], 1, :2], graph.chances[0, [0, 2], 1, :2] = torch.tensor([0, 1]).int(), rows
    joint = graph.belief[0, :, None] * rows
    information = agent.expected_free_energy(env.observe()).information[0]
    assert information[1] - information[0] == pytest.approx(
        float((joint * (rows / joint.sum(0)).log()).sum()), abs=1e-5
    )


def test_counts_fade_by_tries_and_certainty_by_time():
    agent = torchsr.make_agent("active-inference", torchsr.make_env("maze", maze=ROOM))
    own = tables.Tables(*(getattr(agent.map, name)[0].numpy() for name in tables.Tables._fields))
    columns = [0, 1, 0, 4, 0, 1], [0] * 6, [-1, 2, -1, 2, -1, 2], [0, 1, 0, 3, 0, 5], [0] * 6, [15] * 6
    kinds = (getattr(agent.map.history, name).numpy().dtype for name in tables.History._fields)
    tables.count(own, tables.History(*map(np.array, columns, kinds)), 0, 6, 0.5, 10.0)
    assert own.successors[0, 2, :2].tolist() == [1, 4] and own.chances[0, 2, :2].tolist() == [1.25, 0.5]
    assert own.rewards[0, 2] == pytest.approx((0.25 * 1 + 0.5 * 3 + 5) / 1.75)
    assert own.tries[0, 2] == pytest.approx(np.exp([-0.4, -0.2, 0]).sum())


def test_it_reverses():
    assert before_and_after(reversal(), run()).min() > 0.8


def test_it_finds_a_detour_and_then_the_shortcut_again():
    phases = [{"steps": 500}, {"steps": 500, "walls": [0, 1]}, {"steps": 1500, "open": [0, 1]}]
    for own in episodes_of({"env": {"maze": "S.G\n.#.\n...\n"}, "protocol": phases}, run(staleness=300)):
        direct, detour, again = (np.median(own["steps"][own["phase"] == phase][-20:]) for phase in range(3))
        assert direct == again == 2 and 6 <= detour <= 9  # so short a staleness keeps it trying the wall
        assert own["steps"][own["phase"] == 1][-21:-1].min() == 6  # the phase cuts its last episode short


def test_the_information_term_is_what_explores():
    """A random walk takes over 29² steps to cross the corridor. The plan must be fresh enough to know its frontier."""
    task = {"env": {"maze": "S" + "." * 28 + "G\n"}, "protocol": [{"episodes": 1}]}
    curious, indifferent = (final("steps", task, run(8, curiosity=weight, period=2)).mean() for weight in (1.0, 0.0))
    assert curious < 29**2 < indifferent


def test_it_holds_one_of_three_cues():
    assert final("total_reward", held_cue(3, 3), run(2), {"steps": 4000}).min() > 0.9


@pytest.mark.slow
def test_it_takes_short_routes_in_an_aliased_room():
    shortest = np.add.outer(np.arange(6), np.arange(8)).sum() / 47
    assert final("steps", {"env": "aliased-room"}, run()).max() < 1.5 * shortest
