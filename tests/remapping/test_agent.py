"""``context-sr``."""

import json

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.helpers import ROOM, advance, assert_same, configure, snapshot, trained, transitions
from torchsr.benchmarks.harness import Machine
from torchsr.benchmarks.switching import RIVALS, alternate

OTHER = "S.#G\n.#..\n....\n"
TURNS = [{"explore": True, "episodes": 3, "max_steps": 60, "maze": maze} for maze in (ROOM, OTHER, ROOM, OTHER)]


def test_an_episodes_score_is_its_marginal_likelihood():
    """Summed over each pair's usual outcome and each site's usual reward, from the raw counts."""
    env, agent = configure("context-sr", {"maze": ROOM, "slip": 0.2}, [{"explore": True, "max_steps": 30}]).build(0, 1)
    moves, pays, episode = np.zeros((2, 40, 10)), np.zeros((2, 20, 2)), 0
    for step in transitions(env, agent, 70):
        state, after = int(step.observation.state), int(step.next_observation.state)
        moves[episode, 4 * state + int(step.action), after] += 1
        pays[episode, after + 10 * (after == state), int(step.reward > 0)] += 1
        if step.terminated or step.truncated:
            episode += 1
        if episode == 2:
            break
        scores, so_far = agent.contexts.scores[0].clone(), (moves[1].copy(), pays[1].copy())

    def fit(counts, usual):
        return usual**counts * ((1 - usual) / (counts.shape[1] - 1)) ** (counts.sum(1, keepdims=True) - counts)

    order = np.argsort(-moves.sum(0), axis=1)[:, :5]
    old, new = (fit(np.take_along_axis(counts, order, 1), 0.8) for counts in (moves[0], so_far[0]))
    old_pay, new_pay = fit(pays[0], 0.999) * [0.99, 0.01], fit(so_far[1], 0.999)
    usual, paying = old / old.sum(1, keepdims=True), old_pay[:, 1] / old_pay.sum(1)
    totals = [
        np.log((prior * new).sum(1)).sum() + np.log((1 - pay) * new_pay[:, 0] + pay * new_pay[:, 1]).sum()
        for prior, pay in ((usual, paying), (0.8 * usual + 0.04, 0.01 + 0.49 * paying))
    ]
    assert so_far[0].sum() > 5 and float(scores[1] - scores[0]) == pytest.approx(
        np.log(1e-4) + totals[1] - totals[0], abs=1e-3
    )


def test_the_true_context_reaches_only_the_diary_and_the_told_agent():
    config = configure(
        "context-sr", protocol=[turn | {"explore": False} for turn in TURNS], settings={"told": [False, True]}
    )
    (env, agent), (other_env, other) = config.build(0, 2), config.build(0, 2)
    other_env.context.zero_()
    episodes, other_episodes = advance(env, agent, 250), advance(other_env, other, 250)
    assert episodes[0] == other_episodes[0] and not torch.equal(agent.successor[1], other.successor[1])
    assert all(
        torch.equal(tensor[0], other.state_dict()[name][0])
        for name, tensor in agent.state_dict().items()
        if "diary" not in name
    )


@pytest.mark.parametrize("maps", [1, 2, 4])
def test_the_backends_agree_through_switches(maps):
    protocol = [*TURNS[:2], TURNS[2] | {"learn": False}, *TURNS[1:]]
    config = configure(
        "context-sr", protocol=protocol, settings={"maps": maps, "told": [False, False, True], "novelty": 0.01}
    )
    eager, fused = (trained(config, 600, backend, size=6)[:2] for backend in ("torch", "fused"))
    assert_same(snapshot(*fused), snapshot(*eager), 1e-3)
    assert eager[1].contexts.opened.median() == min(maps, 2)


def test_the_preset_finds_two_maps_and_shows_them(cli, home):
    status, out, _ = cli("train context-sr-alternation --agents 32 --out run")
    metrics, board = json.loads((home / "run/results.json").read_text())["metrics"], EventAccumulator("run").Reload()
    assert status == 0 and "right context's map" in out and metrics["context_correct"] > 0.97
    assert metrics["context_final_maps"] == pytest.approx(2, abs=0.1)
    assert {"context/true", "context/inferred", "context/maps"} <= set(board.Tags()["scalars"])
    assert "context/episodes" in board.Tags()["images"] and (home / "run/figures/context.png").exists()
    run = torchsr.load("run")
    assert run.episodes()["steps"].reshape(32, 10, 20)[:, 4:, 0].mean() < 60
    assert run.successors().shape == (32, 100, 100) and (run.values().argmax(1) == 9).float().mean() > 0.9


@pytest.mark.parametrize("slip", [0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_without_a_switch_no_second_map_opens(slip):
    assert alternate(Machine(), 50, {"env.differ": "nothing", "env.slip": slip})[1].tolist() == [1] * 50


@pytest.mark.slow
def test_it_is_back_on_course_far_sooner_than_a_single_map():
    single, told, ours = (alternate(Machine(), 200, changes)[0][:, 4:, 0].mean() for changes in RIVALS.values())
    assert ours <= min(single / 10, 2 * told)


@pytest.mark.parametrize(
    ("differ", "walls", "goal"), [("both", 1, 1), ("walls", 1, 0), ("goal", 0, 1), ("nothing", 0, 0)]
)
def test_the_mazes_differ_as_asked(differ, walls, goal):
    env = configure("random", {"name": "alternating-mazes", "differ": differ}).build(0, 2)[0]
    for table, differs in ((env.walls, walls), (env.goals, goal), (env.context, walls or goal)):
        blocks = table.view(2, 10, 100)
        assert (
            torch.equal(blocks[:, :8], blocks[:, 2:])
            and (blocks[:, 0] != blocks[:, 1]).any(1).tolist() == [differs] * 2
        )
