from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers import ROOM, advance, assert_same, configure, transitions
from torchsr.core.arena import crosses
from torchsr.core.errors import UserError
from torchsr.core.population import Population
from torchsr.envs.mazes.builtin import FOUR_ROOMS


def box(agents=1, protocol=None, **env):
    return configure("random", {"name": "noisy-box", **env}, protocol, agents=agents).build(0, agents)


def walks(chains=200, steps=100, **env):
    return box(**env)[0].spaces.arena.walker(Population(1))(0, chains, steps)


@given(st.lists(st.integers(0, 16), min_size=8, max_size=8))
def test_crossing_agrees_with_solving_for_the_meeting_point(numbers):
    x0, y0, x1, y1, x, y, to_x, to_y = numbers
    determinant = (to_x - x) * (y1 - y0) - (to_y - y) * (x1 - x0)
    points = torch.tensor(numbers) / 16
    found = bool(crosses(points[:4].view(1, 1, 4), points[4:6].view(1, 2, 1), points[6:].view(1, 2, 1)))
    if not determinant:
        assert not found
        return
    along_path = Fraction((x0 - x) * (y1 - y0) - (y0 - y) * (x1 - x0), determinant)
    along_wall = Fraction((x0 - x) * (to_y - y) - (y0 - y) * (to_x - x), determinant)
    assert along_path in (0, 1) or found == (0 < along_path < 1 and 0 <= along_wall <= 1)


@pytest.mark.parametrize("step", [0.06, 0.9])
def test_no_step_crosses_the_wall_or_leaves_the_box(step):
    path = walks(step=step).positions[0]
    (x, y), (to_x, to_y) = path[:, :-1].flatten(0, 1).T, path[:, 1:].flatten(0, 1).T
    over = (x < 0.5) != (to_x < 0.5)
    assert over.any() and (y + (to_y - y) * (0.5 - x) / (to_x - x))[over].min() > 0.7
    assert path.min() >= 0 and path.max() <= 1


def test_steps_follow_their_heading_and_noise_is_gaussian():
    walk = walks(walls=[])
    free = ((walk.positions[:, :, :-1] - 0.5).abs() < 0.43).all(3)
    meant = 0.06 * torch.stack([walk.headings.cos(), walk.headings.sin()], 3)[:, :, :-1]
    assert_same(walk.positions.diff(dim=2)[free], meant[free], 1e-6)
    errors = (walk.observations - walk.positions).reshape(-1, 2).numpy() / 0.1
    assert min(stats.kstest(axis, "norm").pvalue for axis in errors.T) > 0.001
    assert abs(np.corrcoef(errors.T)[0, 1]) < 0.03


def test_edges_reflect_and_a_blocked_step_stays_in_place():
    env = box(3)[0]
    env.position[:] = torch.tensor([[0.02, 0.5], [0.5, 0.99], [0.47, 0.3]])
    env.step(torch.tensor([np.pi, np.pi / 2, 0]))
    assert_same(env.position, torch.tensor([[0.04, 0.5], [0.5, 0.95], [0.47, 0.3]]), 1e-6)


def test_regions_pay_by_their_shape_unless_hidden_and_change_with_the_phase():
    later = [{"at": [0.6, 0.3], "shape": "disc", "reward": 2}, {"at": [0.55, 0.3], "reward": -1}]
    env = box(2, [{"steps": 1}, {"rewards": later}], step=0)[0]
    env.position[:] = places = torch.tensor([[0.45, 0.3], [0.55, 0.3]])
    assert env.step(torch.zeros(2))[0].reward.tolist() == pytest.approx([np.exp(-0.5), 0])
    env.position[:] = places
    assert env.step(torch.zeros(2))[0].reward.tolist() == pytest.approx([0, 1])


@pytest.mark.parametrize("maze", [ROOM, FOUR_ROOMS, "S#.\n#..\n.#."], ids=["room", "four-rooms", "corners"])
def test_a_maze_serves_as_walls(maze):
    cells, walk = np.array([list(row) for row in maze.split()]), walks(2000, 20, maze=maze, step=0.3)
    column, up = (walk.positions[0].numpy() * max(cells.shape)).astype(int).T
    state = (len(cells) - 1 - up) * cells.shape[1] + column
    assert set(state.ravel()) == set(np.flatnonzero(cells != "#"))
    assert stats.chisquare(np.unique(state[0], return_counts=True)[1]).pvalue > 0.001
    if "G" in maze:
        assert cells.flat[state.T.flat[walk.rewards.argmax()]] == "G"
    else:
        assert ((state == 0) == (state[0] == 0)).all()  # cells that touch at a corner are not joined


def test_agents_may_have_different_mazes_and_noise():
    env, agent = box(2, maze=["S#\n.G", "S.\n#G"], noise=[0, 0.5], max_steps=3)
    seen = [step.next_observation for step in transitions(env, agent, 60)]
    places, shown = (torch.stack([getattr(one, name) for one in seen], 1) for name in ("position", "state"))
    assert not (places[0] > 0.5).all(1).any() and not (places[1] < 0.5).all(1).any()
    assert torch.equal(shown[0], places[0]) and (shown[1] - places[1]).std() > 0.4
    assert len(advance(env, agent, 6)[0]) == 2


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ({"rewards": [{"at": [3, 0]}]}, r"env.rewards: at = \[3.0, 0.0\] is outside"),
        ({"maze": ROOM, "rewards": [{"at": [0.4, 0.4]}]}, "is in a wall"),
        ({"walls": [[0, 0, 50, 50]]}, "env.walls.0.2 = 50"),
        ({"maze": [ROOM, "SG"]}, "one size"),
        ({"noise": -1}, "env.noise = -1"),
    ],
)
def test_mistakes_are_named(env, message):
    with pytest.raises(UserError, match=message):
        box(2, **env)


def test_a_model_and_a_world_that_do_not_fit_are_refused():
    with pytest.raises(UserError, match="shows points.*random, ddc.*binned = true"):
        configure("sr-td", {"name": "noisy-box", "binned": False})
    with pytest.raises(UserError, match="--env noisy-box.*env.maze=FILE"):
        configure("ddc")
