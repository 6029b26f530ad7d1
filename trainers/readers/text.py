"""Reading a text file however it was saved."""

from pathlib import Path

import chardet

from torchsr.core.errors import UserError
from torchsr.trainers.readers.inputs import open_input
from torchsr.trainers.readers.limits import check_bytes

ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        check_bytes(str(path), path.stat().st_size, limit)
        with open_input(path) as file:
            data = file.read(path.stat().st_size or limit + 1)  # a pipe states no size
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}.") from None
    check_bytes(str(path), len(data), limit)
    return data


def decoded(name: str, data: bytes) -> str:
    """Return text from UTF-8, UTF-16 or Windows-1252, with ``\\n`` for any line end."""
    encoding = chardet.detect(data, include_encodings=ENCODINGS, max_bytes=len(data) + 1)["encoding"]
    try:
        text = data.decode(encoding) if encoding else None
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise UserError(f"{name} is not a text file in UTF-8, UTF-16 or Windows-1252. Save it again as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # the byte-order mark, and DOS's end-of-file mark
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    return decoded(str(path), read_bytes(path, limit))
