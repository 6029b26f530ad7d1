"""Any finite graph, from tables."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from torchsr.core.errors import UserError, suggest
from torchsr.core.settings import MAX_REWARD, inherited
from torchsr.envs.finite.protocol import FinitePhase, FiniteSettings, Places
from torchsr.envs.finite.scene import Dynamics, Scene
from torchsr.envs.finite.world import FiniteEnv

MAX_ACTIONS = 32
MAX_STATES = 65_536

# Each first action leads to its usual second state 70% of the time; there, the action picks one of two goals.
TWO_STEP = {
    "transitions": [
        [[0, 0.7, 0.3, 0, 0, 0, 0], [0, 0.3, 0.7, 0, 0, 0, 0]],
        [[0, 0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, 0, 0]],
        [[0, 0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 0, 1]],
        *[[[0] * 7] * 2] * 4,
    ],
    "goals": [3, 4, 5, 6],
    "rewards": {"3": 1.0, "5": 0.25},
}

Pay = Annotated[float, Field(ge=-MAX_REWARD, le=MAX_REWARD)]


class GraphSettings(FiniteSettings):
    next_state: list[list[int]] | None = None
    """`[state][action]`: where each action leads, or -1 if the state does not offer it."""
    transitions: list[list[list[Annotated[float, Field(ge=0)]]]] | None = None
    """`[state][action][next state]`: probabilities, in place of `next_state`; all 0 for an action not offered."""
    action_rewards: list[list[Pay]] | None = None
    """`[state][action]`: what each action pays."""
    start: Places = Field(default_factory=lambda: [0], min_length=1)
    """Where episodes begin; one of several states is drawn at random."""
    goals: Places = Field(default_factory=list)
    """The states that end an episode."""
    rewards: dict[str, Pay] | None = None
    """What entering a state pays. By default each goal pays 1, unless there are `action_rewards`."""
    observations: list[Annotated[int, Field(ge=0, lt=MAX_STATES)]] | None = None
    """`[state]`: what the agent observes there, if not the state itself."""

    @model_validator(mode="before")
    @classmethod
    def _example(cls, table: Any) -> Any:
        """A graph of which nothing at all is said is the two-step task."""
        return (
            table if (cls.model_fields.keys() - FiniteSettings.model_fields.keys()) & table.keys() else TWO_STEP | table
        )

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        states = len(self.dynamics.reward)
        if self.observations is not None and len(self.observations) != states:
            raise UserError(f"observations has {len(self.observations)} entries for {states} states.")
        return self

    @cached_property
    def dynamics(self) -> Dynamics:
        ahead, chance = _moves(self.next_state, self.transitions)
        states, actions = ahead.shape[:2]
        if states > MAX_STATES or actions > MAX_ACTIONS:
            raise UserError(
                f"the graph has {states} states and {actions} actions; the limits are {MAX_STATES} and {MAX_ACTIONS}."
            )
        reward = (
            np.zeros((states, actions))
            if self.action_rewards is None
            else _array("action_rewards", self.action_rewards, 2)
        )
        if reward.shape != (states, actions):
            raise UserError(
                f"action_rewards has shape {list(reward.shape)}, for {states} states and {actions} actions."
            )
        return Dynamics(ahead, chance, reward)


class GraphPhase(FinitePhase):
    next_state: list[list[int]] | None = None
    """From now on, this table takes the place of the graph's. It has the same numbers of states and actions."""
    transitions: list[list[list[Annotated[float, Field(ge=0)]]]] | None = None
    """The same, with probabilities."""


def _moves(next_state: list[Any] | None, transitions: list[Any] | None) -> tuple[np.ndarray, np.ndarray]:
    if next_state is not None and transitions is None:
        return _from_next_state(_array("next_state", next_state, 2))
    if transitions is not None and next_state is None:
        return _from_transitions(_array("transitions", transitions, 3))
    raise UserError("a graph needs one of the tables next_state and transitions.")


