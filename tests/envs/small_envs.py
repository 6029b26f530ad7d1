"""Gymnasium environments that break one usual assumption each."""

import random

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.spaces import Dict, Discrete, MultiBinary


class Masked(gym.Env):
    """The action that has the state's number is forbidden, and costs 100. The others pay 1, for four steps."""

    observation_space, action_space = Discrete(3), Discrete(3)

    def __init__(self, where="info"):
        self.where = where
        if where == "observation":
            self.observation_space = Dict({"state": Discrete(3), "action_mask": MultiBinary(3)})
        if where == "method":
            self.action_masks = lambda: [action != self.state for action in range(3)]

    def _seen(self):
        mask = {"action_mask": (np.arange(3) != self.state).astype(np.int8)}
        return {
            "state": self.state
        } | mask if self.where == "observation" else self.state, mask if self.where == "info" else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.age = int(self.np_random.integers(3)), 0
        return self._seen()

    def step(self, action):
        reward, self.state, self.age = -100.0 if action == self.state else 1.0, (self.state + 1) % 3, self.age + 1
        seen, info = self._seen()
        return seen, reward, self.age == 4, False, info


class Rich(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 100 * reward, *rest


class Chain(gym.Env):
    """It publishes a table, in which the far end pays 1, but pays ``prize`` there. A wrong action goes back to 0."""

    observation_space, action_space = Discrete(20), Discrete(2)

    def __init__(self, prize=1.0):
        self.prize = prize
        self.P = {
            s: {0: [(1.0, 0, 0.0, False)], 1: [(1.0, min(s + 1, 19), float(s == 18), s == 18)]} for s in range(20)
        }

    def reset(self, *, seed=None, options=None):
        self.s = 0
        return 0, {}

    def step(self, action):
        _, self.s, reward, ends = self.P[self.s][action][0]
        return self.s, reward * self.prize, ends, False, {}


class Drawn(gym.Env):
    """What it pays is drawn when it is made, and how long an episode may last when that begins."""

    observation_space, action_space = Discrete(1), Discrete(1)

    def __init__(self, by="numpy"):
        draws = {
            "numpy": np.random.rand,
            "python": random.random,
            "generator": lambda: np.random.default_rng().random(),
        }
        self.pay = draws.get(by, random.SystemRandom().random)()
        self.max_steps = 2

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.max_steps, self.age = int(self.np_random.integers(1, 7)), 0
        return 0, {}

    def step(self, action):
        self.age += 1
        return 0, self.pay, False, self.age >= self.max_steps, {}


for kind in (Masked, Chain, Drawn):
    gym.register(f"{kind.__name__}-v0", kind)
gym.register("RichFar-v0", Rich, max_episode_steps=100, kwargs={"map_name": "8x8"})


class Grid(gym.Env):
    """A 4×3 field that shows a tuple of the row, a vector with the column, and a lamp that flickers at random."""

    observation_space = gym.spaces.Tuple([Discrete(4, start=10), gym.spaces.Box(0, 3, (1,)), MultiBinary(1)])
    action_space = Discrete(4)

    def _seen(self):
        lamp = self.np_random.integers(2, size=1, dtype=np.int8)
        return 10 + int(self.place[0]), np.float32([self.place[1] + 0.5]), lamp

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = np.zeros(2, dtype=int)
        return self._seen(), {}

    def step(self, action):
        self.place = np.clip(self.place + ((-1, 0), (0, 1), (1, 0), (0, -1))[action], 0, (3, 2))
        ends = self.place.tolist() == [3, 2]
        return self._seen(), float(ends), ends, False, {}


gym.register("Grid-v0", Grid, max_episode_steps=50)
