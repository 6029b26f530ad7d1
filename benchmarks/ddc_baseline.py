"""Wake-sleep for one agent in numpy, sample by sample."""

import numpy as np
from scipy.linalg.blas import dger

from torchsr.ddc.features import LATTICE_RIDGE
from torchsr.ddc.memory import DDC
from torchsr.ddc.settings import BURN_IN


def _ridge(gram: np.ndarray, cross: np.ndarray, strength: float, towards_identity: bool = False) -> np.ndarray:
    pull = strength * gram.diagonal().mean() * np.eye(len(gram))
    return np.linalg.solve(gram + pull, (cross + pull if towards_identity else cross).T).T


def _regress(inputs: list[np.ndarray], targets: list[np.ndarray], strength: float) -> np.ndarray:
    gram, cross = (np.zeros((len(side[0]), len(inputs[0])), order="F") for side in (inputs, targets))
    for x, y in zip(inputs, targets, strict=True):
        dger(1.0, x, x, a=gram, overwrite_a=True)
        dger(1.0, y, x, a=cross, overwrite_a=True)
    return _ridge(gram, cross, strength)


class PlainDDC:
    """Starts from the state of a population's first agent, and has its settings."""

    def __init__(self, memory: DDC) -> None:
        basis, self.settings = memory.basis, memory.settings
        self.centres, self.codes, self.mean, self.moments, self.dynamics, self.sums = (
            tensor[0].double().numpy()
            for tensor in (
                basis.centres,
                basis.on_lattice(),
                basis.mean[..., 0],
                basis.moments,
                memory.dynamics,
                memory.transitions.sums,
            )
        )
        self.lattice, self.middle = basis.lattice.double().numpy(), basis.middle.double().numpy()[:, 0]
        self.noise, self.width, self.cut = (
            float(memory.noise[0]),
            float(basis.sensory_width[0]),
            float(memory.dream_cut[0]),
        )
        self.ridges = float(memory.recognition.strength[0]), float(memory.dynamics_ridge[0])  # type: ignore[index]
        self.retention, self.rng = float(memory.retention[0]), np.random.default_rng(0)

    def _sense(self, seen: np.ndarray) -> np.ndarray:
        heights = np.exp(((self.centres - seen[:, None]) ** 2).sum(0) / (-2 * self.width**2))
        return np.asarray(heights / heights.sum())

    def _inputs(self, belief: np.ndarray | None, sensed: np.ndarray) -> np.ndarray:
        prior = self.mean if belief is None else self.dynamics @ belief
        joint = np.maximum(prior, 0) * sensed
        return np.concatenate([sensed, prior, joint / max(joint.sum(), 1e-20)])

    def dream(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return ψ and the observation of each sample, chain after chain."""
        moves = (_ridge(self.codes @ self.codes.T, self.codes.T, LATTICE_RIDGE) @ self.dynamics @ self.codes).T
        running = np.maximum(moves - self.cut * moves.max(1, keepdims=True), 0).cumsum(1)
        codes, observations = [], []
        for _ in range(self.settings.sleep_chains):
            point = self.rng.integers(len(running))
            for _ in range(self.settings.sleep_steps):
                codes.append(self.codes[:, point].copy())
                observations.append(self.lattice[:, point] + self.noise * self.rng.standard_normal(2))
                point = running[point].searchsorted(self.rng.random() * running[point, -1])
        return codes, observations

    def sleep(self, codes: list[np.ndarray], observations: list[np.ndarray]) -> None:
        inputs = sensed = [self._sense(seen) for seen in observations]
        self.weights, steps = _regress(inputs, codes, self.ridges[0]), self.settings.sleep_steps
        for _ in range(self.settings.refits):
            beliefs = [self.weights @ x for x in inputs]
            inputs = [self._inputs(beliefs[n - 1] if n % steps else None, f) for n, f in enumerate(sensed)]
            self.weights = _regress(inputs, codes, self.ridges[0])

    def wake(self, walks: np.ndarray) -> None:
        sums, errors = np.asfortranarray(self.sums), []
        for walk in walks:
            before = None
            for step, seen in enumerate(walk):
                belief = self.weights @ self._inputs(before, self._sense(seen))
                if before is not None and step > BURN_IN:
                    dger(1.0, np.concatenate([before, belief]), before, a=sums, overwrite_a=True)
                    moments, offset = self.moments @ belief, seen - self.middle
                    errors.append(offset @ (offset - 2 * moments[:2]) + moments[2])
                before = belief
        gram, cross = np.split(sums, 2)
        self.dynamics = _ridge(gram, cross, self.ridges[1], towards_identity=True)
        self.sums, self.noise = self.retention * sums, float(np.sqrt(np.mean(errors) / 2))
