import pytest
import torch

import torchsr
from tests.helpers import assert_same, configure, snapshot, trained, transitions


def test_digits_are_observed_as_colours():
    env, _ = configure(env={"maze": "S31.3G"}).build(0, 1)
    seen = [int(env.step(torch.tensor([1]))[0].next_observation.state) for _ in range(5)]
    assert seen == [3, 1, 10, 3, 11] and env.spaces.states == 12 and not env.spaces.shows_ahead


def test_a_room_without_a_start_begins_anywhere():
    env, _ = configure(env={"maze": "01\n1#\n"}).build(0, 50)
    assert env.place.unique().tolist() == [0, 1, 2]


def test_each_agent_sees_its_own_room_on_both_backends():
    config = configure("q-learning", {"name": "aliased-room", "per_agent": True}, [{"explore": True, "steps": 60}])
    env, agent = config.build(0, 3)
    rooms = [env.rows_of(config.env, 0, k) for k in range(3)]
    for _ in transitions(env, agent, 30):
        cells = ["".join(room)[place] for room, place in zip(rooms, env.place, strict=True)]
        assert env.observe().state.tolist() == [int(cell) for cell in cells]
    assert rooms[0] != rooms[1]
    assert_same(*(snapshot(*trained(config, 60, backend)[:2]) for backend in ("torch", "fused")))


def test_a_coloured_maze_trains_and_is_drawn(home):
    (home / "colours.txt").write_text("S12\n21G\n")
    run = torchsr.train(env="colours.txt", agents=3, steps=50, backend="torch")
    assert run.values().shape == (3, 12) and (run.path / "figures/values.png").exists()
    with pytest.raises(torchsr.UserError, match="floor colours"):
        torchsr.train(set={"env.maze": ["S1G", "S.G"]}, agents=2)
