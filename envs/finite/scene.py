"""A finite world as it stands during one phase, and its tables."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order


class Dynamics(NamedTuple):
    """Where actions lead when nothing is in the way."""

    next_state: np.ndarray
    """[state, action, outcome]"""
    chance: np.ndarray
    """[state, action, outcome]; all zero for an action that the state does not offer."""
    reward: np.ndarray
    """[state, action]"""


class Tables(NamedTuple):
    """Everything that a step needs; each is [state, action, outcome]."""

    next_state: np.ndarray
    chance: np.ndarray
    reward: np.ndarray
    ends: np.ndarray


class Walk(NamedTuple):
    """A drift, as it is for one agent."""

    of: str
    at: tuple[int, ...]
    step: float
    low: float
    high: float
    random: bool
    """It begins anywhere between the bounds."""
    number: int = 1
    """Tells it from the protocol's other walks. It is above 0."""


@dataclass(frozen=True)
class Payouts:
    """The ways in which a scene's places pay other than surely, and on each entry."""

    chances: dict[int, float] = field(default_factory=dict)
    used_up: tuple[int, ...] = ()
    ends_when_used_up: bool = False
    walk: Walk | None = None

    def drifting(self, of: str) -> tuple[int, ...]:
        return self.walk.at if self.walk and self.walk.of == of else ()


@dataclass(frozen=True)
class Scene:
    """Walls, goals, rewards and starts laid over dynamics. The arrays have one entry per state."""

    dynamics: Dynamics
    walls: np.ndarray
    goals: np.ndarray
    rewards: np.ndarray
    starts: tuple[int, ...]
    looks: np.ndarray | None = None
    """What is observed in each state, if not the state itself."""
    payouts: Payouts = field(default_factory=Payouts)

    def fingerprint(self) -> bytes:
        """Return what is equal for scenes that differ at most in their starts."""
        arrays = (self.walls, self.goals, self.rewards, self.looks, *self.dynamics[:2])
        return b"".join(part.tobytes() for part in arrays if part is not None) + repr(self.payouts).encode()

    def baits(self) -> list[int]:
        """Return the states that are used up, and hold a reward."""
        drifting = self.payouts.drifting("rewards")
        return [at for at in self.payouts.used_up if not self.walls[at] and (self.rewards[at] > 0 or at in drifting)]

    def next_states(self) -> np.ndarray:
        """Return ``dynamics.next_state``, with moves into a wall staying in place."""
        ahead = self.dynamics.next_state
        return np.where(self.walls[ahead], np.arange(len(ahead))[:, None, None], ahead)

    def reachable(self, *starts: int) -> np.ndarray:
        """Return which states some way leads to, from any of ``starts``."""
        possible = self.dynamics.chance > 0
        size = len(self.walls)
        # One more state leads to all the starts.
        edges = (
            np.append(np.nonzero(possible)[0], [size] * len(starts)),
            np.append(self.next_states()[possible], starts),
        )
        graph = coo_array((np.ones(len(edges[0])), edges), shape=(size + 1, size + 1)).tocsr()
        reached = np.zeros(size + 1, dtype=bool)
        reached[breadth_first_order(graph, size, return_predecessors=False)] = True
        return reached[:size]

    def tables(self, *, pay_on_entry: bool, step_reward: float, slip: float | None) -> Tables:
        """Compile the scene. Any ``slip`` but None makes room for the outcomes of all actions under each."""
        ahead, chance = self.next_states(), self.dynamics.chance
        here = np.arange(len(ahead))[:, None, None]
        ends = self.goals[ahead] & pay_on_entry
        entry_pays = (ahead != here) & (pay_on_entry | ~self.goals[ahead])
        reward = self.dynamics.reward[..., None] + step_reward + self.rewards[ahead] * entry_pays

        # A goal has one action, which pays and ends the episode.
        goal, only = self.goals[:, None, None], np.zeros_like(chance[:1])
        only[0, 0, 0] = 1
        tables = Tables(
            np.where(goal, here, ahead),
            np.where(goal, only, chance),
            np.where(goal, self.rewards[:, None, None], reward),
            goal | ends,
        )
        return tables if slip is None else _slipping(tables, slip)


def _slipping(tables: Tables, slip: float) -> Tables:
    """With chance ``slip``, carry out one of the state's other actions, each equally likely."""
    states, actions, _ = tables.chance.shape
    offered = tables.chance.sum(2) > 0
    others = (offered.sum(1) - 1)[:, None, None]
    meant = np.where(others > 0, 1 - slip, 1)
    mix = np.where(np.eye(actions, dtype=bool), meant, slip / np.maximum(others, 1)) * offered[:, :, None]
    spread = Tables(*(np.repeat(table.reshape(states, 1, -1), actions, axis=1) for table in tables))
    return spread._replace(chance=(mix[..., None] * tables.chance[:, None]).reshape(spread.chance.shape))
