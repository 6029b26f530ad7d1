"""What is shown in the terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from torchsr.trainers.forecast import Forecast, Stopwatch

LONGEST_WORD = 32  # that a table keeps in one piece


@contextmanager
def progress_bar(label: str, shown: bool = True, forecast: bool = True) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the share done, and perhaps another label. The bar goes to standard error.

    Unless the caller makes a ``forecast`` of its own, the expected time of a long job is printed there too.
    """
    stopwatch = Stopwatch()
    expected = Forecast(label.strip(), stopwatch, notify)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), disable=not shown, refresh_per_second=4) as bar:
        task = bar.add_task(f"{label:<15}", total=1.0)

        def report(share: float, stage: str = label) -> None:
            # A full bar stops its clock, and another stage may follow.
            bar.update(task, completed=min(share, 0.999), description=f"{stage:<15}")
            if shown and forecast:
                expected.note(share, 1 - share)

        with stopwatch.running():
            yield report
        bar.update(task, completed=1.0)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*header, title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, min_width=min(len(title), 78))
    for row in rows:
        table.add_row(*map(Text, row))
    for column in table.columns:  # a narrow terminal may break lines, but not names or numbers
        words = " ".join(map(str, (column.header, *column.cells))).split()
        column.overflow, column.min_width = "fold", min(max(map(len, words), default=0), LONGEST_WORD)
    Console().print(table, crop=False)


def notify(message: str) -> None:
    print(f"torchsr: {message}", file=sys.stderr)
