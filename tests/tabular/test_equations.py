"""Each model against the paper's equations, written as plain loops over one agent's moves."""

from collections import namedtuple

import numpy as np
import pytest

from tests.helpers import ROOM, configure, transitions

GAMMA, RATE, STATES = 0.9, 0.3, 10
Move = namedtuple("Move", "state action reward after terminated truncated ahead")


def experience(model, settings, pays="exit", steps=600):
    """Explore at random, with episodes cut short and a barrier that appears."""
    protocol = [{"explore": True, "steps": steps // 2}, {"explore": True, "walls": [0, 2]}]
    env = {"maze": ROOM, "goals_pay": pays, "max_steps": 40}
    world, agent = configure(model, env, protocol, {"gamma": GAMMA, **settings}).build(0, 1)
    moves = []
    for step in transitions(world, agent, steps):
        parts = step.observation.state, step.action, step.reward, step.next_observation.state
        moves.append(
            Move(*(part[0].tolist() for part in (*parts, step.terminated, step.truncated, step.observation.ahead)))
        )
    assert any(move.terminated for move in moves) and any(move.truncated for move in moves)
    return agent, moves


def close(tensor, array):
    np.testing.assert_allclose(tensor[0].numpy(), array, atol=2e-5, rtol=1e-4)


def td_weights(weights, here, ahead, move):
    error = move.reward + GAMMA * ahead @ weights * (not move.terminated) - here @ weights
    return weights + RATE * error * here / (here @ here)


@pytest.mark.parametrize("pays", ["entry", "exit"])
def test_q_learning(pays):
    agent, moves = experience("q-learning", {"rate": RATE, "initial_value": 0}, pays)
    q = np.zeros((STATES, 4))
    for move in moves:
        target = move.reward + GAMMA * q[move.after].max() * (not move.terminated)
        q[move.state, move.action] += RATE * (target - q[move.state, move.action])
    close(agent.pair_values(), q)


def test_lookahead():
    agent, moves = experience("lookahead", {"rate": RATE, "initial_value": 0})
    v = np.zeros(STATES)
    for move in moves:
        v[move.state] += RATE * (move.reward + GAMMA * v[move.after] * (not move.terminated) - v[move.state])
    close(agent.values(), v)


@pytest.mark.parametrize("rule", ["td", "reward"])
def test_sr_td(rule):
    agent, moves = experience("sr-td", {"sr_rate": RATE, "weight_rate": RATE, "weight_rule": rule})
    m, w = np.eye(STATES), np.zeros(STATES)
    for move in moves:
        if rule == "td":
            w = td_weights(w, m[move.state], m[move.after], move)
        else:
            w[move.state] += RATE * (move.reward - w[move.state])
        m[move.state] += RATE * (
            np.eye(STATES)[move.state] + GAMMA * m[move.after] * (not move.terminated) - m[move.state]
        )
    close(agent.successors(), m)
    close(agent.values(), m @ w)


def test_sr_mb_equals_inverting_at_every_step():
    agent, moves = experience("sr-mb", {"policy_rate": 0.1, "weight_rate": RATE})
    pi, t, m, w = np.full((STATES, 4), 0.25), np.zeros((STATES, STATES)), np.eye(STATES), np.zeros(STATES)
    for move in moves:
        w = td_weights(w, m[move.state], m[move.after], move)
        pi[move.state] += 0.1 * (np.eye(4)[move.action] - pi[move.state])
        row = np.bincount(move.ahead, pi[move.state], STATES) * (np.arange(STATES) != move.state)
        t[move.state] = row / (row.sum() or 1)
        m = np.linalg.inv(np.eye(STATES) - GAMMA * t)
    close(agent.successors(), m)
    close(agent.values(), m @ w)


def test_sr_dyna_on_line_follows_the_pair_taken_next():
    env = {"maze": ROOM, "goals_pay": "exit"}
    settings = {"gamma": GAMMA, "sr_rate": RATE, "weight_rate": RATE, "replay": 0}
    world, agent = configure(
        "sr-dyna", env, [{"explore": True, "episodes": 6}], settings | {"weight_rule": "td"}
    ).build(0, 1)
    steps = [step for step in transitions(world, agent, 700) if step.online]
    assert sum(int(step.terminated) for step in steps) == 6
    pairs = [int(step.observation.state * 4 + step.action) for step in steps]
    h, w = np.eye(40), np.zeros(40)
    for step, pair, following in zip(steps, pairs, [*pairs[1:], 0], strict=True):
        move = Move(None, None, float(step.reward), None, bool(step.terminated), False, None)
        w = td_weights(w, h[pair], h[following], move)
        h[pair] += RATE * (np.eye(40)[pair] + GAMMA * h[following] * (not move.terminated) - h[pair])
    close(agent.features.matrix(), h)
    close(agent.pair_values().flatten(1), h @ w)
