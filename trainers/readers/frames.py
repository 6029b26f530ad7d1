"""Data from Python as a table."""

import math
from collections.abc import Iterator, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import names_of
from torchsr.trainers.readers.limits import check_shape
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import TEXT, Table

NAME = "the data"
KINDS = "a path, a list of paths, a DataFrame, a dictionary of columns or an array"


def plain(values: Any) -> Any:
    """Return a tensor as an array, and a masked array with None under its mask."""
    values = values.detach().cpu().numpy() if hasattr(values, "detach") else values
    if isinstance(values, np.ma.MaskedArray) and values.dtype.names is None:
        return np.where(np.ma.getmaskarray(values), None, values.data.astype(object))  # type: ignore[call-overload]
    return values


def is_ragged(data: Any) -> bool:
    """Return whether the data are a list of sequences that differ in length."""
    if not isinstance(data, list | tuple) or not all(
        isinstance(row, list | tuple) or np.ndim(plain(row)) == 1 for row in data
    ):
        return False
    return len(set(map(len, data))) > 1


def check_size(data: Any, name: str = NAME) -> None:
    """Refuse oversize data before anything is copied."""
    if isinstance(data, Iterator):
        raise UserError(f"{name} are a {type(data).__name__}, whose length cannot be known. Give {KINDS}.")
    if isinstance(data, Mapping):
        check_shape(name, max(map(_length, data.values()), default=0), len(data))
    elif shape := getattr(data, "shape", ()):
        check_shape(name, shape[0], math.prod(shape[1:]))
    elif isinstance(data, list | tuple):
        check_shape(name, len(data))
        check_shape(name, len(data), max(map(_length, data), default=0))
    else:
        check_shape(name, _length(data))


def _length(values: Any) -> int:
    if hasattr(values, "shape"):
        return math.prod(values.shape)
    return len(values) if isinstance(values, Sized) and not isinstance(values, str | bytes) else 1


def as_frame(data: Any, name: str = NAME) -> pd.DataFrame:
    """Return the data as a DataFrame. Its columns are a ``RangeIndex`` if they have no names."""
    check_size(data, name)
    if is_ragged(data):
        raise UserError(f"the rows of the data differ in length, from {min(map(len, data))} to {max(map(len, data))}.")
    try:
        if isinstance(data, Mapping):  # by position: a Series' own index must not reorder its rows
            columns = {key: plain(own.to_numpy() if isinstance(own, pd.Series) else own) for key, own in data.items()}
            frame = pd.DataFrame(columns)
        else:
            frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else plain(data))
    except (TypeError, ValueError) as error:
        raise UserError(f"{name}, of type {type(data).__name__}, cannot be a table: {error} Give {KINDS}.") from None
    if frame.empty:
        raise UserError(f"there are no rows in {name}.")
    return frame


def as_text(cells: pd.Series) -> pd.Series:
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu":
        return pd.Series(cells.to_numpy(), dtype=f"{cells.dtype.name}[pyarrow]").astype(TEXT)
    text = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells.tolist()]
    return pd.Series(text, dtype=TEXT).where(cells.notna().to_numpy(), "")


def table_of(frame: pd.DataFrame, reading: Reading, names: list[str] | None = None, name: str = NAME) -> Table:
    """Cells become text, so that they mean what they would in a file."""
    text = pd.DataFrame({place: as_text(frame.iloc[:, place]) for place in range(frame.shape[1])})
    header = names or names_of(map(str, frame.columns))
    return Table(name, header, text, Account(len(frame), None), reading)
