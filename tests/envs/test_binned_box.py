"""The noisy box with numbered states and actions."""

import math

import numpy as np
import pytest
import torch

import torchsr
from tests.helpers import ROOM, configure
from torchsr.envs import NoisyBox
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather


@pytest.mark.parametrize(("settings", "shape"), [({}, (10, 10)), ({"maze": ROOM}, (6, 8)), ({"bins": 3}, (3, 3))])
def test_it_is_the_same_box_seen_through_bins(settings, shape):
    plain, binned = (torchsr.make_env("noisy-box", 50, binned=on, **settings) for on in (False, True))
    edges, noise = np.arange(1, shape[1]) / shape[1], torch.Generator().manual_seed(0)
    assert binned.floor_plan().states.shape == shape and binned.spaces.states == math.prod(shape)
    for action in torch.randint(8, (40, 50), generator=noise):
        numbered, free = binned.step(action)[0], plain.step(math.pi / 2 - action * math.pi / 4)[0]
        assert torch.allclose(binned.seen, plain.seen, atol=1e-5)
        assert torch.allclose(numbered.reward, free.reward, atol=1e-4)
        x, y = binned.seen.numpy().T
        row = shape[0] - 1 - np.digitize(y, edges[: shape[0] - 1])
        assert numbered.next_observation.state.tolist() == (row * shape[1] + np.digitize(x, edges)).tolist()


def test_a_mazes_walls_are_whole_bins():
    plan = torchsr.make_env("noisy-box", maze=ROOM, binned=True).floor_plan()
    walls = np.array([[cell == "#" for cell in row] for row in ROOM.split()])
    assert ((plan.states < 0).numpy() == walls.repeat(2, 0).repeat(2, 1)).all()


@pytest.mark.parametrize("model", registry.MODELS)
def test_every_model_lives_there_and_only_those_that_must_get_bins(model):
    config = configure(model, "noisy-box")
    assert (config.env_class is NoisyBox) == (model in ("ddc", "random"))
    assert resolve(gather([config.table()])).table() == config.table()


def test_a_users_box_is_binned_with_its_own_rules():
    class Generous(NoisyBox):
        def move(self, action, moving):
            reward, ended = super().move(action, moving)
            return reward + action, ended

    env = torchsr.make_env(Generous, binned=True, rewards=[])
    assert env.step(torch.tensor([0]))[0].reward == pytest.approx(math.pi / 2)
