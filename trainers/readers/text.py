"""Reading a text file however it was saved."""

from pathlib import Path

import chardet

from torchsr.core.errors import UserError
from torchsr.trainers.readers.inputs import open_input

MEBIBYTE = 1 << 20
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


def read_text(path: Path, limit: int) -> str:
    """Return a file's text, from UTF-8, UTF-16 or Windows-1252, with ``\\n`` for any line end."""
    try:
        with open_input(path) as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise UserError(f"{path} is larger than the limit of {limit / MEBIBYTE:g} MiB.")
    encoding = chardet.detect(data, include_encodings=ENCODINGS, max_bytes=limit)["encoding"]
    try:
        text = data.decode(encoding) if encoding else None
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise UserError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252. Save it again as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # the byte-order mark, and DOS's end-of-file mark
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
