"""A ``report.html`` that needs no other file. Its template escapes all text."""

import base64
from collections.abc import Collection, Iterable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2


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
        self.parts.append({"caption": caption, "name": picture.stem, "png": data})

    def write(self, path: Path) -> None:
        source = (files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        text = template.render(title=self.title, summary=self.summary, parts=self.parts)
        path.write_text(text + "\n", encoding="utf-8", errors="replace")
