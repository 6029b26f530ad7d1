"""Reading a table as each fit does, without fitting it."""

import re
import shlex

import numpy as np
import pandas as pd

from torchsr.trainers.fit.choices.command import read_choices
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.contexts.feature_table import FeatureOptions, read_features
from torchsr.trainers.fit.graph.options import SequenceOptions
from torchsr.trainers.fit.graph.sequences import read_walk


def saved(home, data, name="data.csv"):
    """Text and bytes go to a file; anything else is data from Python."""
    if not isinstance(data, str | bytes):
        return data
    (home / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return name


def choices_in(home, data, mazes=None, **options):
    recordings, _, account = read_choices(saved(home, data), mazes, ChoiceOptions(**options))
    return recordings, account


def features_in(home, data, **options):
    return read_features(saved(home, data), FeatureOptions(**options))


def walk_in(home, data, name="data.csv", **options):
    return read_walk(saved(home, data, name), SequenceOptions(**options))


def moves(recordings):
    """Return each subject's choices as (state, action, next state, reward, whether it begins a trial)."""
    return {
        subject: list(zip(*(part.tolist() for part in (*made[:3], made.reward, made.first)), strict=True))
        for subject, made in recordings.subjects.items()
    }


def bandit_table(subjects=3, trials=60, arms=(1, 2)):
    """Return random choices and rewards."""
    rng = np.random.default_rng(0)
    rows = np.arange(subjects * trials)
    columns = {"subject": [f"s{row // trials + 1}" for row in rows], "trial": rows % trials + 1}
    return pd.DataFrame(columns | {"action": rng.choice(arms, len(rows)), "reward": rng.integers(2, size=len(rows))})


def outcomes(recordings):
    """Return each subject's actions and rewards, in order."""
    return sorted(
        [(recordings.actions[action], reward) for action, reward in zip(made.action, made.reward, strict=True)]
        for made in recordings.subjects.values()
    )


def outcomes_of(table):
    """Return the same from a clean table, without the reader."""
    return sorted(list(zip(own.action.astype(str), own.reward, strict=True)) for _, own in table.groupby("subject"))


def advice_in(message, option):
    """Return the first run of such options that a message offers, as a user would paste it."""
    found = re.search(rf"({option}( (?!--)('[^']*'|[^\s,;]+))? ?)+", message)[0]
    return " ".join(shlex.split(found.strip().removesuffix(".")))
