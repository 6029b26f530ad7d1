"""Working out what one agent meets in each phase of a protocol, and refusing what cannot be meant."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchsr.core.errors import UserError
from torchsr.core.settings import find_sweeps, inherited
from torchsr.core.sweep import value_of
from torchsr.envs.finite.protocol import Changes, Cue, Drift, FinitePhase, FiniteSettings
from torchsr.envs.finite.scene import Scene, Walk


class Stage(Protocol):
    """What a kind of world tells ``play`` about one agent's copy of it."""

    def scene(self, phase: Any, last: Scene | None) -> Scene:
        """Return the scene that a phase starts from; ``last`` is None for the first."""

    def locate(self, places: list[Any]) -> list[int]:
        """Return the states that places stand for, or raise ``UserError``."""

    def describe(self, state: int) -> str:
        """Name a state for an error message."""


class Trial(NamedTuple):
    """One kind of trial. A phase has one for each of its cues, or just one."""

    scene: Scene
    weight: float = 1.0
    cue: str = ""
    shown_at: tuple[int, ...] = ()


def play(stage: Stage, settings: FiniteSettings, protocol: Sequence[FinitePhase], agent: int) -> Iterator[list[Trial]]:
    """Yield the kinds of trial that one agent meets in each phase."""
    scene, cue_at = None, None
    cues: Sequence[Cue | None] = []
    for number, phase in enumerate(protocol):
        cues = cues if phase.element("cues") is None else phase.element("cues")
        cue_at = cue_at if phase.element("cue_at") is None else phase.element("cue_at")
        try:
            scene = _with_elements(_changed(stage.scene(phase, scene), stage, phase, agent), stage, phase)
            if drift := phase.element("drift"):
                scene = _with_walk(scene, stage, drift, agent, number)
            if not (drift and drift.start == "given"):
                _check_not_drifting(scene, stage, phase)
            trials = [_trial(scene, stage, phase, cue, cue_at, agent) for cue in cues or [None]]
            for trial in trials:
                _check(trial.scene, stage, phase, settings)
            _check_trials(trials, stage, phase)
        except UserError as error:
            key = f"{phase.key_in_config(number)}: " if phase.model_fields_set else ""
            raise UserError(f"{key}{error}") from None
        yield trials


def _trial(scene: Scene, stage: Stage, phase: FinitePhase, cue: Cue | None, cue_at: Any, agent: int) -> Trial:
    if cue:
        _check_not_drifting(scene, stage, cue)
        scene = _changed(scene, stage, cue, agent)
    if phase.place:
        scene = replace(scene, starts=tuple(stage.locate(phase.place)))
    if not cue:
        return Trial(scene)
    if cue_at == ["everywhere"]:
        shown_at = np.flatnonzero(~scene.walls).tolist()
    else:
        shown_at = list(scene.starts) if cue_at is None else stage.locate(cue_at)
    for state in shown_at:
        if scene.walls[state]:
            raise UserError(f"the cue would be shown at {stage.describe(state)}, which is a wall.")
    # Some agents attach rewards to what they see, so a goal must look different when the cue makes it pay.
    shown_at = sorted({*shown_at, *np.flatnonzero(scene.goals & ~scene.walls).tolist()})
    return Trial(scene, value_of(cue.weight, agent), cue.name, tuple(shown_at) if cue.name else ())


def _by_state(stage: Stage, changes: Changes, key: str) -> dict[int, Any]:
    table = (changes.rewards if key == "rewards" else inherited(changes, Changes, key)) or {}
    return {state: value for place, value in table.items() for state in stage.locate([place])}


def _changed(scene: Scene, stage: Stage, changes: Changes, agent: int) -> Scene:
    walls, goals, rewards = scene.walls.copy(), scene.goals.copy(), scene.rewards.copy()
    walls[stage.locate(changes.open or [])] = False
    walls[stage.locate(changes.walls or [])] = True
    paying = stage.locate(changes.goals or [])
    if changes.goals is not None:
        goals[:] = False
        goals[paying] = True
        rewards[scene.goals & ~goals], rewards[goals & ~scene.goals] = 0, 1
    for state, reward in _by_state(stage, changes, "rewards").items():
        rewards[state] = value_of(reward, agent)
        paying.append(state)
    for state in paying:
        if walls[state]:
            raise UserError(f"a goal or reward is put at {stage.describe(state)}, which is a wall.")
    chances = {state: value_of(chance, agent) for state, chance in _by_state(stage, changes, "chances").items()}
    payouts = replace(scene.payouts, chances=dict(sorted((scene.payouts.chances | chances).items())))
    starts = tuple(stage.locate(changes.start)) if changes.start else scene.starts
    return replace(scene, walls=walls, goals=goals, rewards=rewards, starts=starts, payouts=payouts)


