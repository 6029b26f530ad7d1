"""The two-level agent, with maps of full size."""

import itertools
import json
from collections import Counter

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.helpers import assert_same
from torchsr.active_inference.conversion import pomdp_of
from torchsr.active_inference.maps import learn_maps
from torchsr.core.graph import Graph
from torchsr.envs.w_maze.layout import layout
from torchsr.trainers.papers.vandemaele2024 import hmm, navigation
from torchsr.trainers.papers.vandemaele2024.patterns import pattern_of


def test_the_patterns_among_all_windows():
    found = Counter(pattern_of("".join(window)) for window in itertools.product("LCR", repeat=4))
    assert [found[number] for number in range(5)] == [4, 8, 6, 6, 57]
    assert [pattern_of(window) for window in ("CRCL", "LRLC", "LRLR", "LCRL", "LLCR")] == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_the_quick_reproduction(cli, home):
    assert cli("reproduce vandemaele2024 --quick --out paper")[0] == 0
    claims = {claim["id"]: claim["holds"] for claim in json.loads((home / "paper/results.json").read_text())["claims"]}
    sure = ["maps/space", "one-rule/inbound", "one-rule/outbound", "one-rule-disrupted/inbound", "cut/perseveration"]
    assert [claims[name] for name in sure] == [True] * 5
    assert (home / "paper/report.html").read_text().count("data:image/png") == 7


@pytest.mark.slow
def test_the_agent_learns_the_maze_alternates_and_resumes(home):
    options = {"model": "active-inference", "env": "w-maze", "agents": 8, "set": {"model.maps": 1}}
    lesions = {"model.maps": 1, "model.disrupt": [False, True], "model.cut_bottom_up": [False, True]}
    run = torchsr.train(steps=300, **options | {"agents": 16, "set": lesions})
    intact, cut, disrupted, _ = (run.env.successes.view(4, 4, 2).sum(0) / run.env.visits.view(4, 4, 2).sum(0)).tolist()
    assert intact[0] > 0.8 and intact[1] > 0.9  # outbound, inbound
    assert disrupted[0] < intact[0] - 0.2 and disrupted[1] > 0.85 and cut[0] < 0.1

    # The learned transitions are the maze's own, up to the numbering of states.
    agent, maze = run.agent, layout()
    following, goal = agent.space.transitions[0].argmax(2), int((agent.well_at[0] == 0).nonzero())
    matches = [_matched(following, maze.next_pose, goal, well) for well in maze.wells]
    assert any(match and len(set(match.values())) == 64 for match in matches)

    whole = torchsr.train(steps=60, out="whole", **options)
    torchsr.train(steps=25, out="parts", config={"chunk": 4}, **options)
    learn_maps.cache_clear()
    parts = torchsr.train(out="parts", resume=True, steps=60)
    assert_same(parts.agent.state_dict(), whole.agent.state_dict())
    assert parts.results["metrics"] == pytest.approx(whole.results["metrics"]) and not learn_maps.cache_info().misses
    tags = EventAccumulator("parts").Reload().Tags()
    assert set(tags["images"]) == {"graphs/space", "graphs/task", "by_episode/curves", "film/agents"}
    assert set(tags["scalars"]) >= {
        "em/space_bits_per_step",
        "em/task_bits_per_step",
        "success/inbound",
        "success/outbound",
        "free_energy/space_utility",
        "free_energy/task_information",
    }

    # Beliefs go on in a test phase.
    tested = torchsr.train({"protocol": [{"learn": False}]}, steps=60, **options)
    assert torch.equal(tested.env.pose, whole.env.pose)


def _matched(following, next_pose, state, pose):
    """Walk both graphs in step; return each pose's state, or None if they part."""
    match, waiting = {pose: state}, [pose]
    for pose in waiting:
        for action, ahead in enumerate(next_pose[pose].tolist()):
            if ahead != pose and ahead not in match:
                waiting.append(ahead)
            if (
                ahead != pose
                and match.setdefault(ahead, int(following[match[pose], action])) != following[match[pose], action]
            ):
                return None
    return match


def test_baum_welch_counts_as_the_sum_over_all_paths_does():
    noise = torch.Generator().manual_seed(0)
    model = hmm.random_hmm(3, 2, 3, noise)
    model = hmm.HMM(*((part * 20).softmax(dim) for part, dim in zip(model, (2, 0), strict=True)))
    views, actions = torch.randint(3, (5, 4), generator=noise), torch.randint(2, (5, 4), generator=noise)
    moves, emitted, bits = torch.zeros(2, 3, 3), torch.zeros(3, 3), 0.0
    paths = torch.tensor(list(itertools.product(range(3), repeat=5)))
    for seen, done in zip(views.T, actions.T, strict=True):
        steps = model.transitions[done[:-1], paths[:, :-1], paths[:, 1:]]
        chances = model.emissions[seen, paths].prod(1) * steps.prod(1) / 3
        bits -= float(chances.sum().log2()) / views.numel()
        for path, share in zip(paths, chances / chances.sum(), strict=True):
            moves.index_put_((done[:-1], path[:-1], path[1:]), share, accumulate=True)
            emitted.index_put_((seen, path), share, accumulate=True)
    learned = hmm.baum_welch_step(model, views, actions)
    assert learned.bits == pytest.approx(bits, rel=1e-5)
    torch.testing.assert_close(learned.counts, moves, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(learned.model.emissions, emitted / emitted.sum(0), rtol=1e-4, atol=1e-6)


def test_the_true_map_leads_to_every_well_and_one_with_its_turns_swapped_does_not():
    maze, poses = layout(), torch.arange(64)
    counts = torch.nn.functional.one_hot(torch.from_numpy(maze.next_pose).T).float()
    true, swapped = (
        pomdp_of(Graph(poses, torch.from_numpy(maze.view), counts[order]), 19, 65) for order in ([0, 1, 2], [1, 0, 2])
    )
    assert navigation.reaches(true, torch.Generator().manual_seed(0)).all()
    assert navigation.reaches(swapped, torch.Generator().manual_seed(0)).float().mean() < 0.5
