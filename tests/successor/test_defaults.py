"""The floor under the values, and the defaults for small worlds."""

import pytest
import torch

import torchsr
from tests.helpers import ROOM, configure
from torchsr.benchmarks.simple_tasks import before_and_after, final, held_cue, reversal
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_faded_values_are_divided_by_the_floor(unit):
    planner = torchsr.make_agent("dhtm", torchsr.make_env("maze", maze=ROOM)).planner
    everyone = torch.ones(1, dtype=torch.bool)
    planner.learn(torch.zeros_like(planner.rewards), torch.tensor([-2 * unit]), ~everyone, everyone)
    for q, divisor in (([0.02, 0.01, 0, 0], 0.3 * 2), ([1, 0.9, 0.8, 0.3], 3)):
        q = torch.tensor([[q]])
        torch.testing.assert_close(planner.policy(q * unit), (30 * q / divisor).softmax(2))


@pytest.mark.parametrize(
    ("model", "size", "key", "papers", "small"),
    [
        ("dhtm", "cells", "one_shot", False, True),
        ("cscg", "clones", "batch", 500, 200),
        ("lstm", "hidden_variables", "rate", 0.0006, 0.001),
        ("rwkv", "hidden_variables", "rate", 0.0005, 0.001),
    ],
)
def test_small_worlds_have_their_own_defaults_unless_the_user_chooses(model, size, key, papers, small):
    def value(env, **settings):
        return getattr(configure(model, env, settings=settings).model, key)

    assert (value("aliased-room"), value("pinball")) == (small, papers)
    assert value("aliased-room", **{size: 8}) == value("aliased-room", **{key: papers}) == papers
    config = configure(model, "aliased-room")
    assert resolve(gather([config.table()])).model == config.model


@pytest.mark.parametrize("model", ["dhtm", "cscg", "lstm", "rwkv", "successor"])
def test_a_stored_config_without_a_floor_has_none(model):
    table = configure(model).table()
    assert table["model"].pop("value_floor") == 0.3
    assert (
        resolve(gather([table | {"format": 1}])).model.value_floor == configure(model, "pinball").model.value_floor == 0
    )


def test_dhtm_reverses_and_holds_a_cue_which_with_the_papers_settings_it_does_not():
    ours, papers = (
        {"model": {"name": "dhtm", **settings}, "agents": 16, "seed": 7}
        for settings in ({}, {"cells": 10, "value_floor": 0.0})
    )
    assert (
        before_and_after(reversal(), ours)[:, 1].mean() > 0.9 > 0.7 > before_and_after(reversal(), papers)[:, 1].mean()
    )
    assert final("total_reward", held_cue(3), ours).mean() > 0.85 > final("total_reward", held_cue(3), papers).mean()
