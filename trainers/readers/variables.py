"""The variables of a MATLAB or NumPy file, as a table."""

import io
import struct
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import flag
from torchsr.trainers.readers.frames import as_frame
from torchsr.trainers.readers.limits import check_bytes, check_shape
from torchsr.trainers.readers.names import USUAL_NAMES, stands_for

MAT_HEADER = 128  # bytes
MAT_COMPRESSED = 15  # the type of such an element
AXES = ("subject", "trial")


def _unpacked_size(data: bytes) -> int:
    """Return the bytes that a .mat file's variables take. Each states that in its first eight."""
    tag = "<II" if data[MAT_HEADER - 2 : MAT_HEADER] == b"IM" else ">II"
    total = 0
    start = MAT_HEADER
    while start + 8 < len(data):
        kind, size = struct.unpack_from(tag, data, start)
        start += 8
        if kind == MAT_COMPRESSED:
            total += struct.unpack(tag, zlib.decompressobj().decompress(data[start : start + min(size, 1024)], 8))[1]
        start += size
    return total


def read_mat(name: str, data: bytes) -> dict[str, Any]:
    from scipy.io import matlab  # which is slow to import

    version, _ = matlab.matfile_version(io.BytesIO(data))
    if version == 2:
        raise UserError(f"{name} is in MATLAB's format 7.3. Load it in MATLAB, and write it with save(NAME, '-v7').")
    if version == 1:
        check_bytes(f"{name}, when unpacked,", _unpacked_size(data))
    variables = matlab.loadmat(io.BytesIO(data), simplify_cells=True)
    if "__function_workspace__" in variables:
        raise UserError(
            f"{name} holds a table, a string array or another object that only MATLAB can read. Write a table with "
            "writetable, or save each column as a vector or a cell array."
        )
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def read_npz(name: str, data: bytes) -> dict[str, Any]:
    try:
        return dict(np.load(io.BytesIO(data)))
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise UserError(
            f"{name} holds an array of Python objects, and loading those can run code. Save labels as text, with "
            "array.astype(str)."
        ) from None


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(entry, dict) for entry in value)


