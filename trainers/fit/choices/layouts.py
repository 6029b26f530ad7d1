"""Which of the layouts of ``fit choices`` a table has."""

import itertools
import re
from collections.abc import Mapping, Sequence

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.rewards import loss_columns, net_of
from torchsr.trainers.readers.cells import flag
from torchsr.trainers.readers.header import likeliest_names
from torchsr.trainers.readers.names import column_flags, guesses, stands_for
from torchsr.trainers.readers.opening import Source, given_names, open_named
from torchsr.trainers.readers.table import Own, Table

WHOSE = ("subject", "group", "session", "trial")
WHERE = ("maze", "step", "row", "col", "time", "x", "y")
KEYS = (*WHOSE, *WHERE, "state", "action", "choice1", "state2", "choice2", "reward")
Layout = tuple[str, ...]
CELLS = ("row", "col")
POSITIONS = ("x", "y")
DECISIONS = ("action", "reward")
TWO_STEP = ("choice1", "choice2", "reward")
IN_MAZES: list[Layout] = [CELLS, POSITIONS]
ELSEWHERE: list[Layout] = [DECISIONS, TWO_STEP]
READ: dict[Layout, tuple[str, ...]] = {
    CELLS: ("maze", "step", "reward"),
    POSITIONS: ("maze", "step", "time"),
    DECISIONS: ("state", "step"),
    TWO_STEP: ("state2",),
}
"""What each layout reads beside its own columns and ``WHOSE``."""
OFFER = r"((arm|option|opt|stim|stimulus|image|offer|item|picture|card|symbol|shape)[ _.-]?)"
SIDES = (("left", "right"), ("l", "r"), ("1", "2"), ("a", "b"))


def _lacking(
    name: str, header: Sequence[str], names: Mapping[str, str], in_maze: bool, table: Table | None = None
) -> UserError:
    def absent(keys: Sequence[str]) -> list[str]:
        return [key for key in keys if (names[key] not in header if table is None else key not in table)]

    kinds, others = (IN_MAZES, ELSEWHERE) if in_maze else (ELSEWHERE, IN_MAZES)
    if not all(map(absent, others)):
        return UserError(
            f"{name} holds actions and rewards, and no positions. Leave out --mazes."
            if in_maze
            else f"{name} holds positions, so it needs --mazes, the maze's file."
        )
    unread = [Own(column) for column in header if column not in names.values()]
    kind = min(kinds, key=lambda kind: (len(absent(kind)) - len(guesses(absent(kind), unread)), -len(kind)))
    likely = guesses([key for key in absent(("subject", "trial", *kind)) if names[key] == key], unread)
    if "reward" in likely and (losses := loss_columns(unread)):
        gain = next((column for column in unread if re.fullmatch("gain|win|won", column)), None)
        if gain:
            likely["reward"] = f"{gain}+{losses[0]}" if table is None else net_of(table, gain, losses[0])
    lacked = " and ".join(f"'{key}'" for key in absent(kind))
    if in_maze and absent(kind) == list(CELLS):
        lacked += ", or else 'x' and 'y'"
    advice = (
        f"If those are its names for them, add {column_flags(likely)}."
        if likely.keys() >= set(absent(kind))
        else "--column KEY=NAME gives a column's own name."
    )
    shown = ", ".join(column[:40] for column in header[:20] if column)
    return UserError(
        f"{name} lacks the column{'s' if len(absent(kind)) > 1 else ''} {lacked}; it has {shown}. {advice}"
    )


def _check_near_misses(table: Table, keys: Sequence[str]) -> None:
    """Stop if a column that the fit would do without seems to be there under another name."""
    absent = [key for key in keys if key not in table and table.title(key) == key]
    likely = [name for name in table.unread() if any(stands_for(key, name) for key in absent)]
    varying = [name for name in likely if len(set(table.numbered(name)[1]) - {""}) > 1]
    if found := guesses(absent, varying):
        raise UserError(
            f"{table.name} has no column {' or '.join(map(repr, found))}, but it has "
            f"{' and '.join(map(repr, found.values()))}. Add {column_flags(found)}; or to do without, "
            f"{column_flags(dict.fromkeys(found, ''))}."
        )
    if "subject" in absent:
        notify(f"{table.name} has no column 'subject', so it is one subject.")


def _are_payoffs(table: Table, one: Own, other: Own) -> bool:
    """Return whether two columns hold what the options would pay, or their chances, and not their names."""
    labels = set(table.numbered(one)[1]) - {""}
    if labels <= {"0", "1", "0.0", "1.0"} or any(re.search(r"\d[.,]\d*[1-9]|^-", label) for label in labels):
        return True
    rewards = table.labels("reward")
    return bool(((rewards == table.labels(one)) | (rewards == table.labels(other))).mean() > 0.9)


def _check_offers(table: Table) -> None:
    """Stop if a bandit's table has two columns that seem to hold the options on offer."""
    if "state" in table or table.is_denied("state"):
        return
    unread = table.unread()
    for name, (side, other_side) in itertools.product(unread, SIDES):
        if re.fullmatch(f"{OFFER}{side}", name) or name == side == "left":
            other = Own(name.removesuffix(side) + other_side)
        elif re.fullmatch(f"{side}[ _.-]?{OFFER}", name):
            other = Own(other_side + name.removeprefix(side))
        else:
            continue
        if other in unread:
            one, two = (set(table.numbered(column)[1]) - {""} for column in (name, other))
            if len(one & two) > 1 and not _are_payoffs(table, name, other):
                raise UserError(
                    f"The columns '{name}' and '{other}' of {table.name} seem to hold the options on offer. If so, add "
                    f"{flag('--offers', f'{name},{other}')}. If not, add {column_flags({'state': ''})}."
                )


def open_choices(
    source: Source, names: Mapping[str, str], options: ChoiceOptions, in_maze: bool
) -> tuple[Table, Layout]:
    """Return the table, and which layout it has."""
    arrays = (
        [CELLS, ("subject", "trial", *CELLS)]
        if in_maze
        else [DECISIONS, ("subject", "trial", *DECISIONS), ("subject", "trial", "state", *DECISIONS)]
    )
    table = open_named(source, names, options, {len(keys): keys for keys in arrays})
    if table is None:
        raise _lacking(source.name, likeliest_names(source.sheets[0].lines), names, in_maze)
    kinds = [kind for kind in (IN_MAZES if in_maze else ELSEWHERE) if all(key in table for key in kind)]
    if not kinds:
        raise _lacking(source.name, table.header, names, in_maze, table)
    kind = next((kind for kind in kinds if given_names(names).keys() >= set(kind) - {"reward"}), kinds[0])
    table.responses = kind if in_maze else kind[:-1]
    needed = ["subject", "trial"]
    if in_maze:
        needed.append("maze")
    elif kind == DECISIONS and not options.offers:
        _check_offers(table)
        needed.append("state")
    if options.reset_at:
        needed.append("session")
    _check_near_misses(table, needed)
    if options.reset_at and "session" not in table:
        raise UserError(
            f"--reset-at session: {table.name} has no column 'session'. Name it with --column session=NAME."
        )
    if "group" not in table and (likely := guesses(["group"], table.unread())):
        notify(f"The column '{likely['group']}' is not read. To compare groups by it, add {column_flags(likely)}.")
    for key in given_names(names).keys() - {*WHOSE, *kind, *READ[kind]}:
        notify(f"--column {key} has no effect: a table of {' and '.join(kind)} does not use it.")
    return table, kind
