"""Which of the layouts of ``fit choices`` a table has."""

import re
from collections.abc import Mapping, Sequence

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import flag
from torchsr.trainers.readers.header import likeliest_names
from torchsr.trainers.readers.opening import Source, given_names, open_named
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import Table

WHOSE = ("subject", "group", "session", "trial")
KEYS = (
    *WHOSE,
    "maze",
    "step",
    "row",
    "col",
    "time",
    "x",
    "y",
    "state",
    "action",
    "choice1",
    "state2",
    "choice2",
    "reward",
)
Layout = tuple[str, ...]
CELLS, POSITIONS, DECISIONS, TWO_STEP = (
    ("row", "col"),
    ("x", "y"),
    ("action", "reward"),
    ("choice1", "choice2", "reward"),
)
IN_MAZES: list[Layout] = [CELLS, POSITIONS]
ELSEWHERE: list[Layout] = [DECISIONS, TWO_STEP]
READ = {
    CELLS: ("maze", "step"),
    POSITIONS: ("maze", "step", "time"),
    DECISIONS: ("state", "step"),
    TWO_STEP: ("state2",),
}
"""What each layout reads beside its own columns and ``WHOSE``."""
USUAL_NAMES = {
    "subject": r"(sub|subj|subject|participant|part|ppt|pp|p|animal|rat|mouse|monkey|bird|fish|fly|agent|worker|user)"
    r"s?[ _.-]?(id|nr|no|num|number|name|code)?|id",
    "trial": r"(trial|tr|episode|lap)s?[ _.-]?(id|n|nr|no|num|number|idx|index|count)?|.*\.this(trial)?n",
    "action": r"choice|chosen|response|resp|arm|key|actions",
    "reward": r"outcome|feedback|payoff|points|rewarded|rewards|win",
    "choice1": r"(level|stage|step)[ _.-]?1[ _.-]?(choice|action|resp(onse)?)|(choice|action|resp|c|a)[ _.-]?1",
    "choice2": r"(level|stage|step)[ _.-]?2[ _.-]?(choice|action|resp(onse)?)|(choice|action|resp|c|a)[ _.-]?2",
    "col": r"column",
    "x": r"(pos|position)[ _.-]?x|x[ _.-]?(pos|position|cm|px|center|centre)",
    "y": r"(pos|position)[ _.-]?y|y[ _.-]?(pos|position|cm|px|center|centre)",
}


def _guesses(keys: Sequence[str], unread: Sequence[str]) -> dict[str, str]:
    found = {key: [name for name in unread if re.fullmatch(USUAL_NAMES.get(key, ""), name)] for key in keys}
    return {key: names[0] for key, names in found.items() if names}


def _options(guesses: Mapping[str, str]) -> str:
    return " ".join(flag("--column", f"{key}={name}") for key, name in guesses.items())


def _lacking(name: str, header: Sequence[str], names: Mapping[str, str], in_maze: bool) -> UserError:
    def absent(keys: Sequence[str]) -> list[str]:
        return [key for key in keys if names[key] not in header]

    kinds, others = (IN_MAZES, ELSEWHERE) if in_maze else (ELSEWHERE, IN_MAZES)
    if not all(map(absent, others)):
        return UserError(
            f"{name} holds actions and rewards, and no positions. Leave out --mazes."
            if in_maze
            else f"{name} holds positions, so it needs --mazes, the maze's file."
        )
    unread = [column for column in header if column not in names.values()]
    kind = min(kinds, key=lambda kind: (len(absent(kind)) - len(_guesses(absent(kind), unread)), -len(kind)))
    guesses = _guesses(absent(("subject", "trial", *kind)), unread)
    lacked = " and ".join(f"'{key}'" for key in absent(kind))
    lacked += ", or else 'x' and 'y'" * (in_maze and absent(kind) == list(CELLS))
    advice = (
        f"If those are its names for them, add {_options(guesses)}."
        if guesses.keys() >= set(absent(kind))
        else "--column KEY=NAME gives a column's own name."
    )
    shown = ", ".join(column[:40] for column in header[:20] if column)
    return UserError(f"{name} lacks the column{'s' * (len(absent(kind)) > 1)} {lacked}; it has {shown}. {advice}")


def _check_groups(table: Table) -> None:
    """A table without subjects or trials is one of each, unless another column seems to hold them."""
    absent = [key for key in ("subject", "trial") if key not in table and table.title(key) == key]
    guesses = _guesses(absent, [name for name in table.unread() if table.header.count(name) == 1])
    if guesses := {key: name for key, name in guesses.items() if table.cells(name)[table.filled].nunique() > 1}:
        raise UserError(
            f"{table.name} has no column {' or '.join(map(repr, guesses))}, but it has "
            f"{' and '.join(map(repr, guesses.values()))}. Add {_options(guesses)}; or to read all rows as one "
            f"{' and one '.join(guesses)}, {_options(dict.fromkeys(guesses, ''))}."
        )
    if absent:
        whole = "each subject's rows are one trial" if absent == ["trial"] else f"it is one {' and one '.join(absent)}"
        notify(f"{table.name} has no column {' or '.join(map(repr, absent))}, so {whole}.{unread_columns(table)}")


def unread_columns(table: Table) -> str:
    return f" These columns are not read: {', '.join(table.unread()[:20])}." if table.unread() else ""


def open_choices(source: Source, names: Mapping[str, str], reading: Reading, in_maze: bool) -> tuple[Table, Layout]:
    """Return the table, and which layout it has."""
    arrays = (
        [CELLS, ("subject", "trial", *CELLS)]
        if in_maze
        else [DECISIONS, ("subject", "trial", *DECISIONS), ("subject", "trial", "state", *DECISIONS)]
    )
    table = open_named(source, names, reading, {len(keys): keys for keys in arrays})
    if table is None:
        raise _lacking(source.name, likeliest_names(source.lines), names, in_maze)
    kinds = [kind for kind in (IN_MAZES if in_maze else ELSEWHERE) if all(key in table for key in kind)]
    if not kinds:
        raise _lacking(source.name, table.header, names, in_maze)
    kind = next((kind for kind in kinds if given_names(names).keys() >= set(kind) - {"reward"}), kinds[0])
    table.responses = kind if in_maze else kind[:-1]
    _check_groups(table)
    for key in given_names(names).keys() - {*WHOSE, *kind, *READ[kind]}:
        notify(f"--column {key} has no effect: a table of {' and '.join(kind)} does not use it.")
    return table, kind
