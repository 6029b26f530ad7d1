"""Maximum likelihood for one subject and one model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from torchsr.fit.data import Choices
from torchsr.fit.identifiability import CONFOUNDED, FLAT, IDLE, INERT, is_flat, unidentified
from torchsr.fit.models import BOUNDS, HABITS, Likelihood, Model, plain

STEP = 1e-6  # of the difference that gives a learning parameter's slope
NEAR_BOUND = 1e-3  # of the range
WIDE = {"gamma": (0.7, 0.95), "temperature": (1 / 15, 1 / 2), "repeat": (0.0, 1.0), "reverse": (-1.5, 0.0)}
WIDE_RATE = (0.05, 0.9)
PROBES = 3  # the points at which a parameter's effect is looked for


class Fit(NamedTuple):
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    """95%, for the fitted parameters that are not at a bound."""
    at_bound: list[str]
    log_likelihood: float
    held_out_log_likelihood: float
    aic: float
    bic: float
    choices: int
    held_out_choices: int
    undetermined: Mapping[str, str] = {}
    """The parameters that the data cannot determine, each with its reason. They are no estimates, and not charged."""


def _coordinate(name: str, value: float, unit: float = 1.0) -> float:
    """A temperature is searched on a log scale, in units of the largest reward."""
    return math.log(value / unit) if plain(name) == "temperature" else value


def _value(name: str, coordinate: float, unit: float = 1.0) -> float:
    return unit * math.exp(coordinate) if plain(name) == "temperature" else float(coordinate)


def wide_draw(names: list[str], rng: np.random.Generator, unit: float = 1.0) -> dict[str, float]:
    """Return parameters from the ranges that subjects plausibly have."""
    ranges = {name: [_coordinate(name, end) for end in WIDE.get(plain(name), WIDE_RATE)] for name in names}
    return {name: _value(name, rng.uniform(low, high), unit) for name, (low, high) in ranges.items()}


def reward_unit(choices: Choices) -> float:
    return float(np.abs(choices.reward).max(initial=0)) or 1.0


class Objective:
    """The negative log-likelihood, over the coordinates of the free parameters."""

    def __init__(self, model: Model, choices: Choices) -> None:
        self.model, self.likelihood, self.held, self.unit = (
            model,
            Likelihood(model, choices),
            model.held(),
            reward_unit(choices),
        )
        self.free = [name for name in model.names() if name not in self.held]
        self.bounds = np.array([[_coordinate(name, end) for end in BOUNDS[plain(name)]] for name in self.free]).reshape(
            -1, 2
        )
        self.chosen = np.eye(self.likelihood.offered.shape[1])[choices.action]

    def parameters(self, point: np.ndarray) -> dict[str, float]:
        found = self.held | {name: _value(name, x, self.unit) for name, x in zip(self.free, point, strict=True)}
        return {name: found[name] for name in self.model.names()}

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return it and its gradient. Only the values' dependence on a learning parameter needs another replay."""
        model, likelihood, parameters = self.model, self.likelihood, self.parameters(point)
        total, weights = likelihood(parameters), model.weights(parameters)
        residual = self.chosen - likelihood.chances
        gradients = np.einsum("fta,ta->f", likelihood.features, residual)
        slopes = dict(zip(model.habits, gradients[len(model.parts) :], strict=True))
        for part, weight, pull in zip(model.parts, weights, gradients, strict=False):
            slopes[model.key(part, "temperature")] = -weight * pull
            for name in set(model.learning_names(part)) - self.held.keys():
                step = STEP if parameters[name] < 0.5 else -STEP
                values = model.replay(part, parameters | {name: parameters[name] + step}, likelihood.choices).values
                slopes[name] = weight * (np.einsum("ta,ta->", values, residual) - pull) / step
        return -total, -np.nan_to_num([slopes[name] for name in self.free], posinf=1e30, neginf=-1e30)

    def margins(self, point: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """Return 1.96 standard errors of the inner coordinates, from the curvature; huge where there is none."""
        shifts = np.eye(len(point))[inner] * 2e-4
        curvature = np.array([(self(point + shift)[1] - self(point - shift)[1])[inner] / 4e-4 for shift in shifts])
        strengths, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(1.96 * np.sqrt(axes**2 @ (1 / strengths.clip(1e-12))))


def _holding(objective: Objective, values: Mapping[str, float]) -> Objective:
    model = objective.model
    return (
        Objective(replace(model, fixed={**model.held(), **values}), objective.likelihood.choices)
        if values
        else objective
    )


def _best(objective: Objective, starts: int, rng: np.random.Generator) -> dict[str, float]:
    if not objective.free:
        return objective.parameters(np.zeros(0))
    guesses = [[_coordinate(*item) for item in wide_draw(objective.free, rng).items()] for _ in range(starts)]
    # Per choice, so that the first step has a sensible length.
    scaled = lambda x: tuple(part / len(objective.chosen) for part in objective(x))  # noqa: E731
    options = {"maxiter": 200, "ftol": 1e-9, "gtol": 1e-6}
    tries = [
        minimize(scaled, guess, jac=True, method="L-BFGS-B", bounds=objective.bounds, options=options)
        for guess in guesses
    ]
    return objective.parameters(min(tries, key=lambda found: found.fun).x)


def _by_design(objective: Objective) -> dict[str, str]:
    """Of parameters that act alike, habits and temperatures are kept first, and the discount last."""
    free, rng = objective.free, np.random.default_rng(0)  # the answer must not depend on the fit's seed

    def logs(point: np.ndarray) -> np.ndarray:
        objective.likelihood(objective.parameters(point))
        return objective.likelihood.logs.copy()

    ranks = dict.fromkeys(HABITS, 0) | {"temperature": 1, "gamma": 3}
    order = sorted(range(len(free)), key=lambda k: ranks.get(plain(free[k]), 2))
    points = (np.array([_coordinate(*item) for item in wide_draw(free, rng).items()]) for _ in range(PROBES))
    return {free[k]: reason for k, reason in sorted(unidentified(logs, order, points).items())}


def _estimate(objective: Objective, starts: int, rng: np.random.Generator) -> tuple[dict[str, float], dict[str, str]]:
    """Return the best parameters, and those that the data cannot determine, which take the model's defaults."""
    undetermined, likelihood = _by_design(objective), objective.likelihood
    defaults = {name: objective.model.default(name, objective.unit) for name in objective.free}
    inert = {name: defaults[name] for name in undetermined if undetermined[name] == INERT}

    def search(starts: int) -> dict[str, float]:
        best = _best(_holding(objective, inert), starts, rng)
        if CONFOUNDED not in undetermined.values():
            return best
        held = _best(_holding(objective, {name: defaults[name] for name in undetermined}), starts, rng)
        return held if likelihood(held) > likelihood(best) - FLAT else best  # a bound may stop the others making up

    def is_idle(name: str) -> bool:
        ends = (_value(name, _coordinate(name, end), objective.unit) for end in BOUNDS[plain(name)])
        return name not in undetermined and is_flat(likelihood, best, name, [defaults[name], *ends])

    best = search(starts)
    if any(map(is_idle, objective.free)):  # a plateau, as at a rate of 0, may only be where the search got stuck
        best = max(best, search(2 * starts), key=likelihood)
    for name in filter(is_idle, objective.free):
        best[name], undetermined[name] = defaults[name], IDLE
    return best, undetermined


def fit(
    model: Model, choices: Choices, held_out: float, starts: int, rng: np.random.Generator, intervals: bool = True
) -> Fit:
    """Fit the earlier trials. Learning goes on through the later ones, which are only scored."""
    count = choices.fitted(held_out)
    objective = Objective(model, choices.head(count))
    parameters, undetermined = _estimate(objective, starts, rng)
    objective = _holding(objective, {name: parameters[name] for name in undetermined})
    free, (low, high) = objective.free, objective.bounds.T
    point = np.array([_coordinate(name, parameters[name], objective.unit) for name in free])
    inner, spans = np.minimum(point - low, high - point) > NEAR_BOUND * (high - low), {}
    if intervals and inner.any():
        for k, margin in zip(np.flatnonzero(inner), objective.margins(point, inner), strict=True):
            ends = np.clip([point[k] - margin, point[k] + margin], low[k], high[k])
            spans[free[k]] = _value(free[k], ends[0], objective.unit), _value(free[k], ends[1], objective.unit)
    whole = Likelihood(model, choices)
    whole(parameters)
    fitted, later = float(whole.logs[:count].sum()), float(whole.logs[count:].sum())
    aic, bic = (-2 * fitted + len(free) * cost for cost in (2, math.log(count)))
    at_bound = [name for name, within in zip(free, inner, strict=True) if not within]
    return Fit(parameters, spans, at_bound, fitted, later, aic, bic, count, len(choices.state) - count, undetermined)
