"""What the kernel works on: the Module's buffers, and one thread's room."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsr.active_inference.kernels.tables import Tables
from torchsr.core.indexing import LANES, padded
from torchsr.core.kernels.random import Stream
from torchsr.core.kernels.sizes import Sizes


class Space(NamedTuple):
    initial: np.ndarray
    prior: np.ndarray
    precision: np.ndarray


class Task(NamedTuple):
    likelihood: np.ndarray
    transitions: np.ndarray
    preferences: np.ndarray
    initial: np.ndarray
    prior: np.ndarray
    precision: np.ndarray


class Arrays(NamedTuple):
    space: Space
    task: Task
    kernel_tables: Tables
    action_stream: Stream
    goal_stream: Stream
    goal_preferences: np.ndarray
    well_at: np.ndarray
    log_habit: np.ndarray
    blind_prior: np.ndarray
    sharpness: np.ndarray
    threshold: np.ndarray
    disrupt: np.ndarray
    cut_bottom_up: np.ndarray
    ablate_information: np.ndarray
    goal: np.ndarray
    rewarded: np.ndarray
    task_belief: np.ndarray
    planned: np.ndarray
    term_sums: np.ndarray
    views: int
    cues: int


class Belief(NamedTuple):
    """Level 1's, which ``act`` leaves for ``learn``."""

    chances: np.ndarray
    """[state]"""
    floor: np.ndarray
    """[1]: the part of that which every real state has."""
    clones: np.ndarray
    """[clone]: the states that have more."""
    weights: np.ndarray
    """[clone]: how much more."""
    summary: np.ndarray
    """[2]: the number of those, and the likeliest state."""


class Scratch(NamedTuple):
    """Rows are padded. Those of nodes have one more vector, since a run of the tree is written whole."""

    belief: Belief
    terms: np.ndarray
    """[2, node]: the utility and information of the step to each."""
    sums: np.ndarray
    """[2, node]: of all the steps to each."""
    states: np.ndarray
    """[state, node]: the predictions of a map that is not deterministic."""
    arrived: np.ndarray
    """[state, node]: those of one run."""
    posterior: np.ndarray
    """[policy]"""
    first_actions: np.ndarray
    """[action]"""
    following: np.ndarray
    """[well × task state]"""
    task_terms: np.ndarray
    """[3, well]: utility, information, and the chance of one symbol."""
    task_posterior: np.ndarray
    """[well]"""


def _rows(*shape: int) -> np.ndarray:
    """Return padded rows of zeros, each of which begins a cache line."""
    shape = (*shape[:-1], padded(shape[-1]))
    room = np.zeros(math.prod(shape) + LANES, np.float32)
    return room[-room.ctypes.data // room.itemsize % LANES :][: math.prod(shape)].reshape(shape)


def new_scratch(agent: Any, sizes: Sizes) -> Scratch:
    states, task_states = agent.space.prior.shape[1], agent.task.prior.shape[1]
    wells, nodes = agent.wells, 1 + sum(agent.policies.sizes) + LANES
    return Scratch(
        Belief(_rows(states), _rows(1), np.zeros(states, np.uint16), _rows(states), np.zeros(2, np.uint16)),
        _rows(2, nodes),
        _rows(2, nodes),
        _rows(states, nodes),
        _rows(states, LANES),
        _rows(agent.policies.sizes[-1]),
        _rows(sizes.actions),
        _rows(wells * task_states),
        _rows(3, wells),
        _rows(wells),
    )
