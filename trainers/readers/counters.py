"""Labels that count, such as the numbers of trials, and the order that they call for."""

import re

import numpy as np
import pandas as pd

from torchsr.trainers.readers.cells import as_number

LONG_RUN = 4  # rows that ascend; in a random order, two do


def numbers_in(labels: np.ndarray) -> np.ndarray:
    """Return what distinct labels count: as numbers, as day1 and day2, or as ISO dates. NaN if they count nothing."""
    known = labels != ""
    numbers = np.full(len(labels), np.nan)
    texts = pd.Series(labels[known], dtype="string[pyarrow]")
    if texts.str.fullmatch(r"-?\d{1,15}").all():
        numbers[known] = texts.astype(float)
    elif texts.str.fullmatch(r"\d{4}-\d\d-\d\d( 00:00:00)?").all():
        numbers[known] = texts.str[:10].str.replace("-", "").astype(float)
    elif texts.str.fullmatch(r"\D+\d{1,15}").all() and texts.str.rstrip("0123456789").nunique() == 1:
        numbers[known] = texts.str.replace(r"\D", "", regex=True).astype(float)
    else:  # 1.200 may be a thousand and two hundred
        numbers[known] = [None if re.fullmatch(r"\d+\.\d{3}", label) else as_number(label) for label in texts]
    return numbers


def is_sorted_as_text(labels: np.ndarray) -> bool:
    """Return whether the labels ascend as 1, 10, 2 do."""
    return bool((labels[:-1] <= labels[1:]).all())


def is_dealt_out(numbers: np.ndarray) -> bool:
    """Return whether numbers lie in a few ascending runs that overlap, as when a table is sorted by another column."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) < 0) + 1)
    lows, highs = np.array(sorted((run[0], run[-1]) for run in runs)).T
    return LONG_RUN * len(runs) <= len(numbers) and bool((lows[1:] < highs[:-1]).any())
