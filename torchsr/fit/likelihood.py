"""A model's likelihood for a whole population of subjects and parameters."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchsr.core.threads import each_agent, torch_threads
from torchsr.fit.data import Cohort
from torchsr.fit.kernels.information import Information, Variants, inform
from torchsr.fit.models import Model
from torchsr.fit.parameters import REALISATION, Settings

IMPOSSIBLE = -1e30
VALUES_IN_CACHE, VALUES_IN_MEMORY = 1 << 18, 1 << 25


class Evaluation(NamedTuple):
    """A row for each point."""

    log_likelihood: np.ndarray
    gradient: np.ndarray
    fisher: np.ndarray


class Explanation(NamedTuple):
    """Of one subject's choices."""

    logs: np.ndarray
    values: np.ndarray
    """[part, choice, action]"""
    errors: np.ndarray


def _inform(
    model: Model,
    cohort: Cohort,
    subjects: np.ndarray,
    variants: Sequence[Settings],
    moved: Sequence[str],
    steps: np.ndarray,
) -> tuple[Information, np.ndarray, np.ndarray]:
    """Variant 0 is the points, and each later one has moved a parameter. Also return the values and the errors."""
    points, task = len(subjects), model.setup.task
    replayed = [
        [0, *(number for number, name in enumerate(moved, 1) if name in model.read_by(part).values())]
        for part in model.parts
    ]
    shape = sum(map(len, replayed)), points, cohort.counts[subjects].max()
    values, errors = np.zeros((*shape, task.moves.shape[2])), np.zeros(shape)
    replays, first = np.zeros((len(variants), len(model.parts)), int), 0
    for column, (part, numbers) in enumerate(zip(model.parts, replayed, strict=True)):
        own = [model.settings_of(part, variants[number]) for number in numbers]
        settings = {name: np.concatenate([each[name] for each in own]) for name in own[0]}
        tables = (table[first : first + len(numbers)].reshape(-1, *table.shape[2:]) for table in (values, errors))
        part.replay(cohort, np.tile(subjects, len(numbers)), settings, *tables)
        replays[:, column], replays[numbers, column] = first, first + np.arange(len(numbers))
        first += len(numbers)
    weights = np.stack([model.weights(variant, points) for variant in variants], 1)
    found = Information(np.zeros(shape[1:]), np.zeros(steps.shape), np.zeros((*steps.shape, len(moved))))
    room = np.empty((task.moves.shape[2], 1 + len(variants)))
    inform(task, cohort, subjects, Variants(values, replays, weights, np.ascontiguousarray(steps)), found, room)
    return found, values, errors


def _groups(model: Model, cohort: Cohort, points: int, variants: int, threads: int) -> list[np.ndarray]:
    """Cut a population into the groups that are replayed together."""
    each = variants * cohort.counts.max() * model.setup.task.moves.shape[2]
    if at_once := model.parts[0].at_once if model.parts else None:
        size = min(at_once // variants, VALUES_IN_MEMORY // each)
    else:
        size = min(VALUES_IN_CACHE // each, -(-points // threads))
    return np.array_split(np.arange(points), -(-points // max(size, 1)))


def explain(model: Model, cohort: Cohort, settings: Settings) -> Iterator[Explanation]:
    """Yield what the model makes of each subject's choices, given each one's parameters."""
    for some in _groups(model, cohort, len(cohort.counts), 1, 1):
        own = {name: column[some] for name, column in settings.items()}
        found, values, errors = _inform(model, cohort, some, [own], [], np.zeros((len(some), 0)))
        for k, count in enumerate(cohort.counts[some]):
            yield Explanation(found.logs[k, :count], values[:, k, :count], errors[:, k, :count])


class Likelihood:
    """A *point* has a coordinate for each of the model's free parameters."""

    def __init__(self, model: Model, cohort: Cohort, threads: int = 1, realisations: np.ndarray | None = None) -> None:
        self.realisations = realisations
        """Each subject's, if the model is random."""
        self.model, self.cohort, self.threads, self.names = model, cohort, threads, np.array(list(model.free), object)
        ends = self.points({name: np.array([own.low, own.high]) for name, own in model.free.items()}, 2)
        self.low, self.high = ends.min(0), ends.max(0)
        self.default = self.points({name: np.array(own.default) for name, own in model.free.items()}, 1)[0]

    def points(self, settings: Mapping[str, np.ndarray | float], count: int) -> np.ndarray:
        """Return NaN for a parameter that the settings lack."""
        points = np.empty((count, len(self.names)))
        for column, (name, parameter) in enumerate(self.model.free.items()):
            points[:, column] = parameter.coordinate(settings.get(name, np.nan))
        return points

    def settings(self, points: np.ndarray) -> dict[str, np.ndarray]:
        free = {
            name: own.value(column).clip(own.low, own.high)
            for (name, own), column in zip(self.model.free.items(), points.T, strict=True)
        }
        return {
            name: free[name] if name in free else np.full(len(points), self.model.held[name])
            for name in self.model.parameters
        }

    def usual_points(self, uniform: np.ndarray) -> np.ndarray:
        """Turn [point, parameter] draws from [0, 1) into points that subjects plausibly have."""
        drawn = {
            name: own.drawn(column) for (name, own), column in zip(self.model.free.items(), uniform.T, strict=True)
        }
        return self.points(drawn, len(uniform)).clip(self.low, self.high)

    def __call__(
        self,
        subjects: np.ndarray,
        points: np.ndarray,
        moving: np.ndarray | bool = True,
        realisations: np.ndarray | None = None,
    ) -> Evaluation:
        """Evaluate each point on its subject. The slopes of the coordinates that are not ``moving`` are left at 0."""
        columns, step = np.flatnonzero(np.broadcast_to(moving, self.low.shape)), self.model.precision.step
        steps = np.where(points + step > self.high, -step, step)
        here, there = self.settings(points), self.settings(points + steps)
        if realisations is not None:
            here[REALISATION] = realisations
        elif self.realisations is not None:
            here[REALISATION] = self.realisations[subjects]
        found = Evaluation(np.zeros(len(points)), np.zeros(points.shape), np.zeros((*points.shape, len(self.names))))
        groups = _groups(self.model, self.cohort, len(points), 1 + len(columns), self.threads) if len(points) else []

        def evaluate(number: int) -> None:
            some, moved = groups[number], self.names[columns].tolist()
            own = {name: column[some] for name, column in here.items()}
            variants = [own, *(own | {name: there[name][some]} for name in moved)]
            sizes = steps[some][:, columns]
            logs, *slopes = _inform(self.model, self.cohort, subjects[some], variants, moved, sizes)[0]
            found.log_likelihood[some] = logs.cumsum(1)[:, -1]  # unlike sum, it rounds alike however it is padded
            found.gradient[np.ix_(some, columns)], found.fisher[np.ix_(some, columns, columns)] = slopes

        side_by_side = any(part.at_once for part in self.model.parts)
        with torch_threads(self.threads if side_by_side else 1):
            each_agent(evaluate, len(groups), 1 if side_by_side else self.threads)
        broken = ~np.isfinite(found.log_likelihood + found.fisher.sum((1, 2)))
        found.log_likelihood[broken], found.gradient[broken], found.fisher[broken] = IMPOSSIBLE, 0, 0
        return found

    def at(self, subjects: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self(subjects, points, False).log_likelihood
