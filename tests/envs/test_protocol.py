import pytest

from tests.helpers import ROOM, configure, trained, transitions
from torchsr.core.errors import UserError


def starts(protocol, steps, size=1):
    env, agent = configure("random", None, protocol).build(0, size)
    return [env.cells[step.observation.state].tolist() for step in transitions(env, agent, steps)]


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_each_agent_moves_on_when_it_is_ready(backend):
    protocol = [
        {"episodes": 2},
        {"steps": [5, 9], "max_steps": 2},
        {"rest": True, "steps": 3},
        {"place": "G", "episodes": 2, "rewards": {"G": [3, -4]}},
    ]
    env, _, episodes = trained(configure("random", None, protocol, agents=2), 600, backend, 2)
    assert [episode[1:4] for episode in episodes[0][2:]] == [(2, 0, 1), (2, 0, 1), (1, 0, 1), (1, 3, 3), (1, 3, 3)]
    assert [episode[1:4] for episode in episodes[1][2:]] == [*[(2, 0, 1)] * 4, (1, 0, 1), (1, -4, 3), (1, -4, 3)]
    assert episodes[0][1][0] != episodes[1][1][0]
    assert env.schedule.time.tolist() == [sum(episode[1] for episode in own) + 3 for own in episodes]


def test_a_start_lasts_and_a_placement_does_not():
    protocol = [{"start": [2, 0], "steps": 1}, {"place": ["0,3", "S"], "in_turn": True, "episodes": 3}, {"steps": 1}]
    assert starts(protocol, 5) == [[8], [3], [0], [3], [8]]


def test_several_starts_are_drawn_evenly():
    first = starts([{"start": [[0, 0], [0, 1], [0, 2]]}], 1, 3000)[0]
    assert all(900 < first.count(state) < 1100 for state in range(3))


def test_walls_last_until_they_are_opened():
    protocol = [{"walls": [[0, 1], [2, 0]], "steps": 50}, {"steps": 50}, {"open": [[0, 1], [1, 1]], "steps": 300}]
    visited = [state for (state,) in starts(protocol, 400)]
    assert set(visited[:100]) == {0, 4} and {1, 5} <= set(visited[100:]) and 8 not in visited


def test_a_phase_can_bring_a_new_maze():
    _, _, episodes = trained(
        configure("random", None, [{"steps": 1}, {"maze": "####\n#SG#\n####\n", "rewards": {"G": 7}}]), 60
    )
    assert {episode[2] for episode in episodes[0][1:]} == {7}


def test_a_test_phase_leaves_the_agent_as_it_was():
    _, agent, episodes = trained(configure("q-learning", None, [{"learn": False}], {"initial_value": 0}), 300)
    assert episodes[0] and not agent.q.any()


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ([{}, {"steps": 3}], "protocol.0 has neither steps nor episodes"),
        ([{"walls": [3, 0]}], r"protocol.0: cell \[3, 0\] is outside the maze"),
        ([{"walls": 5}], r"\[5\] is no cell"),
        ([{"walls": "S"}], r"would begin at \[0, 0\], which is a wall"),
        ([{"rewards": {"1,1": 2}}], r"put at \[1, 1\], which is a wall"),
        ([{"steps": 1}, {"place": "dor"}], "protocol.1: there is no place named 'dor'. Did you mean 'door'"),
        ([{"walls": [[1, 3], [2, 2]], "episodes": 1}], "would never end"),
        ([{"rest": True, "episodes": 3}], "needs steps"),
        ([{"episods": 3}], "unknown key 'protocol.0.episods'. Did you mean 'episodes'"),
        ([{"maze": "SG\n"}], "one is 3×4 and another 1×2"),
        ({"steps": 3}, "double brackets"),
    ],
)
def test_a_faulty_protocol_is_named(protocol, message):
    with pytest.raises(UserError, match=message):
        configure("random", {"maze": ROOM, "places": {"door": [1, 0]}}, protocol)
