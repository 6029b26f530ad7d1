"""Reading a table as each fit does, without fitting it."""

import re
import shlex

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


def advice_in(message, option):
    """Return the first run of such options that a message offers, as a user would paste it."""
    found = re.search(rf"({option}( (?!--)('[^']*'|[^\s,;]+))? ?)+", message)[0]
    return " ".join(shlex.split(found.strip().removesuffix(".")))
