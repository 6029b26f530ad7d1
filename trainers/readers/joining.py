"""Several tables as one. Their columns are matched by name."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.limits import check_shape
from torchsr.trainers.readers.table import TEXT, Table


def _numbered(header: Sequence[str]) -> list[tuple[str, int]]:
    """Tell the columns of one name apart."""
    met: Counter[str] = Counter()
    numbered = []
    for name in header:
        numbered.append((name, met[name]))
        met[name] += 1
    return numbered


def joined(name: str, tables: Sequence[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    headers = [_numbered(table.header) for table in tables]
    every = dict.fromkeys(column for header in headers for column in header)
    places = {column: place for place, column in enumerate(every)}
    check_shape(name, sum(map(len, tables)), len(places))
    frames = [
        table.frame.iloc[:, : len(header)].set_axis([places[column] for column in header], axis=1)
        for table, header in zip(tables, headers, strict=True)
    ]
    frame = pd.concat(frames, ignore_index=True).astype(TEXT).fillna("")[list(places.values())]
    account = Account.joined([table.account for table in tables], [table.name for table in tables])
    whole = Table(name, [column for column, _ in places], frame, account, tables[0].reading, tables[0].delimiter)
    whole.filled = np.concatenate([table.filled for table in tables])
    start = 0
    for table in tables:
        whole.lacking = dict.fromkeys(set(whole.header) - set(table.header), start) | whole.lacking
        whole.lacking |= {column: start + row for column, row in table.lacking.items()}
        start += len(table)
    return whole
