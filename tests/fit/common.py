"""Short cuts for one subject."""

from pathlib import Path

import numpy as np
import torch

from torchsr.benchmarks.two_step_subjects import two_step_table
from torchsr.fit.data import Choices, Cohort, Task
from torchsr.fit.estimation import Estimator
from torchsr.fit.fits import fits_of
from torchsr.fit.likelihood import explain
from torchsr.fit.setup import Setup
from torchsr.trainers.fit.choices.command import read_choices
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.rivals import Rivals

CASES = Path(__file__).parent / "cases"


def explained(model, parameters, choices):
    settings = {name: np.array([value], float) for name, value in parameters.items()}
    return next(explain(model, Cohort.of([choices], model.setup.task), settings))


def fitted(model, choices, held_out=0, starts=None, seed=0):
    cohort = Cohort.of([choices], model.setup.task)
    return next(fits_of(Estimator(cohort.without_held_out(held_out), starts, seed, 1)(model), cohort))


def plain_task(states, actions):
    return Task(np.zeros((1, states, actions), np.int64), np.zeros((1, states), bool), np.zeros((0, 0), np.int64))


def starts_at(state, trials):
    return Choices.of([(state, 0, 0, 0, trial, 0, 0, 0, 1) for trial in range(trials)])


def read(data, **options):
    """Return a table's setup and its cohort."""
    recordings, rivals, _ = read_choices(data, None, ChoiceOptions(**options))
    return rivals.setup, Cohort.of(recordings.subjects.values(), recordings.task)


def two_step(w, **options):
    """Return the table, its setup and its cohort."""
    table = two_step_table(np.array(w, float), **options)
    return table, *read(table)


def agent_model(name, setup: Setup, backend="torch", fixed=None, **settings):
    return Rivals(setup, fixed or {}, settings, torch.device("cpu"), backend=backend).model(name)
