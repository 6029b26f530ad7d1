"""The tables in a user's files, however those are packed."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.readers import filenames, variables
from torchsr.trainers.readers.frames import as_frame
from torchsr.trainers.readers.limits import MEBIBYTE, MOST_BYTES, check_bytes, check_files, check_shape
from torchsr.trainers.readers.text import decoded, read_bytes
from torchsr.trainers.readers.workbooks import read_workbook

COMPRESSIONS = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
OTHER_FORMATS = {
    ".xls": "Save it as xlsx or CSV.",
    ".ods": "Save it as xlsx or CSV.",
    ".h5": "Give the CSV file of the same data, or from Python, the DataFrame that pandas.read_hdf makes of it.",
    ".rds": "Write it with R's write.csv.",
    ".rdata": "Write it with R's write.csv.",
    ".pkl": "From Python, give the DataFrame that it holds.",
    ".feather": "Save it as Parquet.",
    ".zst": "Unpack it, or compress it with gzip.",
    ".7z": "Unpack it, and give the folder.",
    ".tar": "Unpack it, and give the folder.",
    ".tgz": "Unpack it, and give the folder.",
}


@dataclass
class Sheet:
    """One table: its ``lines`` of text, or else a ``frame``."""

    name: str
    lines: list[str] = field(default_factory=list)
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    suffix: str = ""
    """Of its file."""

    @property
    def is_array(self) -> bool:
        return not self.lines and isinstance(self.frame.columns, pd.RangeIndex)


class Unpacker:
    """Holds all files together to the limits."""

    def __init__(self, name: str, wanted: str | None) -> None:
        self.name = name
        self.wanted = wanted
        """The sheet or variable."""
        self.bytes = 0
        self.rows = 0

    def read(self, paths: Sequence[Path]) -> list[Sheet]:
        sheets = []
        for path in filenames.files_in(paths):
            sheets += self._sheets(str(path), read_bytes(path, MOST_BYTES))
            check_files(self.name, len(sheets))
        return sheets

    def _sheets(self, name: str, data: bytes) -> list[Sheet]:
        suffix = PurePath(name).suffix.lower()
        try:
            return list(self._unpacked(name, suffix, data))
        except UserError:
            raise
        except Exception as error:  # a damaged file fails in many ways
            raise UserError(f"{name} cannot be read as a {suffix} file: {str(error).rstrip('.')}.") from None

    def _count(self, size: int, rows: int = 0) -> None:
        self.bytes += size
        self.rows += rows
        check_bytes(f"{self.name}, when unpacked,", self.bytes)
        check_shape(self.name, self.rows)

    def _unpacked(self, name: str, suffix: str, data: bytes) -> Iterator[Sheet]:
        if suffix in OTHER_FORMATS:
            raise UserError(f"{name} is in a format that torchsr does not read. {OTHER_FORMATS[suffix]}")
        if suffix in COMPRESSIONS:
            yield from self._sheets(name[: -len(suffix)], self._decompressed(suffix, data))
        elif suffix == ".parquet":
            yield self._parquet(name, data)
        elif suffix == ".npy":
            yield self._of_frame(name, as_frame(np.load(io.BytesIO(data)), name), len(data))
        elif suffix == ".mat":
            yield from self._of_variables(name, variables.read_mat(name, data), len(data))
        elif data.startswith(b"PK\x03\x04"):
            yield from self._zipped(name, suffix, data)
        else:
            self._count(len(data))
            yield self._of_text(name, decoded(name, data), suffix)

    def _decompressed(self, suffix: str, data: bytes) -> bytes:
        pieces = []
        with COMPRESSIONS[suffix].open(io.BytesIO(data)) as file:
            while piece := file.read(MEBIBYTE):
                pieces.append(piece)
                check_bytes(f"{self.name}, when unpacked,", self.bytes + MEBIBYTE * len(pieces))
        return b"".join(pieces)

    def _zipped(self, name: str, suffix: str, data: bytes) -> Iterator[Sheet]:
        """Workbooks and NumPy's files are zip archives too."""
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(member.file_size for member in archive.infolist())
        check_bytes(f"{self.name}, when unpacked,", self.bytes + size)
        if suffix == ".npz":
            yield from self._of_variables(name, variables.read_npz(name, data), size)
        elif suffix != ".zip":
            self._count(size)
            texts = read_workbook(name, data, self.wanted)
            for title, text in texts.items():
                yield self._of_text(f"{name}/{title}" if len(texts) > 1 else name, text, ".xlsx")
        else:
            members = [member for member in archive.namelist() if filenames.is_data(PurePath(member))]
            members = [member for member in members if not member.lower().endswith(".zip")]
            check_files(name, len(members))
            if not members:
                raise UserError(f"{name} holds no file that ends in {', '.join(filenames.SUFFIXES[:-1])}.")
            for member in sorted(members, key=filenames.natural_key):
                yield from self._sheets(f"{name}/{member}", archive.read(member))

    def _parquet(self, name: str, data: bytes) -> Sheet:
        import pyarrow.parquet

        notes = pyarrow.parquet.read_metadata(io.BytesIO(data))
        check_shape(name, notes.num_rows, notes.num_columns)
        self._count(sum(notes.row_group(group).total_byte_size for group in range(notes.num_row_groups)))
        return self._of_frame(name, as_frame(pd.read_parquet(io.BytesIO(data)), name), 0)

    def _of_variables(self, name: str, found: dict[str, object], size: int) -> Iterator[Sheet]:
        self._count(size)
        for number, frame in variables.frames_of(name, found, self.wanted).items():
            yield self._of_frame(f"{name}/{number}" if number else name, frame, 0)

    def _of_frame(self, name: str, frame: pd.DataFrame, size: int) -> Sheet:
        self._count(size, len(frame))
        return Sheet(name, frame=frame)

    def _of_text(self, name: str, text: str, suffix: str) -> Sheet:
        self._count(0, text.count("\n") - 1)
        if not text or text.isspace():
            raise UserError(f"{name} is empty.")
        return Sheet(name, text.split("\n"), suffix=suffix)
