"""Which trials count as correct: those that end at the best goal that there is to reach."""

import numpy as np

from torchsr.envs.finite.scene import Scene

WRONG, RIGHT, BY_RETURN = range(3)


def contenders(scene: Scene) -> np.ndarray:
    """Return which states are goals at which a trial can end."""
    if scene.goals.sum() < 2:
        return scene.goals
    return np.asarray(scene.goals & scene.reachable(*scene.starts, through_goals=False))


def verdicts(scene: Scene) -> np.ndarray:
    """Return the verdict on an episode that terminates in each state, leaving drift aside."""
    found, goals = np.full(len(scene.goals), RIGHT, dtype=np.int8), contenders(scene)
    worth = scene.rewards.copy()
    worth[list(scene.payouts.chances)] *= list(scene.payouts.chances.values())
    if scene.payouts.ends_when_used_up and scene.baits():
        found[scene.goals] = WRONG  # it left some reward behind
        found[scene.baits()] = RIGHT
    elif not goals.any() or scene.dynamics.reward.any():
        found[:] = BY_RETURN
    else:
        found[~np.isclose(worth, worth[goals].max(), rtol=1e-6, atol=0)] = WRONG
    return found
