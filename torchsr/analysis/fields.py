"""What is asked of place cells, for any units. Maps are [unit, row, column], and NaN where nothing was visited."""

import numpy as np
from scipy import ndimage, stats


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A silent unit scores 0."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0))


def rate_maps(places: np.ndarray, activity: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of [step, unit] at each place, and the steps spent there."""
    visits, sums = (
        np.bincount(places, minlength=shape[0] * shape[1]),
        np.zeros((shape[0] * shape[1], activity.shape[1])),
    )
    np.add.at(sums, places, activity)
    return (sums.T / np.where(visits, visits, np.nan)).reshape(-1, *shape), visits.reshape(shape)


def spatial_information(maps: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return bits per unit of activity (Skaggs et al. 1993). Activity below zero counts as none."""
    rates, shares = np.nan_to_num(maps).clip(0), visits / visits.sum()
    relative = _ratio(rates, (rates * shares).sum((1, 2), keepdims=True))
    return np.asarray((shares * relative * np.log2(relative.clip(1e-300))).sum((1, 2)))


def main_fields(maps: np.ndarray, threshold: float = 0.2) -> np.ndarray:
    """Return each map with all but its main field zero: the connected places around the peak above a share of it."""
    fields = np.nan_to_num(maps).clip(0)
    for field in fields:
        regions = ndimage.label(field > threshold * field.max())[0]
        field *= regions == regions.flat[field.argmax()]
    return np.asarray(fields)


def field_skew(maps: np.ndarray) -> np.ndarray:
    """Return [unit, 2]: the main field's skewness along the rows and the columns. Negative has its tail towards 0."""
    fields, skews = main_fields(maps), []
    for profile in (fields.sum(2), fields.sum(1)):
        mass, places = _ratio(profile, profile.sum(1, keepdims=True)), np.arange(profile.shape[1])
        offsets = places - (mass @ places)[:, None]
        skews.append(_ratio((mass * offsets**3).sum(1), np.round((mass * offsets**2).sum(1), 12) ** 1.5))
    return np.stack(skews, 1)


def splitter_index(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return Σ|a − b| / Σ(|a| + |b|) of the maps on two kinds of journey, over the places that both pass."""
    return _ratio(np.nansum(abs(one - other), (1, 2)), np.nansum(abs(one) + abs(other), (1, 2)))


def population_correlation(maps: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
    """Return [place, place]: the correlation of one set of maps' population vectors with another's, or their own."""
    vectors = [
        own.reshape(len(own), -1) - own.reshape(len(own), -1).mean(0)
        for own in (maps, maps if other is None else other)
    ]
    one, two = (own / np.maximum(np.linalg.norm(own, axis=0), 1e-300) for own in vectors)
    return np.asarray(one.T @ two)


def representational_similarity(one: np.ndarray, other: np.ndarray) -> float:
    """Return the rank correlation of two [place, place] similarities, over the pairs of places that both have."""
    pairs = np.triu(~np.isnan(one + other), 1)
    ranks = stats.rankdata([one[pairs], other[pairs]], axis=1)
    return float(np.corrcoef(ranks)[0, 1]) if pairs.sum() > 1 and np.ptp(ranks, axis=1).all() else 0.0
