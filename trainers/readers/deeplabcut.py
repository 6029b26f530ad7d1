"""DeepLabCut's table, whose header has a line each for the body parts and their coordinates."""

from collections.abc import Sequence

import pandas as pd

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import flag, names_of
from torchsr.trainers.readers.header import DELIMITERS, HEADER_LINES, Header, cells_of
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import Table

LEVELS = ("individuals", "bodyparts", "coords")
MIN_LIKELIHOOD = 0.6  # DeepLabCut's own cut-off

Levels = dict[str, list[str]]
"""What each column has on each line of the header."""


def find_header(lines: Sequence[str], reading: Reading) -> Header | None:
    """Return the header, in which only the chosen point's columns have names, if this is DeepLabCut's."""
    for delimiter in DELIMITERS:
        levels: Levels = {}
        for number, line in enumerate(lines[:HEADER_LINES]):
            cells = names_of(cells_of(line, delimiter)) if any(level in line.casefold() for level in LEVELS) else []
            if len(cells) > 2 and cells[0] in LEVELS:
                levels[cells[0]] = ["", *cells[1:]]
            if levels.keys() >= set(LEVELS[1:]):
                return Header(_names(levels, reading), number + 1, delimiter)
    return None


def frame_header(frame: pd.DataFrame, reading: Reading) -> list[str] | None:
    """The same for a DataFrame, as ``pandas.read_hdf`` gives it."""
    if not set(frame.columns.names) >= set(LEVELS[1:]):
        return None
    present = [level for level in LEVELS if level in frame.columns.names]
    return _names({level: names_of(map(str, frame.columns.get_level_values(level))) for level in present}, reading)


def _choose(option: str, given: str | None, kind: str, known: Sequence[str]) -> str:
    known = [name for name in dict.fromkeys(known) if name]
    if given is None and len(known) > 1:
        example = next((name for name in known if "cent" in name and "body" in name), known[0])
        raise UserError(
            f"DeepLabCut has tracked {len(known)} {kind}: {', '.join(known)}. "
            f"Choose one, as in {flag(option, example)}."
        )
    if given is not None and names_of([given])[0] not in known:
        raise UserError(f"{flag(option, given)}: DeepLabCut has not tracked that. {suggest(given, known)}")
    return "".join(known[:1]) if given is None else names_of([given])[0]


def _names(levels: Levels, reading: Reading) -> list[str]:
    columns = list(
        zip(
            levels.get("individuals", [""] * len(levels["coords"])), levels["bodyparts"], levels["coords"], strict=False
        )
    )
    part = _choose("--body-part", reading.body_part, "body parts", levels["bodyparts"])
    animal = _choose("--individual", reading.individual, "individuals", [one for one, own, _ in columns if own == part])
    return [coordinate if (one, own) == (animal, part) else "" for one, own, coordinate in columns]


def leave_out_unsure(table: Table) -> None:
    """Leave out the frames of low likelihood. After that, the table has the columns ``x`` and ``y`` alone."""
    least = MIN_LIKELIHOOD if table.reading.min_likelihood is None else table.reading.min_likelihood
    if "likelihood" in table:
        table.account.leave_out(
            table.numbers("likelihood") < least, f"with a likelihood under --min-likelihood {least:g}"
        )
    elif table.reading.min_likelihood is not None:
        notify("--min-likelihood has no effect: the table has no likelihoods.")
    kept = [place for place, name in enumerate(table.header) if name not in ("", "likelihood")]
    table.select(kept)


def point_out_idle_options(reading: Reading) -> None:
    for key in ("body_part", "individual", "min_likelihood"):
        if getattr(reading, key) is not None:
            notify(f"--{key.replace('_', '-')} has no effect: the table is not one of DeepLabCut's.")
