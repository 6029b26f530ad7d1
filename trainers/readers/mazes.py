"""Reading a maze's file."""

import re
from pathlib import Path

from torchsr.core.errors import UserError
from torchsr.envs.mazes.text import CELLS, parse
from torchsr.trainers.readers.limits import MEBIBYTE
from torchsr.trainers.readers.text import read_text


def names_a_file(maze: str) -> bool:
    """Return whether a setting is the name of a maze's file, and not the maze itself."""
    return "\n" not in maze and not re.fullmatch(f"[{CELLS}]*", maze)


def read_maze(name: str, folder: Path, routes: bool = True) -> str:
    path = folder / Path(name).expanduser()
    text = read_text(path, MEBIBYTE)
    try:
        return "\n".join(parse(text, routes)) + "\n"
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
