"""Everything that is measured in one session, and its picture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsr.analysis import fields, grids
from torchsr.trainers import figures
from torchsr.trainers.analyse.sessions import Session

Arrays = dict[str, np.ndarray]

EIGENVECTORS, SCORED_UNITS, SHOWN, MOST_PLACES = 32, 256, 8, 4096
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


def _row(panels: np.ndarray, label: str, images: np.ndarray, titles: list[str]) -> None:
    for panel in panels[len(images) :]:
        panel.set_axis_off()
    for panel, image, title in zip(panels, images, titles, strict=False):
        panel.imshow(image, cmap=figures.COLOURS, aspect="equal" if len(image) > 1 else "auto")
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, size="small")
    panels[0].set_ylabel(label)


def draw_maps(name: str, found: Arrays) -> Figure:
    """Show units spread over the more informative half of those that are active."""
    active = np.flatnonzero(np.nanmax(found["rate_maps"], (1, 2)) >= 0.05 * np.nanmax(found["rate_maps"]))
    order = active[np.argsort(-found["spatial_information"][active])]
    units = (
        order[np.unique(np.linspace(0, len(order) // 2, SHOWN).astype(int))] if len(order) else np.zeros(1, dtype=int)
    )
    rows = [
        (
            "rate maps",
            found["rate_maps"][units],
            [f"unit {k}: {found['spatial_information'][k]:.1f} bits" for k in units],
        )
    ]
    if "autocorrelograms" in found:
        images = np.stack([grids.autocorrelogram(found["rate_maps"][k]) for k in units])
        rows.append(("autocorrelograms", images, [f"grid score {grids.grid_score(image):.2f}" for image in images]))
    if "eigenvectors" in found:
        chosen = np.unique(np.linspace(0, len(found["eigenvectors"]) - 1, SHOWN).astype(int))
        rows.append(("SR eigenvectors", found["eigenvectors"][chosen], [f"vector {k}" for k in chosen]))
        if "eigenvector_grid_scores" in found:
            titles = [f"grid score {score:.2f}" for score in found["eigenvector_grid_scores"][chosen]]
            rows.append(("autocorrelograms", found["eigenvector_autocorrelograms"][chosen], titles))
    drawing, axes = figures.new_figure(len(rows), SHOWN, 1.6, 1.8)
    for panels, row in zip(axes, rows, strict=True):
        _row(panels, *row)
    drawing.suptitle(name, parse_math=False)
    return drawing


def _matrix(panel: Axes, matrix: np.ndarray, title: str) -> None:
    panel.figure.colorbar(panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.7)
    panel.set_title(title, size="medium")
    panel.locator_params(integer=True, min_n_ticks=1)


def draw_population(sessions: list[Arrays], similarity: np.ndarray) -> Figure:
    drawing, axes = figures.new_figure(2, 4, 3.1, 2.8)
    for panel, name in zip(axes.flat, PER_UNIT, strict=False):
        values = np.concatenate([found[name][found["field_size"] > 0] for found in sessions]).astype(float)
        panel.hist(values[~np.isnan(values)].round(6), 24)
        panel.set(xlabel=name.replace("_", " "), ylabel="active units")
    if "population_correlation" in sessions[0]:
        seen = sessions[0]["visits"].ravel() > 0
        _matrix(
            axes[1, 2], sessions[0]["population_correlation"][np.ix_(seen, seen)], "population vectors,\nplace by place"
        )
        _matrix(axes[1, 3], similarity, "representational similarity,\nsession by session")
    return drawing
