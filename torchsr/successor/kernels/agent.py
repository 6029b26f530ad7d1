"""``SuccessorAgent`` for one agent, over any memory and head that have a kernel.

LLVM optimises a routine again within each routine that calls it. So what only passes the whole agent on is copied into
the loop, which halves the time to compile.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline_early
from torchsr.core.kernels.parts import Part, kernel_of, module_of
from torchsr.core.kernels.random import Stream, choose, pair
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.memory import ColumnMemory
from torchsr.successor.agent import SuccessorAgent
from torchsr.successor.kernels import encoder, planner, scores
from torchsr.successor.kernels.planner import ACTIONS, PRESENT, TARGET

YES: Any = np.True_  # numba would compile a routine anew for a literal
NO: Any = np.False_
NO_ACTION: Any = np.int64(-1)


class Arrays(NamedTuple):
    camera: encoder.Camera
    pooler: encoder.Pooler
    """Both are None in a world of numbered states."""
    memory: Part
    planner: planner.Arrays
    head: Part
    scores: scores.Arrays
    stream: Stream
    symbols: np.ndarray
    q: np.ndarray
    target: np.ndarray
    takes_parts: bool


class Scratch(NamedTuple):
    encoder: encoder.Scratch
    memory: Any
    planner: planner.Scratch
    head: Any


def new_scratch(agent: SuccessorAgent, sizes: Sizes) -> Scratch:
    memory, head, symbols = agent.memory, agent.head, agent.target.shape[1]
    rows, depth = (
        planner.row_count(memory.spaces),
        memory.features // symbols if isinstance(memory, ColumnMemory) else 1,
    )
    return Scratch(
        encoder.new_scratch(agent.scores.visits.shape[1], symbols),
        kernel_of(memory).new_scratch(memory, rows),
        planner.new_scratch(memory.spaces, kernel_of(memory).state_size(memory)),
        kernel_of(head).new_scratch(head, depth, rows),
    )


@inline_early
def _outcome(move: Move) -> int:
    return int(move.reward > 0) + 2 * int(move.reward < 0) + 3 * int(move.terminated)


@inline_early
def _take_in(m: Arrays, k: int, state: int, frame: Any, action: int, outcome: int, online: bool, room: Scratch) -> None:
    m.symbols[k, m.symbols.shape[1] - 1] = outcome if m.takes_parts else state
    encoder.copy_parts(frame, m.takes_parts, m.symbols[k])
    encoder.encode(m.camera, m.pooler, k, room.encoder, frame, action < 0, online, m.symbols[k])
    module_of(m.memory).observe(m.memory, k, room.memory, m.symbols[k], action, m.scores.expected[k])
    if online:
        module_of(m.memory).learn(m.memory, k, room.memory)


@inline_early
def sense(m: Arrays, k: int, seen: Seen, first: bool, online: bool, room: Scratch) -> None:
    own, target, rewards, symbols = room.planner, m.target[k], m.planner.rewards[k], m.symbols[k]
    states, variables, columns = own.branches.states, np.float32(len(symbols)), m.scores.expected.shape[2]
    if first:
        _take_in(m, k, seen.state, seen.frame, NO_ACTION, 0, online, room)
        m.scores.age[k] = 0
        m.scores.episodes[k] += 1
    choosing = seen.available & (seen.available - 1) != 0
    rows = own.rows[: ACTIONS + m.planner.actions * choosing]
    module_of(m.memory).present(m.memory, k, room.memory, states[PRESENT])
    module_of(m.head).begin(m.head, k, room.head)
    planner.roll_out(m.planner, m.memory, m.head, k, room, len(rows) - TARGET)
    module_of(m.head).judge(m.head, k, room.head, states, rows, rewards, own.worths, own.features)
    by_memory = planner.sum_up(m.planner, k, own, choosing, m.q[k], target)
    for variable in range(len(symbols)):
        by_memory += rewards[index(variable * columns + symbols[variable])] / variables
    places = room.encoder.listed[: encoder.list_places(m.camera, k, room.encoder, seen.state)]
    scores.note_plan(m.scores, k, target, (own.worths[PRESENT] / variables, by_memory), places)
    for variable in range(len(symbols)):
        target[index(variable * columns + symbols[variable])] += 1
    if online:
        module_of(m.head).learn(m.head, k, room.head, states[PRESENT], own.features[PRESENT], target)


@inline_early
def preferences(m: Arrays, k: int, seen: Seen, sizes: Sizes, room: Scratch, chances: np.ndarray) -> None:
    planner.policy(m.planner, k, m.q[k], seen.available, chances)


@inline_early
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, room: Scratch) -> int:
    chances = room.planner.branches.actions[PRESENT]
    preferences(m, k, seen, sizes, room, chances)
    return choose(chances, sizes.actions, pair(m.stream, k, seen.time)[1])


@inline_early
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, room: Scratch) -> None:
    _take_in(m, k, move.next_state, move.next_frame, move.action, _outcome(move), YES, room)
    scores.note_observation(m.scores, k, m.symbols[k])
    own, states = room.planner, room.planner.branches.states
    planner.learn(m.planner, k, m.symbols[k], move.reward, move.terminated, own.generated[PRESENT])
    if move.terminated:  # nothing follows the end
        module_of(m.memory).present(m.memory, k, room.memory, states[PRESENT])
        module_of(m.head).judge(
            m.head, k, room.head, states, own.rows[:TARGET], m.planner.rewards[k], own.worths, own.features
        )
        module_of(m.head).learn(m.head, k, room.head, states[PRESENT], own.features[PRESENT], own.generated[PRESENT])


@inline_early
def watch(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, room: Scratch) -> None:
    _take_in(m, k, move.next_state, move.next_frame, move.action, _outcome(move), NO, room)
    scores.note_observation(m.scores, k, m.symbols[k])
