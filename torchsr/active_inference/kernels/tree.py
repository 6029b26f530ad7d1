"""The tree of policies, in an order that lets a kernel predict many nodes at once."""

import functools
from typing import NamedTuple

import numpy as np

from torchsr.core.indexing import LANES, padded

Policies = tuple[tuple[int, ...], ...]


class Tree(NamedTuple):
    """Node 0 is the present. Each level is sorted by last action and then by parent, and the policies come last."""

    parents: np.ndarray
    """[node]"""
    moves: np.ndarray
    """[node]: the action that leads from the parent."""
    runs: np.ndarray
    """[run + 1]: where each begins. Its nodes, at most ``LANES``, follow consecutive parents by the same action."""
    leaves: np.ndarray
    """[1]: the first policy's node."""
    openings: np.ndarray
    """[action, policy]: 1 if it begins so. Rows are padded."""
    padding: np.ndarray
    """[policy]: 0, and then −∞ to the end of the padded row."""


@functools.cache
def tree_of(policies: Policies, actions: int) -> Tree:
    beginnings = {policy[:steps] for policy in policies for steps in range(len(policy) + 1)}
    nodes = sorted(beginnings, key=lambda way: (len(way), way[::-1]))
    numbers = {way: node for node, way in enumerate(nodes)}
    parents, moves = [numbers[way[:-1]] for way in nodes], [0, *(way[-1] for way in nodes[1:])]
    runs = [1]
    for node in range(2, len(nodes)):
        first = runs[-1]
        alike = (len(nodes[node]), moves[node]) == (len(nodes[first]), moves[first])
        if not (alike and parents[node] - parents[first] == node - first < LANES):
            runs.append(node)
    leaves, openings = len(nodes) - len(policies), np.zeros((actions, padded(len(policies))), np.float32)
    openings[[way[0] for way in nodes[leaves:]], range(len(policies))] = 1
    indices = (np.array(table, np.uint16) for table in (parents, moves, [*runs, len(nodes)], [leaves]))
    return Tree._make([*indices, openings, np.where(openings.any(0), 0, -np.inf).astype(np.float32)])
