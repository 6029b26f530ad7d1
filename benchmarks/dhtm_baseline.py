"""DHTM for one agent, as one would first write it in numpy: a vectorised pass over the segments for each rule."""

import numpy as np

THRESHOLD, FACTOR_RATE, SYNAPSE_RATE, ACTIVITY_RATE, MOST_PER_CELL = 1e-4, 0.05, 0.005, 0.001, 255


class NumpyDHTM:
    """Its inputs are the cells, a start cell per variable, and the actions."""

    def __init__(self, parents: np.ndarray, columns: int, depth: int, actions: int, budget: int) -> None:
        self.parents, self.shape, self.actions = parents, (len(parents), columns, depth), actions
        self.belief, self.used = np.zeros(np.prod(self.shape), dtype=np.float32), 0
        self.source = np.zeros((parents.shape[1] + 1, budget), dtype=np.intp).T  # sums over synapses are then quick
        self.efficiency = np.ones(self.source.shape, dtype=np.float32, order="F")
        self.factor, self.activity = np.ones((2, budget), dtype=np.float32)
        self.cell, self.owned = np.zeros(budget, dtype=np.intp), np.zeros(len(self.belief), dtype=np.intp)
        self.random = np.random.default_rng(0)

    def step(self, symbols: np.ndarray, action: int) -> np.ndarray:
        """Observe and learn; return the chance that each symbol was given. The action is -1 at an episode's start."""
        variables, starts = np.arange(len(symbols)), np.full(len(symbols), action < 0)
        taken = np.eye(self.actions)[action] if action >= 0 else np.full(self.actions, 1 / self.actions)
        messages = np.concatenate([self.belief * (action >= 0), starts, taken], dtype=np.float32)
        predicted, belief = self._predict(messages), np.zeros(self.shape, dtype=np.float32)
        mass = predicted[variables, symbols]
        chances = mass.sum(1)
        belief[variables, symbols] = np.where(
            chances[:, None] > 0, mass / np.maximum(chances, 1e-30)[:, None], 1 / self.shape[2]
        )
        before = self._draw(self.belief) if action >= 0 else len(self.belief) + variables
        self.belief = belief.ravel()
        action = action if action >= 0 else int(self.random.integers(self.actions))
        self._learn(before, len(messages) - self.actions + action, self._draw(self.belief), len(messages))
        return np.asarray(chances)

    def _predict(self, messages: np.ndarray) -> np.ndarray:
        inputs = messages[self.source[: self.used]]
        counting = np.flatnonzero((inputs >= THRESHOLD).all(1))
        inputs, efficiency = inputs[counting], self.efficiency[counting]
        likelihood = np.log((efficiency * inputs).mean(1)) + ((1 - efficiency) * np.log(inputs)).sum(1)
        strongest = np.zeros(len(self.belief), dtype=np.float32)
        np.maximum.at(strongest, self.cell[counting], self.factor[counting] * np.exp(likelihood))
        excited = strongest.reshape(self.shape)
        excited[~excited.any((1, 2))] = 1
        return np.asarray(excited / excited.sum((1, 2), keepdims=True))

    def _draw(self, belief: np.ndarray) -> np.ndarray:
        running = belief.reshape(self.shape[0], -1).cumsum(1)
        cells = (running <= self.random.random((len(running), 1)) * running[:, -1:]).sum(1)
        return np.asarray(np.arange(len(running)) * running.shape[1] + cells)

    def _learn(self, before: np.ndarray, action: int, after: np.ndarray, inputs: int) -> None:
        drawn, used = np.zeros(inputs, dtype=bool), self.used
        drawn[before] = drawn[action] = True
        fired = drawn[self.source[:used]]
        active = np.asarray(fired.all(1))
        self.efficiency[:used] += SYNAPSE_RATE * fired * (active[:, None] - self.efficiency[:used])
        self.activity[:used] += ACTIVITY_RATE * (active - self.activity[:used])
        chosen = np.flatnonzero(active)
        own = self.cell[chosen, None] == after
        self.factor[chosen] += FACTOR_RATE * (own.any(1) - self.factor[chosen])
        for variable in np.flatnonzero(~own.any(0) & (self.owned[after] < MOST_PER_CELL)):
            slot = self.used
            if slot == len(self.factor):
                slot = int((self.factor * self.activity).argmin())
                self.owned[self.cell[slot]] -= 1
            self.used = min(self.used + 1, len(self.factor))
            self.source[slot], self.cell[slot] = [*before[self.parents[variable]], action], after[variable]
            self.efficiency[slot] = self.factor[slot] = self.activity[slot] = 1
            self.owned[after[variable]] += 1
