"""Oversize requests of the fits and their libraries are refused, with the limit."""

import numpy as np
import pytest
import torch

import torchsr
from torchsr import CSCG, UserError, Walk, remapping

PRIOR = remapping.NormalWishart(1)
ROWS = torch.arange(11.0).view(1, 11, 1)
BANDIT = {"trial": range(8), "action": [0, 1] * 4, "reward": [0, 1, 1, 0] * 2}
GROUPS = {"subject": np.arange(808) // 8, "group": np.arange(808) // 8}
GROUPS |= {name: np.tile(column, 101) for name, column in BANDIT.items()}
MIXTURE = "q-learning+forgetting+loss_rate+dyna-q+forgetting+loss_rate+sr-td+sr-mb+lookahead+sr-dyna"
REQUESTS = {
    "symbols": lambda: CSCG(10**7),
    "clones": lambda: CSCG(4, clones=10**6),
    "graphs": lambda: CSCG(4, agents=10**12),
    "iterations": lambda: CSCG(2).em(Walk([0, 1]), 10**13),
    "features": lambda: remapping.NormalWishart(10**7),
    "particles": lambda: remapping.ContextFilter.over(PRIOR, particles=10**12),
    "samples": lambda: remapping.gibbs_samples(PRIOR, ROWS, samples=10**12),
    "burn-in": lambda: remapping.gibbs_samples(PRIOR, ROWS, burn_in=10**9),
    "animals": lambda: remapping.exact_posterior(PRIOR, ROWS.expand(10**6, -1, -1)),
    "cells": lambda: remapping.PlaceCells(10**6, 10**7),
    "rotations": lambda: remapping.best_rotation(remapping.VonMises(1), ROWS, ROWS, steps=10**12),
    "restarts": lambda: torchsr.fit_graph({"observation": [0, 1] * 9}, restarts=60_000, iterations=10**6),
    "mixture": lambda: torchsr.fit_choices(BANDIT, models=MIXTURE),
    "models": lambda: torchsr.fit_choices(BANDIT, models=[f"q-learning{'+rate' * k}" for k in range(100)]),
    "groups": lambda: torchsr.fit_choices(GROUPS),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_an_oversize_request_is_refused_with_the_limit(home, name):
    with pytest.raises(UserError, match="limit is"):
        REQUESTS[name]()
    assert not list(home.rglob("*.toml"))


def test_an_agent_is_measured_before_it_is_made(home, monkeypatch):
    monkeypatch.setattr("torchsr.trainers.fit.choices.rivals.free_memory", lambda _device: 10**6)
    with pytest.raises(UserError, match="one dhtm needs .* limit is"):
        torchsr.fit_choices(BANDIT, models="dhtm")
