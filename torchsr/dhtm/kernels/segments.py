"""``Segments`` for one agent. Where torch multiplies by every slot, these visit only the segments of active inputs."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.activations import exp
from torchsr.core.kernels.jit import apart, index, inline, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows, raise_to, team_size
from torchsr.core.kernels.rows import clear, list_above
from torchsr.dhtm.excitation import THRESHOLD
from torchsr.dhtm.hebbian import MOST_PER_CELL, WEAKEST

LONGEST_TAIL = 192  # segments that may grow before the index is made again
DENSE = 4  # the index is not used once a share of 1 / DENSE of its keys are believed
BLOCK = 256
ONE, BELIEVED, LEAST = np.float32(1), np.float32(THRESHOLD), np.float32(WEAKEST)
UNBELIEVED = np.nextafter(BELIEVED, np.float32(0))  # the largest message that is not believed


class Arrays(NamedTuple):
    source: np.ndarray
    efficiency: np.ndarray
    factor: np.ndarray
    cell: np.ndarray
    activity: np.ndarray
    stamp: np.ndarray
    owned: np.ndarray
    used: np.ndarray
    clock: np.ndarray
    used_so_far: np.ndarray
    factor_rate: np.ndarray
    synapse_rate: np.ndarray
    activity_rate: np.ndarray


class Index(NamedTuple):
    """One agent's segments, sorted by action and first input. Newer ones, the tail, are searched one by one.

    No result depends on the order in which segments are visited, and so none on when the index was made.
    """

    order: np.ndarray
    starts: np.ndarray
    """Where each pair's segments begin in ``order``, as [action × cells + cell]."""
    covers: np.ndarray
    """The agent, or -1, and how many of its segments."""
    cells: int
    """The inputs that are not actions."""
    logs: np.ndarray
    believed: np.ndarray
    """Room for a list of cells."""
    block: np.ndarray
    """Room for two numbers about each of ``BLOCK`` segments."""


def new_index(slots: int, cells: int, actions: int) -> Index:
    order, starts, believed = (np.zeros(length, dtype=np.uint32) for length in (slots, actions * cells + 2, cells))
    logs, block = np.zeros(cells + actions, np.float32), np.zeros((2, BLOCK), np.float32)
    return Index(order, starts, np.array([-1, 0]), cells, logs, believed, block)


@apart
def refresh(m: Arrays, k: int, found: Index) -> None:
    """Make the index again, by a counting sort, if it is another agent's or has a long tail."""
    used, source, starts, cells = m.used[k], m.source[k], found.starts, found.cells
    if found.covers[0] == k and used - found.covers[1] <= LONGEST_TAIL:
        return
    last = source.shape[1] - 1
    clear(starts)
    for slot in range(used):
        starts[index((source[slot, last] - cells) * cells + source[slot, 0] + 2)] += 1
    for key in range(2, len(starts)):
        starts[index(key)] += starts[index(key - 1)]
    for slot in range(used):
        key = index((source[slot, last] - cells) * cells + source[slot, 0] + 1)
        found.order[starts[key]] = slot
        starts[key] += 1
    found.covers[0], found.covers[1] = k, used


@inline
def _excite_one(m: Arrays, k: int, slot: int, messages: np.ndarray, logs: np.ndarray, excited: np.ndarray) -> None:
    weighted = independent = np.float32(0)
    for synapse in range(m.source.shape[2]):
        source, efficiency = index(m.source[k, slot, synapse]), m.efficiency[k, slot, synapse]
        if messages[source] < BELIEVED:
            return
        weighted += efficiency * messages[source]
        independent += (ONE - efficiency) * logs[source]
    cell, bound = index(m.cell[k, slot]), weighted / np.float32(m.source.shape[2]) * m.factor[k, slot]
    if team_size() > 1 or bound > excited[cell]:  # in a team, another thread may be writing that
        raise_to(excited, cell, bound * min(exp(independent), ONE))


@routine
def _excite_all(m: Arrays, k: int, found: Index, messages: np.ndarray, excited: np.ndarray) -> None:
    """``_excite_one`` for every segment in turn, with no branch to mispredict, and with the exponentials in vectors."""
    source, efficiency, synapses = m.source[k], m.efficiency[k], m.source.shape[2]
    bounds, powers, logs = found.block[0], found.block[1], found.logs
    for first in range(0, m.used[k], BLOCK):
        count = min(BLOCK, m.used[k] - first)
        for i in parallel(count):
            slot, least = index(first + i), ONE
            weighted = independent = np.float32(0)
            for synapse in range(synapses):
                own, share = index(source[slot, synapse]), efficiency[slot, synapse]
                weighted += share * messages[own]
                independent += (ONE - share) * logs[own]
                least = min(least, messages[own])
            bounds[i], powers[i] = weighted * np.float32(least >= BELIEVED), independent
        factor, cells = m.factor[k, first:], m.cell[k, first:]
        for i in parallel(count):
            bounds[i] = bounds[i] / np.float32(synapses) * factor[i] * min(exp(powers[i]), ONE)
        for i in parallel(count):
            raise_to(excited, index(cells[i]), bounds[i])


