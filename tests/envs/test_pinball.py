"""Pinball against closed forms of its mechanics, and the corridors."""

import itertools
import math

import pytest
import torch

from tests.helpers import assert_same, configure, trained, transitions
from torchsr.core.errors import UserError
from torchsr.envs.pinball.table import HIGH, LOW


def world(size=1, protocol=None, name="pinball", **settings):
    return configure("random", {"name": name, **settings}, protocol).build(0, size)[0]


def push(env, *actions):
    return [env.step(torch.full_like(env.schedule.time, action))[0] for action in actions]


def test_a_push_carries_the_ball_as_drag_says():
    env = world(impulse=1, drag=0.5, angles=[-0.3], fields=[], substeps=64)
    push(env, 0)
    heading = torch.tensor([[math.sin(0.3), math.cos(0.3)]])
    assert_same(env.velocity, heading * math.exp(-0.1), 1e-3)
    assert_same(env.position, heading * (1 - math.exp(-0.1)) / 0.5, 1e-3)


def test_going_straight_reaches_the_target_which_pays_once_and_ends_the_episode():
    env = world()
    steps = push(env, 0, 0, 0, 0)
    assert [step.reward.item() for step in steps] == pytest.approx([-0.01, -0.01, -0.01, 0.99])
    assert [step.terminated.item() for step in steps] == [False, False, False, True]
    assert torch.equal(env.observe().state, steps[0].observation.state) and not env.velocity.any()


def test_an_action_is_held_for_three_steps():
    offered = [step.observation.available[0].tolist() for step in push(world(), 1, 1, 1, 2, 2)]
    assert offered == [[True] * 3, [False, True, False], [False, True, False], [True] * 3, [False, False, True]]


def test_bounces_are_elastic_and_no_speed_takes_the_ball_through_a_wall():
    env = world(200, walls=[{"x": [-5, 5], "y": [4, 4]}], fields=[], drag=0, impulse=0, max_steps=100)
    speeds = torch.randn(200, 2, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, 3, 200)[:, None]
    env.velocity.copy_(speeds)
    for _ in range(15):
        push(env, 0)
        assert (env.position >= torch.tensor(LOW)).all() and (env.position <= torch.tensor([HIGH[0], 3.5])).all()
    assert torch.equal(env.velocity.abs(), speeds.abs()) and (env.velocity != speeds).any(0).all()


def test_a_field_deflects_to_either_side_of_the_course():
    env = world(400, fields=[{"at": [0, 1.2], "push": 4, "turn": 90, "reward": 0.5}], drag=0)
    assert_same(push(env, 0)[0].reward, torch.full((400,), 0.49))
    assert_same(env.velocity.abs(), torch.tensor([4.0, 3.0]).expand(400, -1))
    assert 0.4 < (env.velocity[:, 0] > 0).double().mean() < 0.6


def test_the_frame_shows_the_ball_where_it_is():
    env = world(start=[1.3, 2.2], fields=[])
    ball = env.observe().state[0].double() * (env.pictures[0] == 0)
    assert ball.shape == (50, 36) and ball.sum() / 255 * 0.24**2 == pytest.approx(math.pi * 0.5**2, rel=0.05)
    centre = [(ball.sum(0) * env.columns).sum() / ball.sum(), (ball.sum(1) * env.rows).sum() / ball.sum()]
    assert centre == pytest.approx([1.3, 2.2], abs=0.02)


def test_a_phase_changes_the_table_for_each_agent_when_it_is_ready():
    env = world(2, [{"episodes": [1, 2]}, {"fields": []}])
    assert [step.terminated.tolist() for step in push(env, *[0] * 8)[3::4]] == [[True, True], [False, True]]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"start": [9, 0]}, r"env.start: \[9.0, 0.0\] is off the table"),
        ({"fields": [{"at": [0, 60]}]}, "env.fields: .* is off the table"),
        ({"walls": [{"x": [-1, 1], "y": [0.2, 0.3]}]}, "overlaps the wall"),
        ({"walls": [{"x": [1, -1], "y": [2, 3]}]}, "env.walls.0: .* low to high"),
        ({"fields": [{"at": [0, 1], "rewrd": 1}]}, "env.fields.0.rewrd.*'reward'"),
        ({"start": [1]}, "env.start"),
        ({"angles": []}, "env.angles"),
    ],
)
def test_a_bad_table_is_named(settings, words):
    with pytest.raises(UserError, match=words):
        world(**settings)


def test_a_tabular_model_is_refused_with_those_that_see():
    with pytest.raises(UserError, match="shows images.*dhtm"):
        configure("sr-td", {"name": "corridors"})


def test_the_scripts_lead_to_the_food_which_is_seen_and_moves():
    env, agent = configure("random", {"name": "corridors", "move_every": 2}).build(0, 30)
    steps = list(transitions(env, agent, 30))
    for episode, first in enumerate(range(0, 30, 5)):
        moves = torch.stack([step.action for step in steps[first : first + 5]], 1).tolist()
        assert {"".join("LFR"[move] for move in own) for own in moves} == {"LFFRF", "FLRLR", "RFFLF"}
        fed = steps[first].action == (0, 2)[episode // 2 % 2]
        assert steps[first + 4].terminated.all() and torch.equal(steps[first + 4].reward > 0, fed)
        in_sight = [(step.next_observation.state == 255).any((1, 2)) for step in steps[first : first + 5]]
        assert torch.equal(torch.stack(in_sight), torch.stack([fed & (move >= 3) for move in range(5)]))


def test_without_scripts_an_episode_lasts_until_the_food():
    config = configure("random", {"name": "corridors", "scripted": False})
    episodes = list(itertools.chain(*trained(config, 200, size=20)[2]))
    assert {(steps < 50, round(total + steps / 100)) for _, steps, total, *_ in episodes} - {(False, 1)} == {
        (True, 1),
        (False, 0),
    }
