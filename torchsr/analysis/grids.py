"""What is asked of grid cells."""

import numpy as np
from scipy import linalg, ndimage, signal

FEWEST_OVERLAPS = 8


def sr_eigenvectors(successors: np.ndarray, count: int) -> np.ndarray:
    """Return [vector, state]: the leading ones of the SR's symmetric part, which are real (Stachenfeld et al. 2017)."""
    states = len(successors)
    return np.asarray(
        linalg.eigh(successors + successors.T, subset_by_index=(max(states - count, 0), states - 1))[1].T[::-1]
    )


def autocorrelogram(image: np.ndarray) -> np.ndarray:
    """Return a map's correlation with itself at each shift, over the places that overlap; NaN where too few do."""
    known, values = ~np.isnan(image), np.nan_to_num(image - np.nanmean(image))
    values = values / max(abs(values).max(), 1e-300)
    count, sums, squares, products = (
        signal.correlate(one.astype(float), other.astype(float), method="fft")
        for one, other in ((known, known), (values, known), (values**2, known), (values, values))
    )
    spread = count * squares - sums**2
    sound = (count > FEWEST_OVERLAPS - 0.5) & (np.minimum(spread, spread[::-1, ::-1]) > 1e-9)
    return np.asarray(
        (count * products - sums * sums[::-1, ::-1]) / np.sqrt(np.where(sound, spread * spread[::-1, ::-1], np.nan))
    )


def grid_score(correlogram: np.ndarray) -> float:
    """Return min(r₆₀, r₁₂₀) − max(r₃₀, r₉₀, r₁₅₀), of the best ring beyond the central peak; NaN if none fits."""
    known, values = ~np.isnan(correlogram), np.nan_to_num(correlogram)
    radius, outer = np.hypot(*(np.indices(values.shape).T - (np.array(values.shape) - 1) / 2).T), min(values.shape) // 2
    profile = ndimage.mean(values, radius.round().astype(int), np.arange(outer + 1))
    inner = next((r for r in range(1, outer) if profile[r] < 0.2 or profile[r + 1] > profile[r]), outer)
    turned = [
        [ndimage.rotate(part.astype(float), angle, reshape=False, order=1) for part in (values, known)]
        for angle in range(30, 180, 30)
    ]
    scores = []
    for reach in range(inner + 2, outer + 1):
        rings = [(radius > inner) & (radius <= reach) & known & (there > 0.999) for _, there in turned]
        pairs = [np.array([values[ring], other[ring]]) for ring, (other, _) in zip(rings, turned, strict=True)]
        if all(pair.shape[1] >= FEWEST_OVERLAPS and pair.std(1).min() > 1e-9 for pair in pairs):
            r30, r60, r90, r120, r150 = (np.corrcoef(pair)[0, 1] for pair in pairs)
            scores.append(min(r60, r120) - max(r30, r90, r150))
    return float(max(scores, default=np.nan))
