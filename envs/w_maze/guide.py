"""The guided walks from which the W-maze is learned (Van de Maele et al. 2024, Methods)."""

import functools
from dataclasses import dataclass

import numpy as np

from torchsr.core.guide import Guide, Tour
from torchsr.envs.w_maze.layout import ARMS, LEFT, RIGHT, due_arms, layout

LONGEST_WAY_BACK = 15
VISITS_PER_RULE = 1000

Way = tuple[int, ...]
"""Actions."""


@functools.cache
def _ways(start: int) -> list[list[Way]]:
    """Return, by the pose they lead to, the ways that repeat no pose, shortest first. None walks into a wall.

    They are all those of up to ``LONGEST_WAY_BACK`` steps, or else the shortest.
    """
    moves = layout().next_pose.tolist()
    found: list[list[Way]] = [[] for _ in moves]
    frontier: list[tuple[Way, int, int]] = [((), start, 1 << start)]
    while frontier:
        frontier = [entry for entry in frontier if len(entry[0]) <= LONGEST_WAY_BACK or not found[entry[1]]]
        for way, pose, _ in frontier:
            found[pose].append(way)
        frontier = [
            ((*way, action), following, passed | 1 << following)
            for way, pose, passed in frontier
            for action, following in enumerate(moves[pose])
            if not passed >> following & 1
        ]
    return found


def _poses(start: int, actions: list[int]) -> np.ndarray:
    moves, poses = layout().next_pose.tolist(), [start]
    for action in actions:
        poses.append(moves[poses[-1]][action])
    return np.array(poses)


@dataclass(frozen=True)
class WMazeGuide(Guide):
    taught: tuple[str, ...]
    """The rules, which take turns."""
    cues: int
    """3 with the light, or 1."""

    views = len(layout().pictures)
    well_view = int(layout().view[layout().wells[0]])
    wells = len(ARMS)
    opposites = ((LEFT, RIGHT), (RIGHT, LEFT))

    @property
    def rules(self) -> int:
        return len(set(self.taught))

    @staticmethod
    def tour(rng: np.random.Generator) -> Tour:
        """For each ordered pair of poses, take a shortest way out and a random way back."""
        actions: list[int] = []
        homes = rng.permutation(len(layout().poses)).tolist()
        for home, next_home in zip(homes, homes[1:] + homes[:1], strict=True):
            for away in rng.permutation(len(homes)).tolist():
                back = _ways(away)[home]
                actions += _ways(home)[away][0] + back[rng.integers(len(back))]
            actions += _ways(home)[next_home][0]
        views = layout().view[_poses(homes[0], actions)]
        return Tour(views, np.zeros(len(views)), np.array([*actions, 0]))

    def lessons(self, rng: np.random.Generator, visits: int, accuracy: float) -> Tour:
        wells, rules = layout().wells, [due_arms(rule) for rule in self.taught]
        stage = int(rng.integers(len(rules[0])))
        start = arm = light = rules[0][stage - 1]
        actions: list[int] = []
        lights, rewards = [light], [1.0]
        for visit in range(visits):
            rule = rules[visit // VISITS_PER_RULE % len(rules)]
            due = rule[stage := stage % len(rule)]
            last, arm = arm, due if rng.random() < accuracy else int(rng.integers(len(wells)))
            way = _ways(wells[last])[wells[arm]][0] or (LEFT, RIGHT)  # to visit a well again, turn away and back
            actions += way
            lights += [light] * (len(way) - 1)
            if arm == due:
                stage, light = (stage + 1) % len(rule), arm
            lights.append(light)
            rewards += [0.0] * (len(way) - 1) + [float(arm == due)]
        cues = np.array(lights) * (self.cues > 1)
        return Tour(
            layout().view[_poses(wells[start], actions)] + self.views * cues, np.array(rewards), np.array([*actions, 0])
        )