@apart
def excite(m: Arrays, k: int, found: Index, messages: np.ndarray, excited: np.ndarray) -> None:
    cells, logs = found.cells, found.logs
    clear(excited)
    last, its_log = ONE, np.float32(0)
    count = list_above(messages[:cells], UNBELIEVED, found.believed)
    for number in parallel(count):
        cell = found.believed[number]
        if messages[cell] != last:  # where nothing was predicted, all cells are alike
            last = messages[cell]
            its_log = np.float32(math.log(last))
        logs[cell] = its_log
    actions, keys = len(messages) - cells, 0
    for action in range(actions):
        if messages[cells + action] >= BELIEVED:
            logs[cells + action] = math.log(messages[cells + action])
            keys += count
    if keys * DENSE > actions * cells:
        _excite_all(m, k, found, messages, excited)
        return
    for action in range(actions):
        for number in parallel_rows(count if messages[cells + action] >= BELIEVED else 0):
            key = index(action * cells + found.believed[number])
            for entry in parallel(found.starts[key], found.starts[key + 1]):
                _excite_one(m, k, found.order[entry], messages, logs, excited)
    for slot in parallel(found.covers[1], m.used[k]):
        _excite_one(m, k, index(slot), messages, logs, excited)


@inline
def _learn_one(m: Arrays, k: int, slot: int, fired: np.ndarray, after: np.ndarray, known: np.ndarray) -> None:
    """Apply every rule to one segment."""
    active = True
    for synapse in range(m.source.shape[2]):
        active &= fired[index(m.source[k, slot, synapse])]
    for synapse in range(m.source.shape[2]):
        if fired[index(m.source[k, slot, synapse])]:
            efficiency = m.efficiency[k, slot, synapse]
            m.efficiency[k, slot, synapse] = max(
                efficiency + m.synapse_rate[k] * (np.float32(active) - efficiency), LEAST
            )
    if active:
        variable = m.cell[k, slot] // (m.owned.shape[1] // len(after))
        own, factor = after[variable] == m.cell[k, slot], m.factor[k, slot]
        raise_to(known, variable, np.float32(own))
        m.factor[k, slot] = max(factor + m.factor_rate[k] * (np.float32(own) - factor), LEAST)
        idle, rate = (m.clock[k] - m.stamp[k, slot]) % 2**31, m.activity_rate[k]
        m.activity[k, slot] = m.activity[k, slot] * np.float32((1 - np.float64(rate)) ** idle) + rate
        m.stamp[k, slot] = m.clock[k] % 2**31


@inline
def _weaken_action(m: Arrays, k: int, order: np.ndarray) -> None:
    """Learn that the action was taken without these segments' cells."""
    efficiency, rate, last = m.efficiency[k], m.synapse_rate[k], index(m.source.shape[2] - 1)
    for entry in parallel(len(order)):
        old = efficiency[order[entry], last]
        efficiency[order[entry], last] = max(old - rate * old, LEAST)


@routine
def learn(
    m: Arrays,
    k: int,
    found: Index,
    fired: np.ndarray,
    before: np.ndarray,
    action: int,
    after: np.ndarray,
    known: np.ndarray,
) -> None:
    """Apply the Hebbian rules, and set ``known`` to 1 for the cells ``after`` that had an active segment."""
    m.clock[k] += 1
    m.used_so_far[k] += m.used[k]
    clear(known)
    cells, starts, order = found.cells, found.starts, found.order
    indexed = m.source.shape[2] == 2  # the index does not know of a second parent
    for each in range((len(fired) - cells) * indexed):
        done = starts[each * cells]
        for cell in before:  # they rise
            begin, end = starts[each * cells + cell], starts[each * cells + cell + 1]
            if each == action:
                _weaken_action(m, k, order[done:begin])
            for entry in range(begin, end):
                _learn_one(m, k, order[entry], fired, after, known)
            done = end
        if each == action:
            _weaken_action(m, k, order[done : starts[(each + 1) * cells]])
    for slot in parallel(found.covers[1] * indexed, m.used[k]):
        _learn_one(m, k, index(slot), fired, after, known)


@inline
def grow(m: Arrays, k: int, cell: int, before: np.ndarray, parents: np.ndarray, action_input: int) -> None:
    slot = m.used[k]
    if slot < m.factor.shape[1] and m.owned[k, cell] < MOST_PER_CELL:
        for synapse in range(len(parents)):
            m.source[k, slot, synapse] = before[parents[synapse]]
        m.source[k, slot, len(parents)], m.cell[k, slot], m.stamp[k, slot] = action_input, cell, m.clock[k] % 2**31
        m.factor[k, slot] = m.activity[k, slot] = 1
        m.owned[k, cell] += 1
        m.used[k] += 1
