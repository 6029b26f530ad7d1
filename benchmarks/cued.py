"""``fit choices`` on a task with a cue to remember: are subjects who have a memory told from Q-learners?"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsr.benchmarks.harness import Figure, Machine
from torchsr.trainers.config.make import make_agent, make_env
from torchsr.trainers.fit.choices.command import fit_choices
from torchsr.trainers.train.rollout import rollout

# One of two cues, a corridor, and a junction at which the cue says which way pays.
TASK: dict[str, Any] = {
    "next_state": [[2, 2], [3, 3], [4, 4], [5, 5], [6, 7], [7, 6], [-1, -1], [-1, -1]],
    "observations": [0, 1, 2, 2, 3, 3, 4, 5],
    "start": [0, 1],
    "goals": [6, 7],
    "rewards": {"6": 1, "7": 0},
}
STEPS, SUBJECTS, TRIALS = 3, 12, 200
MAKERS: dict[str, dict[str, Any]] = {
    "dhtm": {"inverse_temperature": 5.0, "cells": 10},
    "q-learning": {"policy": "softmax", "temperature": 0.2},
}


def cued_table(model: str, subjects: int, trials: int, **settings: Any) -> pd.DataFrame:
    """Return the choices of agents that are trained in the task's own world, with other random numbers than a fit's."""
    env = make_env("graph", subjects, seed=1, **TASK)
    steps = rollout(env, make_agent(model, env, **settings), STEPS * trials, backend="torch")
    subject, step = np.divmod(np.arange(subjects * STEPS * trials), STEPS * trials)
    columns = {"state": steps.observation, "action": steps.action, "reward": steps.reward}
    return pd.DataFrame(
        {"subject": subject, "trial": step // STEPS} | {key: np.asarray(own).ravel() for key, own in columns.items()}
    )


def cued(machine: Machine) -> Iterator[Figure]:
    """Twelve subjects of 200 trials from each of two models, both of which are fitted to them all."""
    for maker, settings in MAKERS.items():
        table = cued_table(maker, SUBJECTS, TRIALS, **settings)
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            options: dict[str, Any] = {"threads": machine.threads, "set": {"segments": 500}}
            found = fit_choices(table, models=list(MAKERS), out=Path(folder), progress=False, **options)
        scores = np.array(
            [
                [fit.held_out_log_likelihood / fit.held_out_choices for fit in found.fits[name].values()]
                for name in MAKERS
            ]
        )
        for name, own in zip(MAKERS, scores, strict=True):
            yield Figure(f"made by {maker}: {name}'s held-out log-likelihood", float(own.mean()), "per choice")
        wins = scores.argmax(0) == list(MAKERS).index(maker)
        yield Figure(
            f"made by {maker}: it predicts best",
            float(wins.mean()),
            "of subjects",
            at_least=0.8 if maker == "dhtm" else None,
        )
        yield Figure(f"made by {maker}: the fit", time.perf_counter() - began, "s")
