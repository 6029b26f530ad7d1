"""The columns that say whose a row is: its subject, session, trial or episode."""

import numpy as np
import pandas as pd

from torchsr.trainers.readers.cells import MISSING, flag
from torchsr.trainers.readers.table import Table, combined


def group_labels(table: Table, key: str) -> np.ndarray:
    """Return each row's label, which is "1" if there is no such column. A row without one is left out.

    A missing label is the one above, though, if the same label follows, or if the column is written as merged cells
    are: once for each group.
    """
    if key not in table:
        return np.full(len(table), "1", dtype=object)
    if len(terms := table.terms(key)) > 1:
        return combined([_filled_in(table, name) for name, _ in terms])
    return _filled_in(table, key)


def _filled_in(table: Table, key: str) -> np.ndarray:
    labels = table.labels(key)
    rows = np.flatnonzero(table.filled)
    own = pd.Series(labels[rows], dtype=object)
    gone = (own == "").to_numpy()
    if not gone.any():
        return labels
    known = own.astype("category").mask(gone)
    above = known.ffill()
    below = known.bfill()
    begins = ~gone & (above != above.shift()).to_numpy()
    merged = 2 * (begins[:-1] & gone[1:]).sum() >= begins.sum()
    filled = gone & (above.notna() if merged else above == below).to_numpy()
    labels[rows[filled]] = above[filled].to_numpy(dtype=object)
    remarks = table.account.remarks
    if filled.any():
        remarks.append(f"{filled.sum():,} row(s) have no {key}, and take that of the row above.")
    table.account.leave_out(labels == "", f"with no {key}")
    if written := min(set(table.cells(key)[rows[gone]]) & MISSING - {""}, default=""):
        remarks.append(f"If {written!r} is the name of a {key}, add {flag('--not-missing', written)}.")
    return labels
