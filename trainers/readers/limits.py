"""How large a user's data may be."""

from torchsr.core.errors import UserError

MEBIBYTE = 1 << 20
MOST_BYTES = 512 * MEBIBYTE  # of all files together, when unpacked
MOST_FILES = 10_000
MOST_ROWS = 10_000_000
MOST_COLUMNS = 10_000
MOST_CELLS = 100_000_000


def check_bytes(name: str, size: int, limit: int = MOST_BYTES) -> None:
    if size > limit:
        raise UserError(f"{name} is larger than the limit of {limit / MEBIBYTE:g} MiB.")


def check_files(name: str, count: int) -> None:
    if count > MOST_FILES:
        raise UserError(f"{name} has more files than the limit of {MOST_FILES:,}.")


def check_shape(name: str, rows: int, columns: int = 1) -> None:
    sizes = {"rows": (rows, MOST_ROWS), "columns": (columns, MOST_COLUMNS), "cells": (rows * columns, MOST_CELLS)}
    for kind, (size, limit) in sizes.items():
        if size > limit:
            raise UserError(f"{name} has {size:,} {kind}, and the limit is {limit:,}.")
