"""A model's likelihood for a whole population of subjects and parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchsr.core.threads import each_agent, torch_threads
from torchsr.fit.data import Cohort
from torchsr.fit.kernels.information import Information, Variants, inform
from torchsr.fit.kernels.regression import Regression, regress
from torchsr.fit.kernels.softmax import Scratch, new_scratch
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


class Replays(NamedTuple):
    values: np.ndarray
    """[replay, point, choice, action]"""
    errors: np.ndarray
    features: np.ndarray
    """As in ``Variants``."""


def _replay(
    model: Model, cohort: Cohort, subjects: np.ndarray, variants: Sequence[Settings], moved: Sequence[str]
) -> Replays:
    """Variant 0 is the points, and each later one has moved a parameter. A part is replayed again if it reads that."""
    replayed = [
        [0, *(number for number, name in enumerate(moved, 1) if name in model.read_by(part).values())]
        for part in model.parts
    ]
    shape = sum(map(len, replayed)), len(subjects), cohort.counts[subjects].max()
    values = np.empty((*shape, model.setup.task.moves.shape[2]))
    errors = np.empty(shape)
    features = np.zeros((len(variants), len(model.parts) + len(model.habits)), int)
    first = 0
    for column, (part, numbers) in enumerate(zip(model.parts, replayed, strict=True)):
        own = [model.settings_of(part, variants[number]) for number in numbers]
        settings = {name: np.concatenate([each[name] for each in own]) for name in own[0]}
        tables = (table[first : first + len(numbers)].reshape(-1, *table.shape[2:]) for table in (values, errors))
        part.replay(cohort, np.tile(subjects, len(numbers)), settings, *tables)
        features[:, column] = first
        features[numbers, column] = first + np.arange(len(numbers))
        first += len(numbers)
    features[:, len(model.parts) :] = first + np.arange(len(model.habits))
    return Replays(values, errors, features)


def _scratch(model: Model, replays: Replays, parameters: int) -> Scratch:
    count, _, choices, _ = replays.values.shape
    return new_scratch(model.setup.task, choices, count + len(model.habits), parameters)


def _inform(
    model: Model,
    cohort: Cohort,
    subjects: np.ndarray,
    variants: Sequence[Settings],
    replays: Replays,
    steps: np.ndarray,
    by_choice: bool = False,
) -> Information:
    points, parameters = steps.shape
    weights = np.stack([model.weights(variant, points) for variant in variants], 1)
    logs = np.zeros((points, replays.values.shape[2] if by_choice else 0))
    found = Information(np.zeros(points), np.zeros(steps.shape), np.zeros((points, parameters, parameters)), logs)
    given = Variants(replays.values, replays.features, weights, np.ascontiguousarray(steps))
    inform(model.setup.task, cohort, subjects, given, found, _scratch(model, replays, parameters))
    return found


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
        replays = _replay(model, cohort, some, [own], [])
        logs = _inform(model, cohort, some, [own], replays, np.zeros((len(some), 0)), by_choice=True).logs
        for k, count in enumerate(cohort.counts[some]):
            yield Explanation(logs[k, :count], replays.values[:, k, :count], replays.errors[:, k, :count])


class Likelihood:
    """A *point* has a coordinate for each of the model's free parameters."""

    def __init__(self, model: Model, cohort: Cohort, threads: int = 1, realisations: np.ndarray | None = None) -> None:
        self.realisations = realisations
        """Each subject's, if the model is random."""
        self.model, self.cohort, self.threads, self.names = model, cohort, threads, np.array(list(model.free), object)
        ends = self.points({name: np.array([own.low, own.high]) for name, own in model.free.items()}, 2)
        self.low, self.high = ends.min(0), ends.max(0)
        self.default = self.points({name: np.array(own.default) for name, own in model.free.items()}, 1)[0]
        self.is_weight = np.array([name in model.weight_names for name in self.names], bool)
        """By coordinate: whether it is a temperature or a habit. The others are parameters of learning."""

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

    def _share_out(self, job: Callable[[np.ndarray], None], points: int, variants: int) -> None:
        if not points:
            return
        groups = _groups(self.model, self.cohort, points, variants, self.threads)
        side_by_side = any(part.at_once for part in self.model.parts)
        with torch_threads(self.threads if side_by_side else 1):
            each_agent(lambda number: job(groups[number]), len(groups), 1 if side_by_side else self.threads)

    def _with_realisations(self, subjects: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
        settings = self.settings(points)
        return settings if self.realisations is None else settings | {REALISATION: self.realisations[subjects]}

    def __call__(
        self,
        subjects: np.ndarray,
        points: np.ndarray,
        moving: np.ndarray | bool = True,
        realisations: np.ndarray | None = None,
    ) -> Evaluation:
        """Evaluate each point on its subject. The slopes of the coordinates that are not ``moving`` are left at 0."""
        columns = np.flatnonzero(np.broadcast_to(moving, self.low.shape))
        moved = self.names[columns].tolist()
        step = self.model.precision.step
        steps = np.where(points + step > self.high, -step, step)
        here = self._with_realisations(subjects, points)
        there = self.settings(points + steps)
        if realisations is not None:
            here[REALISATION] = realisations
        found = Evaluation(np.zeros(len(points)), np.zeros(points.shape), np.zeros((*points.shape, len(self.names))))

        def evaluate(some: np.ndarray) -> None:
            own = {name: column[some] for name, column in here.items()}
            variants = [own, *(own | {name: there[name][some]} for name in moved)]
            replays = _replay(self.model, self.cohort, subjects[some], variants, moved)
            information = _inform(self.model, self.cohort, subjects[some], variants, replays, steps[some][:, columns])
            found.log_likelihood[some] = information.log_likelihood
            found.gradient[np.ix_(some, columns)] = information.gradient
            found.fisher[np.ix_(some, columns, columns)] = information.fisher

        self._share_out(evaluate, len(points), 1 + len(columns))
        broken = ~np.isfinite(found.log_likelihood + found.fisher.sum((1, 2)))
        found.log_likelihood[broken] = IMPOSSIBLE
        found.gradient[broken] = 0
        found.fisher[broken] = 0
        return found

    def at(self, subjects: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self(subjects, points, False).log_likelihood

    def profile(self, subjects: np.ndarray, points: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points with the best of the ``moving`` temperatures and habits, and about their log-likelihoods.

        That takes a single replay of each point, so it does not follow what a temperature does to the values.
        """
        model = self.model
        columns = np.flatnonzero(moving & self.is_weight)
        names = self.names[columns].tolist()
        here = self._with_realisations(subjects, points)
        fixed, design = model.design(self.settings(self.default[None]), names)
        parameters = [model.free[name] for name in names]
        bounds = np.array([sorted([own.weight(own.low), own.weight(own.high)]) for own in parameters]).reshape(-1, 2)
        low, high = bounds.T.copy()
        coefficients = np.tile(np.clip(0, low, high), (len(points), 1))
        log_likelihood = np.zeros(len(points))

        def evaluate(some: np.ndarray) -> None:
            own = {name: column[some] for name, column in here.items()}
            replays = _replay(model, self.cohort, subjects[some], [own], [])
            scratch = np.zeros(len(names)), np.zeros((len(names), len(names))), np.zeros(len(names))
            found = Regression(fixed, design, low, high, coefficients[some], log_likelihood[some], *scratch)
            rows = _scratch(model, replays, len(names))
            regress(model.setup.task, self.cohort, subjects[some], replays.values, found, rows)
            coefficients[some] = found.coefficients
            log_likelihood[some] = found.log_likelihood

        self._share_out(evaluate, len(points), 1)
        points = points.copy()
        for column, own, weights in zip(columns, parameters, coefficients.clip(low, high).T, strict=True):
            points[:, column] = own.coordinate(own.weight(weights))
        return points, np.where(np.isfinite(log_likelihood), log_likelihood, IMPOSSIBLE)
