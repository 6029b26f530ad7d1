"""Whose each row of a table is: its subject, group, session and trial."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers import twins
from torchsr.trainers.readers.groups import group_labels
from torchsr.trainers.readers.names import column_flags
from torchsr.trainers.readers.table import Table, combined

MOST_SUBJECTS = 100_000


class Owners(NamedTuple):
    """A label for each row of the table."""

    subjects: np.ndarray
    sessions: np.ndarray
    trials: np.ndarray
    rows: np.ndarray
    """Those that have all three."""
    groups: dict[str, str]
    """By subject."""

    def share_a_trial(self, some: np.ndarray, others: np.ndarray) -> bool:
        """Return whether two masks of rows have a session and trial in common, as one subject's rows would not."""
        own = set(zip(self.sessions[some], self.trials[some], strict=True))
        return not own.isdisjoint(zip(self.sessions[others], self.trials[others], strict=True))


def _one_spelling(table: Table, owners: Owners) -> np.ndarray:
    def are_one(usual: str, other: str, ratio: float) -> bool | None:
        return None if owners.share_a_trial(owners.subjects == usual, owners.subjects == other) else True

    return twins.unified(table, "subjects", owners.subjects, are_one)


def _with_groups(table: Table, owners: Owners) -> Owners:
    """Subjects may be numbered within their groups. A label that has the same trials in two groups is two subjects."""
    groups = twins.unified(table, "groups", table.labels("group"), twins.always)
    rows = owners.rows[groups[owners.rows] != ""]
    cells = pd.DataFrame({"subject": owners.subjects[rows], "group": groups[rows]})
    pairs = cells.drop_duplicates()
    doubled = pairs.subject[pairs.subject.duplicated()]
    if doubled.empty:
        return owners._replace(groups=dict(pairs.to_numpy().tolist()))
    trials = cells.assign(session=owners.sessions[rows], trial=owners.trials[rows]).drop_duplicates()
    shared = trials.duplicated(["subject", "session", "trial"], keep=False).groupby(trials.subject).mean()
    if "trial" not in table or (shared[doubled] < 0.5).any():
        subject = shared[doubled].idxmin()
        both = f"{table.title('group')}+{table.title('subject')}" if "subject" in table else table.title("group")
        own_groups = ", ".join(pairs.group[pairs.subject == subject][:5])
        raise UserError(
            f"Subject {subject} of {table.name} is in the groups {own_groups}. "
            f"If those are different subjects, or are to be fitted apart, add {column_flags({'subject': both})}. "
            f"To fit all those rows as one subject's, add {column_flags({'group': ''})}."
        )
    groups = pd.Series(groups).mask(groups == "").groupby(owners.subjects).ffill().fillna("no group").to_numpy(object)
    subjects = combined([groups, owners.subjects]) if "subject" in table else groups
    notify(
        f"The subjects of {table.name} are numbered within their groups, so they get names like '{subjects[rows[0]]}'."
    )
    return owners._replace(subjects=subjects, groups=dict(zip(subjects[rows], groups[rows], strict=True)))


def read_owners(table: Table) -> Owners:
    subjects = group_labels(table, "subject")
    if (count := len(pd.unique(subjects))) > MOST_SUBJECTS:
        raise UserError(f"{table.name} has {count:,} subjects, and the limit is {MOST_SUBJECTS:,}.")
    sessions = group_labels(table, "session")
    trials = group_labels(table, "trial")
    if "session" in table:
        sessions = twins.unified(table, "sessions", sessions, twins.if_words)
    rows = np.flatnonzero(table.filled & (subjects != "") & (sessions != "") & (trials != ""))
    if not len(rows):
        raise UserError(f"{table.name} holds no valid choice. {table.account.text()}")
    owners = Owners(subjects, sessions, trials, rows, {})
    owners = owners._replace(subjects=_one_spelling(table, owners))
    return _with_groups(table, owners) if "group" in table else owners
