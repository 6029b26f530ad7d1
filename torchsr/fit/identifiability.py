"""Which parameters a subject's choices cannot determine."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

STEP = 1e-5
NO_EFFECT = 1e-8  # of a log-probability's slope; rounding gives less
ALIASED = 1e-5  # of a slope's length: what may be left once the other parameters have matched it
FLAT = 0.05  # nats, over a parameter's whole range

INERT, CONFOUNDED, IDLE = "inert", "confounded", "idle"
"""It changes no choice's probability; or only as others do too; or not at the best values of the others."""


def unidentified(
    logs: Callable[[np.ndarray], np.ndarray], order: Sequence[int], points: Iterable[np.ndarray]
) -> dict[int, str]:
    """Return the coordinates that the design cannot determine, whatever their values, each with its reason.

    ``logs`` gives each choice's log-probability. A coordinate is determined if its slopes are no combination of those
    that come before it in ``order``, at any of the ``points`` (Rothenberg 1971, Econometrica 39, 577).
    """
    found, acts = list(order), set()
    for point in points:
        basis, lost = np.zeros((0, len(logs(point)))), []
        for k in order:
            shift = STEP * (np.arange(len(point)) == k)
            slope = np.nan_to_num((logs(point + shift) - logs(point - shift)) / (2 * STEP))
            length = np.linalg.norm(slope)
            acts |= {k} if np.abs(slope).max() > NO_EFFECT else set()
            for _ in range(2):  # once more, for rounding
                slope = slope - basis.T @ (basis @ slope)
            if np.linalg.norm(slope) > max(ALIASED * length, NO_EFFECT):
                basis = np.vstack([basis, slope / np.linalg.norm(slope)])
            else:
                lost.append(k)
        found = min(found, lost, key=len)
        if not found:
            break
    return {k: CONFOUNDED if k in acts else INERT for k in found}


def is_flat(
    log_likelihood: Callable[[Mapping[str, float]], float],
    best: Mapping[str, float],
    name: str,
    values: Iterable[float],
) -> bool:
    """Return whether the likelihood stays the same when one parameter takes each of these values."""
    top = log_likelihood(best)
    return all(abs(log_likelihood({**best, name: value}) - top) < FLAT for value in values)
