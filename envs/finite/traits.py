"""What the agents are told about a finite world, worked out from its kinds of trial."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsr.core.sweep import values_of
from torchsr.envs.finite.cues import Sights
from torchsr.envs.finite.protocol import FiniteSettings
from torchsr.envs.finite.scene import Scene, Tables
from torchsr.envs.finite.staging import Trial

MOST_ACTIONS = 1 << 8
ENDINGS = 1 << 24  # more than twice the observations of any world

Phases = Sequence[Sequence[Trial]]


def slips(settings: FiniteSettings) -> bool:
    return max(values_of(settings.slip)) > 0


def shows_ahead(settings: FiniteSettings, trials: Sequence[Trial]) -> bool:
    """Return whether, in a phase with these kinds of trial, each action leads to one state that can be named."""
    scene = trials[0].scene
    certain = scene.dynamics.chance.shape[2] == 1 and not slips(settings)
    return certain and scene.looks is None and len(trials) == 1 and not (trials[0].cue or scene.payouts.used_up)


def traits_of(settings: FiniteSettings, survey: Sequence[Phases], sights: Sights, unique: bool) -> dict[str, Any]:
    """Return the fields of ``Spaces`` that these phases decide. ``survey`` has them for each kind of agent."""
    phases = [phase for own in survey for phase in own]
    trials = _distinct([trial for phase in phases for trial in phase])
    scenes = [trial.scene for trial in trials]
    coloured = scenes[0].looks is not None
    cued = any(len(phase) > 1 for phase in phases)
    runs_out = any(scene.payouts.used_up for scene in scenes)
    gambles = any(scene.payouts.chances or scene.payouts.walk for scene in scenes)
    branches = slips(settings) or any(scene.dynamics.chance.shape[2] > 1 for scene in scenes)
    forgets = cued and any(len(trial.shown_at) < (~trial.scene.walls).sum() for trial in trials if trial.cue)
    return {
        "aliased": coloured or runs_out or forgets,
        "stochastic": branches or coloured or cued or runs_out or gambles,
        "gambles": gambles,
        "has_a_favourite": all(map(_has_a_favourite, scenes)),
        "needs_memory": all(scene.payouts.ends_when_used_up and len(scene.baits()) > 1 for scene in scenes),
        "baits": max(len(scene.baits()) for scene in scenes),
        "shows_ahead": all(shows_ahead(settings, phase) for phase in phases),
        "fixed_goals": not (coloured or sights.cues) and all(map(_fixed_goals, survey)),
        "goals_pay_alike": settings.goals_pay == "exit" or all(map(_goals_pay_alike, scenes)),
        "outcomes": sights.count + 1 if coloured and unique else _most_outcomes(settings, trials, sights, unique),
        "scenes": max(len({trial.scene.fingerprint() for phase in own for trial in phase}) for own in survey),
    }


def _distinct(trials: Sequence[Trial]) -> list[Trial]:
    return list({(trial.scene.fingerprint(), trial.cue, trial.shown_at): trial for trial in trials}.values())


def outcomes_of(tables: Tables, observed: np.ndarray) -> np.ndarray:
    """Return a number for each distinct observation, action, next observation and ending that tables allow."""
    pair = observed[:, None, None].astype(np.int64) * MOST_ACTIONS + np.arange(tables.chance.shape[1])[:, None]
    return np.unique((pair * ENDINGS + 2 * observed[tables.next_state] + tables.ends)[tables.chance > 0])


def most_outcomes(outcomes: np.ndarray) -> int:
    """Return the most of those that one observation and action have."""
    return int(np.unique(outcomes // ENDINGS, return_counts=True)[1].max())


def _most_outcomes(settings: FiniteSettings, trials: Sequence[Trial], sights: Sights, unique: bool) -> int:
    found = []
    for trial in trials:
        scene = trial.scene
        slip = 0.5 if slips(settings) else None  # any chance gives the same outcomes
        tables = scene.tables(pay_on_entry=settings.goals_pay == "entry", step_reward=0.0, slip=slip)
        tables = tables._replace(chance=tables.chance * (sights.kept & ~scene.walls)[:, None, None])
        observed = np.zeros(len(scene.walls), dtype=np.int64)
        observed[sights.kept] = sights.observed(trial)
        found.append(outcomes_of(tables, observed))
        if scene.payouts.ends_when_used_up:
            found.append(outcomes_of(tables._replace(ends=np.isin(tables.next_state, scene.baits())), observed))
    most = most_outcomes(np.unique(np.concatenate(found)))
    if unique and (slips(settings) or len(trials) > 1):
        return most + 1  # another agent's maze may have a wall or a goal where this one has none
    return most


def _has_a_favourite(scene: Scene) -> bool:
    chances = [scene.payouts.chances.get(place, 1.0) for place in np.flatnonzero(scene.rewards > 0).tolist()]
    return not scene.payouts.walk and sum(chance > 0.5 for chance in chances) == 1


def _fixed_goals(phases: Phases) -> bool:
    scenes = [trial.scene for phase in phases for trial in phase]
    return all((scene.goals == scenes[0].goals).all() and not scene.payouts.ends_when_used_up for scene in scenes)


def _goals_pay_alike(scene: Scene) -> bool:
    ahead = scene.next_states()
    entering = (scene.dynamics.chance > 0) & scene.goals[ahead] & ~scene.goals[:, None, None]
    rewards = np.broadcast_to(scene.dynamics.reward[..., None], ahead.shape)[entering]
    return len(set(zip(ahead[entering], rewards, strict=True))) == len(set(ahead[entering]))
