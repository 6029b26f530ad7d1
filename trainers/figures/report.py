"""A ``report.html`` that needs no other file. Its template escapes all text."""

import base64
import csv
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from torchsr.trainers.store.folder import write_text

MOST_ROWS = 60


def _short(cell: object) -> str:
    try:
        number = float(cell)  # type: ignore[arg-type]
    except ValueError:
        return str(cell)
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}"


class Page:
    """Tables and pictures, in the order in which they are added."""

    def __init__(self, title: str, summary: str) -> None:
        self.title, self.summary, self.parts = title, summary, list[dict[str, Any]]()

    def add_table(
        self, caption: str, header: Sequence[str], rows: Iterable[Sequence[str]], marked: Collection[int] = ()
    ) -> None:
        self.parts.append({"caption": caption, "header": header, "rows": list(rows), "marked": marked})

    def add_picture(self, picture: Path, caption: str) -> None:
        data = base64.b64encode(picture.read_bytes()).decode()
        self.parts.append({"caption": caption, "name": picture.stem, "form": picture.suffix[1:], "data": data})

    def add_figures(self, folder: Path, captions: Mapping[str, str]) -> None:
        """Add all of a folder's figures and films, first those that have captions."""
        found = {path.stem: path for path in sorted(folder.glob("figures/*")) if path.suffix in (".png", ".gif")}
        for name in dict.fromkeys([*captions, *found]):
            if name in found:
                self.add_picture(found[name], captions.get(name, name.replace("_", " ")))

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        self.add_table("Metrics", ("metric", "value"), [(name, _short(value)) for name, value in metrics.items()])

    def add_csv(self, path: Path, caption: str) -> None:
        """Add the first rows of a table, if there is one, without the columns that are empty in them."""
        if path.exists():
            with path.open(encoding="utf-8", newline="") as file:
                header, *rows = itertools.islice(csv.reader(file), MOST_ROWS + 2)
            kept = [column for column in range(len(header)) if any(row[column] for row in rows)]
            labels = [name in ("subject", "group", "model") for name in header]
            cells = [[row[k] if labels[k] else _short(row[k]) for k in kept] for row in rows[:MOST_ROWS]]
            more = f", the first {MOST_ROWS} rows" * (len(rows) > MOST_ROWS)
            self.add_table(f"{caption} ({path.name}{more})", [header[k] for k in kept], cells)

    def write(self, path: Path) -> None:
        source = (files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        text = template.render(title=self.title, summary=self.summary, parts=self.parts)
        write_text(path.parent, path.name, text + "\n")
