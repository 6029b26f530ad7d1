"""``MiniGridWorld`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.random import Stream, pair
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.random import PRECISION
from torchsr.envs.gym.minigrid.cells import ACTIONS, ADVANCE, EMPTY, ENDS, FRONT, HELD, PAYS, TURN, UNSEEN
from torchsr.envs.gym.minigrid.layouts import ANY_HEADING
from torchsr.envs.gym.minigrid.numbering import HASH_FROM, PROBES
from torchsr.envs.gym.minigrid.world import DRAWS


class Numbers(NamedTuple):
    known: np.ndarray
    slots: np.ndarray
    given: np.ndarray
    overflow: np.ndarray
    mask: int


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    stream: Stream
    numbers: Numbers
    grids: np.ndarray
    last_tickets: np.ndarray
    starts: np.ndarray
    start_count: np.ndarray
    effects: np.ndarray
    strides: np.ndarray
    offsets: np.ndarray
    sightlines: np.ndarray
    looks: np.ndarray
    clear: np.ndarray
    weights: np.ndarray
    grid: np.ndarray
    place: np.ndarray
    heading: np.ndarray
    held: np.ndarray
    state: np.ndarray
    parts: np.ndarray
    size: int
    max_steps: int
    whole_state: bool
    item: int
    first_heading: int


@inline
def _view_fingerprint(world: Arrays, k: int) -> int:
    """Write the view's parts too, if they are wanted."""
    grid, offsets, size, width = (
        world.grid[k],
        world.offsets[index(world.heading[k])],
        world.size,
        world.offsets.shape[1],
    )
    y, x = divmod(index(world.place[k]), size)
    middle = width // 2
    total = world.weights[1 + middle] * (world.held[k] - world.looks[grid[index(world.place[k])]])
    reached, parts = 1 << middle, world.parts[k]
    for part in parallel(len(parts)):
        parts[part] = UNSEEN
    for ahead in range(width):
        clear = kinds = 0  # a bit and four bits for each cell of the row
        for across in range(width):
            column, row = x + offsets[ahead, across, 0], y + offsets[ahead, across, 1]
            kind = grid[index(min(max(row, 0), size - 1) * size + min(max(column, 0), size - 1))]
            clear |= world.clear[kind] << across
            kinds |= world.looks[kind] << 4 * across
        sight = world.sightlines[index(reached), index(clear)]
        for across in range(width):
            part, shown = index(ahead * width + across), (kinds >> 4 * across & 15) * (sight[0] >> across & 1)
            total += world.weights[index(1 + part)] * shown
            if len(parts):
                parts[part] = shown
        reached = int(sight[1])
        if not reached:
            break
    if len(parts):
        parts[middle], parts[len(parts) - 1] = world.held[k], world.heading[k]
    return int(total)


@inline
def _state_fingerprint(world: Arrays, k: int) -> int:
    total = world.place[k] * world.weights[1] + world.held[k] * world.weights[2]
    for cell in range(world.grid.shape[1]):
        total += world.looks[world.grid[k, cell]] * world.weights[3 + cell]
    return int(total)


@inline
def _number_of(table: Numbers, k: int, fingerprint: int) -> int:
    home, numbers = fingerprint >> HASH_FROM, table.known.shape[1]
    for probe in range(PROBES):
        slot = index((home + probe) & table.mask)
        number = int(table.slots[k, slot])
        if number >= 0 and table.known[k, index(number)] == fingerprint:
            return number
        if number < 0:
            number = table.given[k]
            if number == numbers:
                break
            table.slots[k, slot], table.known[k, index(number)] = number, fingerprint
            table.given[k] += 1
            return number
    table.overflow[k] += 1
    return int(home % numbers)


@routine
def _number(world: Arrays, k: int) -> None:
    parts = _state_fingerprint(world, k) if world.whole_state else _view_fingerprint(world, k)
    world.state[k] = _number_of(world.numbers, k, world.heading[k] * world.weights[0] + parts)


@inline
def look(world: Arrays, k: int, phase: int, time: int) -> Seen:
    return Seen(index(world.state[k]), time, (1 << ACTIONS) - 1, world.place[:0], world.parts[k], 0)


@inline
def move(world: Arrays, k: int, phase: int, action: int, time: int, sizes: Sizes) -> tuple[int, np.float32, bool]:
    ahead = index(world.place[k] + world.strides[index(world.heading[k])])
    effect = world.effects[action, world.grid[k, ahead], index(world.held[k])]
    world.grid[k, ahead], world.held[k] = effect[FRONT], effect[HELD]
    world.heading[k] = (world.heading[k] + effect[TURN]) & 3
    if effect[ADVANCE]:
        world.place[k] = ahead
    _number(world, k)
    age = world.schedule.episode_steps[k] + time - world.schedule.time[k] + 1  # both count up to the stretch's start
    return phase, np.float32(effect[PAYS] * (1 - 0.9 * (age / world.max_steps))), effect[ENDS] > 0


@inline
def restart(world: Arrays, k: int) -> None:
    counter = DRAWS * world.schedule.time[k]
    (coarse, fine), (where, facing) = pair(world.stream, k, counter), pair(world.stream, k, counter + 1)
    ticket = (int(coarse * np.float32(1 << PRECISION)) << PRECISION) + int(fine * np.float32(1 << PRECISION))
    layout, last = 0, len(world.last_tickets) - 1
    while layout < last:
        middle = (layout + last) >> 1
        layout, last = (middle + 1, last) if world.last_tickets[middle] < ticket else (layout, middle)
    count = world.start_count[layout]
    start = int(where * np.float32(count))
    for cell in parallel(world.grid.shape[1]):
        world.grid[k, cell] = world.grids[layout, cell]
    if world.item != EMPTY:
        other = (start + 1 + int(pair(world.stream, k, counter + 2)[0] * np.float32(count - 1))) % count
        world.grid[k, world.starts[layout, other]] = world.item
    world.heading[k] = int(facing * np.float32(4)) if world.first_heading == ANY_HEADING else world.first_heading
    world.place[k], world.held[k] = world.starts[layout, start], EMPTY
    _number(world, k)