def _with_elements(scene: Scene, stage: Stage, phase: FinitePhase) -> Scene:
    payouts = scene.payouts
    if (places := phase.element("used_up")) is not None:
        payouts = replace(payouts, used_up=_floor(scene, stage, places, "used_up"))
    if (ends := phase.element("ends_when_used_up")) is not None:
        payouts = replace(payouts, ends_when_used_up=ends)
    return replace(scene, payouts=payouts)


def _floor(scene: Scene, stage: Stage, places: list[Any], key: str) -> tuple[int, ...]:
    states = sorted(set(stage.locate(places)))
    for state in states:
        if scene.walls[state]:
            raise UserError(f"{key} names {stage.describe(state)}, which is a wall.")
    return tuple(states)


def _with_walk(scene: Scene, stage: Stage, drift: Drift, agent: int, number: int) -> Scene:
    step, low, high = (value_of(setting, agent) for setting in (drift.step, drift.low, drift.high))
    at = tuple(np.flatnonzero(scene.goals).tolist()) if drift.at is None else _floor(scene, stage, drift.at, "drift.at")
    if not at and drift.at is None:
        raise UserError("drift needs at, the places whose rewards drift, since there are no goals.")
    if not step <= high - low or low == high:
        raise UserError(f"drift has low = {low:g} and high = {high:g}, which leaves no room for steps of {step:g}.")
    if drift.of == "chances" and not 0 <= low < high <= 1:
        raise UserError(f"chances cannot drift from {low:g} to {high:g}. For amounts, give drift of = 'rewards'.")
    for state in at if drift.start == "given" else ():
        value = scene.payouts.chances.get(state, 1.0) if drift.of == "chances" else scene.rewards[state]
        if not low <= value <= high:
            raise UserError(f"the drift at {stage.describe(state)} would begin at {value:g}, outside its bounds.")
    # The walks that a world brings along have the number 1.
    walk = Walk(drift.of, at, step, low, high, drift.start == "random", number + 2) if at else None
    return replace(scene, payouts=replace(scene.payouts, walk=walk))


def _check_not_drifting(scene: Scene, stage: Stage, changes: Changes) -> None:
    for key in ("chances", "rewards"):
        for state in _by_state(stage, changes, key).keys() & set(scene.payouts.drifting(key)):
            raise UserError(
                f"{key} would have no effect at {stage.describe(state)}, where they drift. To begin a walk there, "
                "give the phase a drift with start = 'given'. To stop it, give drift = { at = [] }."
            )


def _check(scene: Scene, stage: Stage, phase: FinitePhase, settings: FiniteSettings) -> None:
    for state in np.flatnonzero(~scene.dynamics.chance.any((1, 2)) & ~scene.goals):
        raise UserError(f"{stage.describe(int(state))} offers no action, so it must be a goal.")
    waits_for_goal = phase.episodes and not phase.steps and not phase.episode_length(settings.max_steps)
    baits = scene.baits() if scene.payouts.ends_when_used_up else []
    for start in scene.starts:
        if scene.walls[start]:
            raise UserError(f"episodes would begin at {stage.describe(start)}, which is a wall.")
        if waits_for_goal and not (
            (found := scene.reachable(start))[scene.goals].any() or (baits and found[baits].all())
        ):
            raise UserError(
                f"no goal can be reached from {stage.describe(start)}, so the phase's episodes would never end. "
                "Open a way, or give the phase steps or max_steps."
            )


def _check_trials(trials: list[Trial], stage: Stage, phase: FinitePhase) -> None:
    scenes = [trial.scene for trial in trials]
    if not any(trial.weight for trial in trials):
        raise UserError("every cue has weight = 0.")
    if phase.element("cue_at") and not any(trial.cue for trial in trials):
        raise UserError("cue_at needs cues that have names.")
    if any(find_sweeps(phase.rewards)):  # a sweep of rewards may well pass through 0
        return
    if phase.element("ends_when_used_up") and not any(scene.baits() for scene in scenes):
        raise UserError("ends_when_used_up needs used_up, with a place that holds a reward.")
    drifting = scenes[0].payouts.drifting("chances") if phase.element("drift") else ()
    for state in [*(state for state, chance in _by_state(stage, phase, "chances").items() if chance), *drifting]:
        if not any(scene.rewards[state] or state in scene.payouts.drifting("rewards") for scene in scenes):
            raise UserError(f"{stage.describe(state)} is given a chance to pay, but its reward is 0. Give it rewards.")