def _leaves(variables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the variables, with a struct's fields in its place."""
    for key, value in variables.items():
        if isinstance(value, dict):
            yield from _leaves(value)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from ((field, value[field]) for field in value.dtype.names)
        else:
            yield key, value


def _as_array(name: str, value: Any) -> np.ndarray:
    """MATLAB writes [] for a cell without a value."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = pd.Series(np.ravel(value) if isinstance(value, np.ndarray) else value, dtype=object)
        if any(np.size(cell) > 1 for cell in cells):
            return np.empty(0)
        shape = value.shape if isinstance(value, np.ndarray) else len(value)
        return np.array([cell if np.size(cell) else None for cell in cells], dtype=object).reshape(shape).squeeze()
    if hasattr(value, "toarray"):
        check_shape(name, *value.shape)
        value = value.toarray()
    return np.asarray(value).squeeze()


def _by_subject_and_trial(name: str, arrays: dict[str, np.ndarray], shape: tuple[int, ...]) -> pd.DataFrame:
    """Return a row for each entry of matrices that have a subject in each row, or in each column."""
    lengths = {key.casefold(): len(array) for key, array in arrays.items() if array.ndim == 1}
    axes = [(shape.index(lengths[key]) + turn) % 2 for turn, key in enumerate(AXES) if lengths.get(key) in shape]
    if not axes or shape[0] == shape[1]:
        matrices = [key for key, array in arrays.items() if array.shape == shape]
        raise UserError(
            f"{name} holds the {shape[0]}×{shape[1]} matrices {', '.join(matrices)}, and nothing says which way the "
            "trials run. Save a vector 'subject' beside them, with an entry for each subject, or save each as one long "
            f"column. If one of them is the whole table, add {flag('--table', matrices[0])}."
        )
    subjects, trials = shape[::-1] if axes[0] else shape
    columns = {}
    for key, array in arrays.items():
        if array.shape == shape:
            columns[key] = (array.T if axes[0] else array).ravel()
        elif array.shape == (subjects,):
            columns[key] = array.repeat(trials)
        elif array.shape == (trials,):
            columns[key] = np.tile(array, subjects)
    if "subject" not in lengths:
        columns["subject"] = np.arange(1, subjects + 1).repeat(trials)
    return pd.DataFrame(columns)


def _is_usual(variable: str) -> bool:
    return any(stands_for(key, variable.casefold()) for key in USUAL_NAMES)


def _of_array(name: str, array: np.ndarray) -> pd.DataFrame:
    """A cell array may have the columns' names in its first row."""
    if array.ndim == 2 and array.dtype == object and all(isinstance(cell, str) for cell in array[0]):
        return as_frame(pd.DataFrame(array[1:], columns=array[0]), name)
    return as_frame(array, name)


def _holds_vectors(value: Any) -> bool:
    is_cells = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return is_cells and len(value) > 0 and all(np.ndim(cell) == 1 and np.size(cell) > 1 for cell in value)


def _as_records(variables: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a struct for each subject, if the variables are cell arrays that have a vector for each."""
    leaves = {key: value for key, value in _leaves(variables) if np.ndim(value) == 1}
    counts = [len(value) for key, value in leaves.items() if _holds_vectors(value) and _is_usual(key)]
    if len(counts) < 2 or len(set(counts)) > 1:
        return []
    fields = {key: value for key, value in leaves.items() if len(value) == counts[0]}
    return [{key: value[number] for key, value in fields.items()} for number in range(counts[0])]


def _frame(name: str, variables: Mapping[str, Any]) -> pd.DataFrame:
    """Vectors of the commonest length are columns, and a single value holds for all rows."""
    leaves = list(_leaves(variables))
    for key, count in Counter(key for key, _ in leaves).items():
        if count > 1:
            raise UserError(f"{name} has {count} fields named '{key}'. Add --table NAME, with one struct's name.")
    arrays = {key: _as_array(name, value) for key, value in leaves}
    arrays = {key: array for key, array in arrays.items() if array.size and array.ndim < 3}
    check_shape(name, max((len(array) for array in arrays.values() if array.ndim), default=0))
    shapes = Counter(array.shape for array in arrays.values() if array.ndim)
    if not shapes:
        raise UserError(f"{name} holds no vector or matrix.")
    usual = Counter(array.shape for key, array in arrays.items() if _is_usual(key))
    shape = max(shapes, key=lambda shape: (usual[shape] > 1, shapes[shape] * np.prod(shape)))
    if len(shape) == 2 and shapes[shape] > 1:
        return _by_subject_and_trial(name, arrays, shape)
    if shapes.total() == 1 and (len(shape) == 2 or len(arrays) == 1):
        return _of_array(name, next(array for array in arrays.values() if array.ndim))
    columns: dict[str, Any] = {}
    for key, array in arrays.items():
        if not array.ndim:
            columns[key] = array.item()
        elif len(array) != shape[0]:
            if key.casefold() in USUAL_NAMES or stands_for("subject", key.casefold()):
                raise UserError(
                    f"The variable '{key}' of {name} has {len(array):,} rows, and the others have {shape[0]:,}. Save "
                    "it with an entry for each row, or leave it out."
                )
            notify(f"The variable '{key}' of {name} is not read: it has {len(array):,} rows, and not {shape[0]:,}.")
        elif array.ndim == 1:
            columns[key] = array
        else:
            check_shape(name, *array.shape)
            columns |= {f"{key}{number}": column for number, column in enumerate(array.T, 1)}
    return as_frame(columns, name)


def frames_of(name: str, variables: Mapping[str, Any], wanted: str | None) -> dict[str, pd.DataFrame]:
    """Return a table, or one for each element of a struct array whose fields are vectors, by its number from 1."""
    if wanted not in (None, "all"):
        if wanted not in variables:
            raise UserError(f"{flag('--table', wanted)}: {name} has no such variable. {suggest(wanted, variables)}")
        variables = {wanted: variables[wanted]}
    lists = {key: value for key, value in _leaves(variables) if _is_records(value)}
    if not lists and (records := _as_records(variables)):
        lists = {"": records}
    if not lists:
        return {"": _frame(name, variables)}
    if len(lists) > 1:
        raise UserError(f"{name} holds the struct arrays {', '.join(lists)}. Choose one with --table NAME.")
    (records,) = lists.values()
    if any(np.size(value) > 1 for _, value in _leaves(records[0])):
        return {str(number): _frame(name, record) for number, record in enumerate(records, 1)}
    rows = [dict(_leaves(record)) for record in records]
    singles = {key: value for key, value in _leaves(variables) if np.isscalar(value)}
    return {"": _frame(name, singles | {key: [row.get(key) for row in rows] for key in rows[0]})}