def _array(key: str, table: list[Any], dimensions: int) -> np.ndarray:
    try:
        array = np.array(table)
    except ValueError:
        raise UserError(f"the rows of {key} are not equally long.") from None
    if array.ndim != dimensions or not array.size:
        raise UserError(f"{key} is empty.")
    return array


def _from_next_state(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for state, action in np.argwhere((table < -1) | (table >= len(table))):
        raise UserError(
            f"next_state[{state}][{action}] = {table[state, action]}, but the last state is {len(table) - 1}."
        )
    offered = table >= 0
    return np.where(offered, table, np.arange(len(table))[:, None])[..., None], offered[..., None].astype(float)


def _from_transitions(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if table.shape[2] != len(table):
        raise UserError(f"transitions has {len(table)} states, but rows of {table.shape[2]} probabilities.")
    sums = table.sum(2)
    for state, action in np.argwhere((sums > 0) & (abs(sums - 1) > 1e-3)):
        raise UserError(f"transitions[{state}][{action}] sums to {sums[state, action]:g}, not to 1.")
    ahead = np.argsort(table == 0, axis=2, kind="stable")[..., : max(1, (table > 0).sum(2).max())]
    return ahead, np.take_along_axis(table, ahead, 2)


class GraphStage:
    """Reads the places of a graph: a state's number, or a name."""

    def __init__(self, settings: GraphSettings) -> None:
        self.settings, self.size = settings, len(settings.dynamics.reward)

    def scene(self, phase: FinitePhase, last: Scene | None) -> Scene:
        scene = last or self.opening()
        if not isinstance(phase, GraphPhase):
            return scene
        tables = [inherited(phase, GraphPhase, key) for key in ("next_state", "transitions")]
        if tables == [None, None]:
            return scene
        (ahead, chance), reward = _moves(*tables), scene.dynamics.reward
        if ahead.shape[:2] != reward.shape:
            raise UserError(
                f"the new table has {len(ahead)} states and {ahead.shape[1]} actions, "
                f"but the graph has {len(reward)} and {reward.shape[1]}."
            )
        return replace(scene, dynamics=Dynamics(ahead, chance, reward))

    def opening(self) -> Scene:
        """Return the scene before the first phase."""
        settings, goals = self.settings, np.zeros(self.size, dtype=bool)
        goals[self.locate(settings.goals)] = True
        rewards = goals * float(settings.rewards is None and settings.action_rewards is None)
        for place, reward in (settings.rewards or {}).items():
            rewards[self.locate([place])] = reward
        looks = None if settings.observations is None else np.array(settings.observations)
        scene = Scene(
            settings.dynamics, np.zeros_like(goals), goals, rewards, tuple(self.locate(settings.start)), looks
        )
        if goals.any() and not any((scene.reachable(start) & goals).any() for start in scene.starts):
            raise UserError(f"env.goals = {settings.goals} is unreachable from env.start = {settings.start}.")
        return scene

    def locate(self, places: list[Any]) -> list[int]:
        states = []
        for place in places:
            state = self.settings.places.get(place, place) if isinstance(place, str) else place
            if isinstance(state, str) and not state.isdecimal():
                raise UserError(f"there is no place named '{state}'. {suggest(state, self.settings.places)}")
            if type(state) not in (int, str) or not 0 <= int(state) < self.size:
                raise UserError(f"{state!r} is no state: the graph's are 0 to {self.size - 1}.")
            states.append(int(state))
        return states

    def describe(self, state: int) -> str:
        return f"state {state}"


class Graph(FiniteEnv):
    """States and actions given by tables."""

    Settings = GraphSettings
    Phase: ClassVar[Any] = GraphPhase
    kernel = FiniteEnv.kernel

    def stage(self, settings: GraphSettings, seed: int, agent: int) -> GraphStage:
        return GraphStage(settings)
