import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsr.analysis.routes import distances_to, takes_shortest_route
from torchsr.envs.mazes.text import to_scene

AHEAD = torch.from_numpy(to_scene(["S..", "...", ".#G"]).next_states()[..., 0])
DISTANCE = [4, 3, 2, 3, 2, 1, 4, 1, 0]


def every_walk_arrives(values, state, steps):
    if steps == 0:
        return state == 8
    neighbours = set(AHEAD[state].tolist()) - {state}
    best = max(values[neighbour] for neighbour in neighbours)
    return all(every_walk_arrives(values, there, steps - 1) for there in neighbours if values[there] == best)


def test_distances():
    assert distances_to(8, AHEAD).tolist() == DISTANCE


@given(st.lists(st.integers(0, 2), min_size=9, max_size=9))
def test_the_verdict_equals_trying_every_way_of_breaking_ties(noise):
    values = [extra - distance for extra, distance in zip(noise, DISTANCE, strict=True)]
    assert bool(takes_shortest_route(torch.tensor(values).float(), AHEAD, 0, 8)) == every_walk_arrives(values, 0, 4)


def test_a_flat_map_fails_and_the_true_one_passes():
    assert takes_shortest_route(torch.stack([torch.zeros(9), -torch.tensor(DISTANCE)]), AHEAD, 0, 8).tolist() == [
        False,
        True,
    ]
