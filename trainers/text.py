"""Reading a text file however it was saved."""

import codecs
from pathlib import Path

from torchsr.core.errors import UserError

MEBIBYTE = 1 << 20


def read_text(path: Path, limit: int) -> str:
    """Return a file's text, from UTF-8, UTF-16 or Windows-1252, with ``\\n`` for any line end."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise UserError(f"{path} is larger than the limit of {limit / MEBIBYTE:g} MiB.")
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            text = text.lstrip("\ufeff").rstrip("\x1a")  # the byte-order mark, and DOS's end-of-file mark
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise UserError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252.")


def _likely_encodings(data: bytes) -> list[str]:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if b"\0" in data:  # UTF-16 without a mark: plain letters have one zero byte each
        return ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
