"""A ``report.html`` that needs no other file. All text is escaped here."""

import base64
from collections.abc import Collection, Iterable, Sequence
from html import escape
from pathlib import Path

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; } td, th { text-align: left; padding: .3rem .7rem; border-bottom: 1px solid #ddd; }
caption { text-align: left; font-weight: bold; padding: 1.5rem 0 .3rem; }
.no { background: #fde8e6; } img { max-width: 100%; } figure { margin: 2.5rem 0; }
"""


class Page:
    def __init__(self, title: str, summary: str) -> None:
        self.lines = [
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
            f"<style>{_STYLE}</style><h1>{escape(title)}</h1><p>{escape(summary)}</p>",
        ]

    def add_table(
        self, caption: str, header: Sequence[str], rows: Iterable[Sequence[str]], marked: Collection[int] = ()
    ) -> None:
        self.lines.append("<table>" + f"<caption>{escape(caption)}</caption>" * bool(caption))
        self.lines.append("<tr>" + "".join(f"<th>{escape(cell)}" for cell in header) + "</tr>")
        for number, row in enumerate(rows):
            cells = "".join(f"<td>{escape(cell)}" for cell in row)
            self.lines.append(f'<tr class="{"no" if number in marked else "yes"}">{cells}</tr>')
        self.lines.append("</table>")

    def add_picture(self, picture: Path, caption: str) -> None:
        data = base64.b64encode(picture.read_bytes()).decode()
        self.lines.append(
            f'<figure><img alt="{escape(picture.stem)}" src="data:image/png;base64,{data}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def write(self, path: Path) -> None:
        path.write_text("\n".join([*self.lines, "</html>\n"]), encoding="utf-8", errors="replace")
