import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import ROOM, configure, dense, transitions
from torchsr.core.errors import UserError
from torchsr.envs.mazes.text import parse, to_scene

mazes = st.integers(1, 5).flatmap(
    lambda width: st.lists(st.text("#..G", min_size=width, max_size=width), min_size=1, max_size=5)
)


def walk(env, actions):
    steps = [env.step(torch.tensor([action]))[0] for action in actions]
    return [(int(env.cells[step.next_observation.state]), float(step.reward), bool(step.terminated)) for step in steps]


def test_actions_walls_edges_and_numbers():
    env = configure().build(0, 1)[0]
    assert [state for state, _, _ in walk(env, [0, 3, 1, 2, 3, 2, 1, 2, 2, 1, 1])] == [0, 0, 1, 1, 0, 4, 4, 8, 8, 9, 10]
    assert walk(env, [1, 1]) == [(11, 1.0, True), (1, 0.0, False)]


def test_a_goal_that_pays_on_exit_has_one_action():
    env = configure(env={"maze": "SG\n", "goals_pay": "exit"}).build(0, 1)[0]
    assert walk(env, [1]) == [(1, 0.0, False)]
    assert env.observe().available.tolist() == [[True, False, False, False]]
    assert walk(env, [0]) == [(1, 1.0, True)]


def test_a_truncated_step_keeps_its_true_last_state():
    env = configure(env={"maze": ROOM, "max_steps": 1}).build(0, 1)[0]
    step, episode = env.step(torch.tensor([1]))
    assert (step.next_observation.state, step.truncated, step.terminated, episode.steps) == (1, True, False, 1)
    assert env.observe().state == 0


def outcomes(rows, slip):
    """Return P[row, column, action, next row, next column]."""
    tables = to_scene(rows).tables(pay_on_entry=True, step_reward=0, slip=slip)
    size = len(tables.chance)
    table = np.einsum("sak,sakn->san", tables.chance, np.eye(size)[tables.next_state])
    return table.reshape(len(rows), -1, 4, len(rows), len(rows[0]))


@given(mazes, st.floats(0, 1))
def test_slips_are_the_same_when_the_maze_is_rotated(rows, slip):
    cells = np.array([list(row) for row in rows])
    turned = ["".join(row) for row in np.rot90(cells, -1)]
    expected = np.roll(np.rot90(np.rot90(outcomes(rows, slip), -1, (0, 1)), -1, (3, 4)), 1, 2)  # up becomes right
    floor = np.rot90(cells, -1) == "."
    np.testing.assert_allclose(outcomes(turned, slip)[floor], expected[floor], atol=1e-12)
    np.testing.assert_allclose(expected[floor].sum((2, 3)), 1)


def test_slips_beside_a_wall_have_the_stated_chances():
    env = configure(env={"maze": "#..\nS..\n..G\n", "slip": [0.3, 0.0]}).build(0, 40_000)[0]
    landed = env.cells[env.step(torch.ones(40_000, dtype=torch.int64))[0].next_observation.state].view(-1, 2)
    np.testing.assert_allclose(landed[:, 0].bincount() / 20_000, [0, 0, 0, 0.2, 0.7, 0, 0.1], atol=0.01)
    assert (landed[:, 1] == 4).all()


@given(st.integers(0, 1000), st.integers(2, 7), st.integers(2, 7), st.floats(0, 1))
def test_a_random_maze_can_always_be_solved(seed, height, width, density):
    config = configure(
        "random", {"name": "random-maze", "height": height, "width": width, "density": density}, seed=seed
    )
    rows = config.build(0, 1)[0].rows_of(config.env, seed, 0)
    assert parse("\n".join(rows)) == rows and (len(rows), len(rows[0]), rows[-1][-1]) == (height, width, "G")


def test_each_agent_has_its_own_random_maze_in_any_population():
    config = configure("random", {"name": "random-maze", "per_agent": True})
    walls = config.build(0, 6)[0].walls.view(6, 100)
    assert len(walls.unique(dim=0)) == 6
    assert torch.equal(config.build(4, 2)[0].walls.view(2, 100), walls[4:])


def test_a_list_of_mazes_is_shared_out_among_the_agents():
    env, agent = configure("random", {"maze": ["SG\n##\n", "S#\nG#\n"]}).build(1, 2)
    ends = {
        (k, int(env.cells[step.next_observation.state[k]]))
        for step in transitions(env, agent, 40)
        for k in (0, 1)
        if step.terminated[k]
    }
    assert ends == {(0, 2), (1, 1)}
    assert dense(env)[0].shape == (3, 4, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S..\n\n..\n..G", "line 3 has 2 cells, but line 1 has 3"),
        ("S...\n...\n..G", "line 1 has 4 cells"),
        ("...\n..G", "no start"),
        ("S#.\n.#G", "goal 'G' at line 2, column 3 is unreachable"),
        ("SG#S", "start at line 1, column 4"),
        ("S.x\n..G", "line 1, column 3 has 'x'"),
        (" \n", "empty"),
        ("S" + "." * 256, "257 columns; the limit is 256"),
    ],
)
def test_a_faulty_maze_is_named(text, message):
    with pytest.raises(UserError, match=message):
        parse(text)
