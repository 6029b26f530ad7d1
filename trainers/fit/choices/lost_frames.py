"""Frames in which a tracker lost the animal, but wrote a position all the same."""

import numpy as np

LEAP = 1.75  # times the length that nine steps in ten keep within
SUSPECTS = 3  # of the positions that come most often
UNIQUE = 0.9  # of the positions, where a real one hardly ever comes twice
FAR = 1.5  # cells
LONGEST_GLITCH = 10  # frames


def _steps(places: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Return the length of the step into each frame, and of one more. It is NaN where a trial begins."""
    lengths = np.where(np.diff(trial) == 0, np.hypot(*np.diff(places, axis=0).T), np.nan)
    return np.concatenate([[np.nan], lengths, [np.nan]])


def at_a_code(places: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Return the frames at one exact position, such as (0, 0), which the track leaps to and from."""
    points = places @ [1, 1j]
    entered = np.append(True, (np.diff(points) != 0) | (np.diff(trial) != 0))
    stays = points[entered]
    steps = _steps(places[entered], trial[entered])
    distinct, counts = np.unique(stays, return_counts=True)
    lost = np.zeros(len(points), dtype=bool)
    suspects = {*distinct[counts.argsort()[-SUSPECTS:]].tolist(), 0j, -1 - 1j}
    returns_to_zero = np.count_nonzero((stays == 0) & ~np.isnan(steps[:-1]))
    if returns_to_zero > 1 and np.count_nonzero(counts == 1) > UNIQUE * np.count_nonzero(stays):
        lost |= points == 0  # even without a leap, as where the origin is the arena's centre
    for suspect in suspects:
        here = stays == suspect
        others = steps[1:-1][~here[1:] & ~here[:-1]]
        others = others[~np.isnan(others)]
        # A trial's first position may be its start, written before tracking begins. A code is the same on both axes.
        shorter = np.fmin if suspect.real == suspect.imag else np.minimum
        leaps = shorter(steps[:-1][here], steps[1:][here])
        leaps = leaps[~np.isnan(leaps)]
        is_known = len(leaps) > (suspect.real != suspect.imag) and len(others) > 2 * len(leaps) ** 0.5
        if is_known and np.median(leaps) > LEAP * np.quantile(others, 0.9):
            lost |= points == suspect
    return lost


def in_a_glitch(places: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Return the few frames between a leap and a leap back, as to a reflection. ``places`` are in cells."""
    steps = _steps(places, trial)
    lost = np.zeros(len(places), dtype=bool)
    if np.isnan(steps).all():
        return lost
    leaps = np.flatnonzero(steps > max(FAR, 2 * np.nanmedian(steps))).tolist()
    back = 0
    for place, away in enumerate(leaps):
        if away <= back:
            continue
        for later in leaps[place + 1 : place + 1 + LONGEST_GLITCH]:
            missed = np.hypot(*(places[later] - places[away - 1]))
            is_brief = later - away <= LONGEST_GLITCH and trial[later] == trial[away]
            if is_brief and missed < min(steps[away], steps[later]) / 2:
                lost[away:later] = True
                back = later
                break
    return lost
