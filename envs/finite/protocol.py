"""How the phases of a protocol change a finite world."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Protocol, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from torchsr.core.env import EnvSettings
from torchsr.core.errors import UserError
from torchsr.core.schedule import Phase
from torchsr.core.settings import Count, Reward, Share
from torchsr.core.sweep import value_of
from torchsr.envs.finite.scene import Scene


def as_list(places: object) -> object:
    return places if isinstance(places, list) else [places]


Places = Annotated[list[Any], BeforeValidator(as_list)]
"""One place or a list of them; each world reads its own kind."""


class FiniteSettings(EnvSettings):
    slip: Share = 0.0
    """The chance that one of the other actions is carried out instead of the chosen one."""
    step_reward: Reward = 0.0
    """Added to the reward of every move; negative for a cost."""
    goals_pay: Literal["entry", "exit"] = "entry"
    """Whether entering a goal pays and ends the episode, or the one action out of it does, as in Russek et al."""
    places: dict[str, Any] = Field(default_factory=dict)
    """Names for places, for use in the protocol."""


class FinitePhase(Phase):
    """Changes to walls, goals, rewards and the start hold until a later phase changes them again."""

    walls: Places | None = None
    """Places that become walls."""
    open: Places | None = None
    """Places that stop being walls."""
    goals: Places | None = None
    """From now on, the places that end an episode. A new goal pays 1 unless `rewards` says otherwise."""
    rewards: dict[str, Reward] | None = None
    """What places pay from now on."""
    start: Places | None = None
    """Where episodes begin from now on; one of several is drawn at random."""
    in_turn: bool = False
    """In this phase, take the starts in order."""
    place: Places | None = None
    """In this phase, put the agent here for episodes of a single step (or of `max_steps`)."""

    @model_validator(mode="after")
    def _somewhere_to_begin(self) -> Self:
        if self.start == [] or self.place == []:
            raise ValueError("start and place need at least one place")
        return self

    def episode_length(self, default: Count | None) -> Count | None:
        return super().episode_length(1 if self.place else default)


class Stage(Protocol):
    """What a kind of world tells ``play`` about one agent's copy of it."""

    def scene(self, phase: Any, last: Scene | None) -> Scene:
        """Return the scene that a phase starts from; ``last`` is None for the first."""

    def locate(self, places: list[Any]) -> list[int]:
        """Return the states that places stand for, or raise ``UserError``."""

    def describe(self, state: int) -> str:
        """Name a state for an error message."""


def play(stage: Stage, settings: FiniteSettings, protocol: Sequence[FinitePhase], agent: int) -> Iterator[Scene]:
    """Yield the scene that one agent meets in each phase."""
    scene = None
    for number, phase in enumerate(protocol):
        scene = stage.scene(phase, scene)
        try:
            scene = _changed(scene, stage, phase, agent)
            staged = replace(scene, starts=tuple(stage.locate(phase.place))) if phase.place else scene
            _check(staged, stage, phase, settings)
        except UserError as error:
            key = f"{phase.key_in_config(number)}: " if phase.model_fields_set else ""
            raise UserError(f"{key}{error}") from None
        yield staged


def _changed(scene: Scene, stage: Stage, phase: FinitePhase, agent: int) -> Scene:
    walls, goals, rewards = scene.walls.copy(), scene.goals.copy(), scene.rewards.copy()
    walls[stage.locate(phase.open or [])] = False
    walls[stage.locate(phase.walls or [])] = True
    paying = stage.locate(phase.goals or [])
    if phase.goals is not None:
        goals[:] = False
        goals[paying] = True
        rewards[scene.goals & ~goals], rewards[goals & ~scene.goals] = 0, 1
    for place, reward in (phase.rewards or {}).items():
        states = stage.locate([place])
        rewards[states] = value_of(reward, agent)
        paying += states
    for state in paying:
        if walls[state]:
            raise UserError(f"a goal or reward is put at {stage.describe(state)}, which is a wall.")
    starts = tuple(stage.locate(phase.start)) if phase.start else scene.starts
    return Scene(scene.dynamics, walls, goals, rewards, starts, scene.looks)


def _check(scene: Scene, stage: Stage, phase: FinitePhase, settings: FiniteSettings) -> None:
    for state in np.flatnonzero(~scene.dynamics.chance.any((1, 2)) & ~scene.goals):
        raise UserError(f"{stage.describe(int(state))} offers no action, so it must be a goal.")
    waits_for_goal = phase.episodes and not phase.steps and not phase.episode_length(settings.max_steps)
    for start in scene.starts:
        if scene.walls[start]:
            raise UserError(f"episodes would begin at {stage.describe(start)}, which is a wall.")
        if waits_for_goal and not (scene.reachable(start) & scene.goals).any():
            raise UserError(
                f"no goal can be reached from {stage.describe(start)}, so the phase's episodes would never end. "
                "Open a way, or give the phase steps or max_steps."
            )
