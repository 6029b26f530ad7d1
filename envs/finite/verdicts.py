"""How each trial of a finite world is judged. That depends on where it begins, since a start may leave no choice."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from torchsr.core.sweep import value_of
from torchsr.envs.finite.protocol import FinitePhase, FiniteSettings
from torchsr.envs.finite.scene import Scene
from torchsr.envs.finite.staging import Trial

NO_CHOICE = 0  # nothing that the agent can do is better than anything else
FORCED_EXTRA = 1  # the same, and the trial does not count towards its phase's episodes
BY_GOAL = 2  # correct at a goal whose merit reaches the bar; not judged if it reaches no goal
BY_FINISHING = 3  # the same, but running out of time is wrong
BY_RETURN = 4  # correct if its return reaches the bar

TOLERANCE = 1e-6  # pay that differs by less than this share is equal, since float32 holds it
ABOVE_ZERO = float(np.finfo(np.float32).tiny)
MOST_SWEEPS = 256  # a best return that has not settled after so many moves is taken to have no bound


class Rules(NamedTuple):
    """What a phase and the world's settings say about judging."""

    wanted: bool
    """This phase or an earlier one has a criterion, so trials without a choice of goals are judged if they can be."""
    timed: bool
    """Trials have a limit of steps."""
    forced_are_extra: bool
    """Forced trials do not count towards the phase's episodes, if it has free ones too."""
    pay_on_entry: bool
    step_reward: float


class Judging(NamedTuple):
    """How the trials of one layout are judged."""

    rule: np.ndarray
    """[start]"""
    bar: np.ndarray
    """[start]"""
    merit: np.ndarray
    """[state] What ending there is worth on average, leaving drift aside."""
    contenders: np.ndarray
    """[start, goal] The goals at which a trial can end, in order of their states."""


def rules_of(settings: FiniteSettings, protocol: Sequence[FinitePhase], agent: int) -> Iterator[Rules]:
    """Yield each phase's."""
    wanted = False
    for phase in protocol:
        criterion = phase.criterion_to_meet
        wanted = wanted or criterion is not None
        yield Rules(
            wanted,
            timed=phase.episode_length(settings.max_steps) is not None,
            forced_are_extra=criterion is not None and not criterion.count_forced,
            pay_on_entry=settings.goals_pay == "entry",
            step_reward=value_of(settings.step_reward, agent),
        )


def judging_of(trials: Sequence[Trial], rules: Rules) -> list[Judging]:
    """Return how each of a phase's kinds of trial is judged."""
    found = [_judging(trial.scene, rules) for trial in trials]
    drawn = [own for own, trial in zip(found, trials, strict=True) if trial.weight]
    if any((own.rule == BY_GOAL).any() for own in drawn):
        for own in found:
            own.rule[own.contenders.sum(1) == 1] = FORCED_EXTRA if rules.forced_are_extra else NO_CHOICE
    return found


def _judging(scene: Scene, rules: Rules) -> Judging:
    starts = len(scene.starts)
    worth = scene.rewards.astype(float)
    for state, chance in scene.payouts.chances.items():
        worth[state] *= chance
    no_contenders = np.zeros((starts, scene.goals.sum()), dtype=bool)

    if scene.payouts.ends_when_used_up and scene.baits():
        merit = np.zeros_like(worth)  # a trial that ends at another goal has left some reward behind
        merit[scene.baits()] = 1
        return Judging(np.full(starts, BY_FINISHING), np.ones(starts), merit, no_contenders)

    if not scene.goals.any() or scene.dynamics.reward.any():
        rule, bar = _by_return(scene, rules)
        return Judging(rule, bar, worth, no_contenders)

    if scene.goals.sum() == 1 and not (rules.wanted and rules.timed):
        return Judging(np.full(starts, NO_CHOICE), np.zeros(starts), worth, ~no_contenders)

    contenders, can_choose = _reach(scene)
    goals_worth = worth[scene.goals]
    best = np.where(contenders, goals_worth, -np.inf).max(1)
    worst = np.where(contenders, goals_worth, np.inf).min(1)
    bar = _just_below(best)
    differ = worst < bar
    if scene.payouts.walk:
        differ = contenders.sum(1) > 1  # the worth of each trial is compared as it ends
    rule = np.where(differ & can_choose, BY_GOAL, NO_CHOICE)
    all_alike = goals_worth.min() >= _just_below(goals_worth.max()) and not scene.walls[scene.goals].any()
    if rules.wanted and rules.timed and all_alike:
        rule[(contenders.sum(1) == 1) & can_choose] = BY_FINISHING
    return Judging(rule, bar, worth, contenders)


def _just_below(value: np.ndarray) -> np.ndarray:
    return np.asarray(value - TOLERANCE * np.abs(value))


def _reach(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Return which goals each start leads to, and whether it leads to any state that offers several actions."""
    size = len(scene.goals)
    possible = (scene.dynamics.chance > 0) & ~scene.goals[:, None, None]
    moves = (np.nonzero(possible)[0], scene.next_states()[possible])
    graph = coo_array((np.ones(len(moves[0])), moves), shape=(size, size)).tocsr()
    starts = np.array(scene.starts)
    goals = np.flatnonzero(scene.goals)
    if len(starts) <= len(goals):
        distances = dijkstra(graph, indices=starts)[:, goals]
    else:
        distances = dijkstra(graph.T, indices=goals)[:, starts].T

    forks = possible.any(2).sum(1) > 1
    can_choose = forks[starts]
    if forks.any() and not can_choose.all():
        can_choose = np.isfinite(dijkstra(graph.T, indices=np.flatnonzero(forks), min_only=True)[starts])
    return np.isfinite(distances), can_choose


def _by_return(scene: Scene, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    """Return the rule and the bar of each start, where actions pay or no goal ends a trial."""
    starts = list(scene.starts)
    payouts = scene.payouts
    certain = scene.dynamics.chance.max(2, keepdims=True) == scene.dynamics.chance.sum(2, keepdims=True)
    if scene.goals.any() and certain.all() and not (payouts.chances or payouts.walk or payouts.used_up):
        best = _best_returns(scene, rules, 1.0)
        if best is not None and np.isfinite(best[starts]).all():
            bar = _just_below(best[starts])
            least = _best_returns(scene, rules, -1.0)
            differ = np.ones(len(starts), dtype=bool) if least is None else -least[starts] < bar
            return np.where(differ, BY_RETURN, NO_CHOICE), bar
    can_pay = scene.rewards.max() > 0 or scene.dynamics.reward.max() > 0 or bool(payouts.drifting("rewards"))
    return np.full(len(starts), BY_RETURN if rules.wanted and can_pay else NO_CHOICE), np.full(len(starts), ABOVE_ZERO)


def _best_returns(scene: Scene, rules: Rules, sign: float) -> np.ndarray | None:
    """Return the most that a trial from each state can earn, with rewards times ``sign``; None if there is no most."""
    tables = scene.tables(pay_on_entry=rules.pay_on_entry, step_reward=rules.step_reward, slip=None)
    best = np.full(len(scene.goals), -np.inf)
    for _ in range(MOST_SWEEPS):
        returns = sign * tables.reward + np.where(tables.ends, 0, best[tables.next_state])
        better = np.where(tables.chance > 0, returns, -np.inf).max((1, 2))
        if np.array_equal(better, best):
            return best
        best = better
    return None
