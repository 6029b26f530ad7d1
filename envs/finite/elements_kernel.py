"""``Elements`` for one agent. A world that has None in their place compiles to nothing of this."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.random import Stream, choose, normals, pair
from torchsr.envs.finite.elements import AMOUNT, CHANCE, DRAWS_PER_TRIAL, STILL


class Arrays(NamedTuple):
    luck: Stream
    cue_stream: Stream
    drift_stream: Stream
    site: np.ndarray
    site_at: np.ndarray
    cell: np.ndarray
    amount: np.ndarray
    odds: np.ndarray
    once: np.ndarray
    bait: np.ndarray
    drifting: np.ndarray
    contends: np.ndarray
    baits: np.ndarray
    walk: np.ndarray
    bounds: np.ndarray
    weights: np.ndarray
    trial: np.ndarray
    cue: np.ndarray
    walking: np.ndarray
    level: np.ndarray
    eaten: np.ndarray
    found: np.ndarray
    states: int
    cued: bool
    drifts: bool
    runs_out: bool


@inline
def cue_of(e: Arrays | None, k: int) -> int:
    if e is None:
        return 0
    return e.cue[k]


@inline
def _drifted(e: Arrays, k: int, layout: int, site: int) -> tuple[np.float32, np.float32]:
    drifting, level = e.drifting[layout, site], e.level[k, site]
    return level if drifting == AMOUNT else e.amount[layout, site], level if drifting == CHANCE else e.odds[
        layout, site
    ]


@inline
def pay(
    e: Arrays | None, k: int, entry: tuple[int, int, int], time: int, reward: np.float32, ends: bool
) -> tuple[np.float32, bool]:
    """Add the sites' part to a move's reward and ending."""
    if e is None:
        return reward, ends
    site = e.site[entry]
    if site == 0 or e.eaten[k, site]:
        return reward, ends
    layout = entry[0] // e.states
    amount, odds = _drifted(e, k, layout, site)
    bait = e.bait[layout, site]
    e.found[k] += bait
    e.eaten[k, site] = e.once[layout, site]
    paid = amount if pair(e.luck, k, time)[0] < odds else np.float32(0)
    return reward + paid, ends or (bait and e.found[k] == e.baits[layout])


@inline
def begin_trial(e: Arrays | None, k: int, first: int) -> int:
    if e is None:
        return 0
    e.trial[k] += 1
    if e.cued:
        e.cue[k] = choose(e.weights[first], e.weights.shape[1], pair(e.cue_stream, k, e.trial[k])[0])
    if e.runs_out:
        e.found[k] = 0
        for site in range(len(e.cell)):
            e.eaten[k, site] = False
    if e.drifts:
        for site in range(len(e.cell)):
            e.level[k, site] = np.float32(0) if e.drifting[first, site] == STILL else _next_level(e, k, first, site)
        e.walking[k] = e.walk[first]
    return e.cue[k]


@inline
def _next_level(e: Arrays, k: int, layout: int, site: int) -> np.float32:
    step, low, high = e.bounds[layout, 0], e.bounds[layout, 1], e.bounds[layout, 2]
    counter = e.trial[k] * DRAWS_PER_TRIAL + e.cell[site]
    if e.walk[layout] == e.walking[k]:
        moved = e.level[k, site] + step * normals(e.drift_stream, k, counter)[0]
        lap = np.float32(2) * (high - low)
        laps = (moved - low) / lap
        return low + lap * abs(laps - np.float32(math.floor(laps + np.float32(0.5))))
    if e.bounds[layout, 3] > 0:
        return low + (high - low) * pair(e.drift_stream, k, counter)[0]
    return e.odds[layout, site] if e.drifting[layout, site] == CHANCE else e.amount[layout, site]


@inline
def is_best(e: Arrays | None, k: int, layout: int, origin: int, place: int, otherwise: bool) -> bool:
    if e is None:
        return otherwise
    if e.walk[layout] == 0:
        return otherwise
    least, most = _extremes(e, k, layout, origin)
    if most < least:
        return otherwise
    amount, odds = _drifted(e, k, layout, e.site_at[place])
    return bool(amount * odds >= most)


@inline
def is_tied(e: Arrays | None, k: int, layout: int, origin: int) -> bool:
    if e is None:
        return False
    if e.walk[layout] == 0:
        return False
    least, most = _extremes(e, k, layout, origin)
    return least == most


@inline
def _extremes(e: Arrays, k: int, layout: int, origin: int) -> tuple[np.float32, np.float32]:
    least = np.float32(np.inf)
    most = np.float32(-np.inf)
    for site in range(len(e.cell)):
        if e.contends[layout, origin, site]:
            amount, odds = _drifted(e, k, layout, site)
            least = min(least, amount * odds)
            most = max(most, amount * odds)
    return least, most
