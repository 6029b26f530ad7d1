"""Everything that is measured in one session."""

import numpy as np

from torchsr.analysis import fields, grids
from torchsr.trainers.analyse.sessions import Session

Arrays = dict[str, np.ndarray]

EIGENVECTORS, SCORED_UNITS, MOST_PLACES = 32, 256, 4096
PER_UNIT = ("spatial_information", "field_size", "skew_down", "skew_right", "grid_score", "splitter_index")


def _journeys(session: Session) -> np.ndarray:
    """Label each step by where the next reward of its episode is earned, or -1."""
    labels, ahead = np.empty_like(session.rewarded), -1
    for step in reversed(range(len(labels))):
        labels[step] = ahead = session.rewarded[step] if session.rewarded[step] >= 0 or session.ended[step] else ahead
    return labels


def read_out(session: Session) -> Arrays:
    places, activity, shape = session.places, session.activity.astype(float), session.shape
    maps, visits = fields.rate_maps(places, activity, shape)
    information, (down, right) = fields.spatial_information(maps, visits), fields.field_skew(maps).T
    found = {
        "rate_maps": maps,
        "visits": visits,
        "spatial_information": information,
        "skew_down": down,
        "skew_right": right,
    }
    if session.states is not None:
        found["unit_states"] = session.states
    found["field_size"] = (fields.main_fields(maps) > 0).sum((1, 2))
    found["grid_score"], found["splitter_index"] = np.full((2, len(maps)), np.nan)
    if min(shape) > 1:
        scored = np.argsort(-np.nanstd(maps, (1, 2)), kind="stable")[:SCORED_UNITS]
        found["autocorrelogram_units"], found["autocorrelograms"] = (
            scored,
            np.stack([grids.autocorrelogram(maps[k]) for k in scored]),
        )
        found["grid_score"][scored] = [grids.grid_score(image) for image in found["autocorrelograms"]]
    labels = _journeys(session)
    kinds, counts = np.unique(labels[labels >= 0], return_counts=True)
    if len(kinds) > 1:
        both = [
            fields.rate_maps(places[labels == kind], activity[labels == kind], shape)[0]
            for kind in kinds[np.argsort(-counts)[:2]]
        ]
        found["splitter_index"] = (
            fields.splitter_index(*both) if (~np.isnan(both[0] + both[1])).any() else found["splitter_index"]
        )
    if visits.size <= MOST_PLACES:
        found["population_correlation"] = alike = fields.population_correlation(maps)
        cells = np.indices(shape).reshape(2, -1)
        found["similarity_to_space"] = np.array(
            fields.representational_similarity(alike, -np.hypot(*(cells[:, None] - cells[..., None])))
        )
    if session.successors is not None:
        seen = visits.ravel() > 0
        vectors = grids.sr_eigenvectors(session.successors[np.ix_(seen, seen)].astype(float), EIGENVECTORS)
        found["eigenvectors"] = images = np.full((len(vectors), *shape), np.nan)
        images.reshape(len(vectors), -1)[:, seen] = vectors
        if min(shape) > 1:
            found["eigenvector_autocorrelograms"] = np.stack([grids.autocorrelogram(image) for image in images])
            found["eigenvector_grid_scores"] = np.array(
                [grids.grid_score(image) for image in found["eigenvector_autocorrelograms"]]
            )
    return found
