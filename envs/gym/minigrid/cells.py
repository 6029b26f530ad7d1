"""What a cell of a MiniGrid can hold, and the rules of acting and seeing, as tables."""

from typing import Any

import numpy as np

ENCODING = np.array(  # MiniGrid's object, colour and state for each kind of cell
    [
        (0, 0, 0), (1, 0, 0), (2, 5, 0), (8, 1, 0), (9, 0, 0),
        (5, 4, 0), (5, 1, 0), (6, 1, 0),
        (4, 4, 2), (4, 4, 1), (4, 4, 0),
        (1, 0, 0), (1, 0, 0),
    ],
    dtype=np.uint8,
)  # fmt: skip
UNSEEN, EMPTY, WALL, GOAL, LAVA = range(5)
YELLOW_KEY, GREEN_KEY, GREEN_BALL = range(5, 8)
LOCKED, CLOSED, OPEN = range(8, 11)  # the yellow door
RIGHT_END, WRONG_END = range(11, 13)  # a step onto either answers the Memory task; both look empty
KINDS = np.arange(len(ENCODING))
LOOKS = np.where(KINDS < RIGHT_END, KINDS, EMPTY)
CLEAR = ~np.isin(KINDS, (WALL, LOCKED, CLOSED))
"""One can see through it."""

ACTIONS = 7
LEFT, RIGHT, FORWARD, PICK_UP, DROP, TOGGLE, DONE = range(ACTIONS)
HEADINGS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])  # as x and y
EFFECTS = 6
FRONT, HELD, TURN, ADVANCE, PAYS, ENDS = range(EFFECTS)


def effects(can_pick_up: bool) -> np.ndarray:
    """Return [action, cell in front, thing held, effect]. FRONT and HELD are what those two become."""
    table = np.zeros((ACTIONS, len(KINDS), len(KINDS), EFFECTS), dtype=np.int64)
    table[..., FRONT], table[..., HELD] = KINDS[:, None], KINDS
    table[LEFT, ..., TURN], table[RIGHT, ..., TURN] = 3, 1
    table[FORWARD, [EMPTY, GOAL, LAVA, OPEN, RIGHT_END, WRONG_END], :, ADVANCE] = 1
    table[FORWARD, [GOAL, LAVA, RIGHT_END, WRONG_END], :, ENDS] = 1
    table[FORWARD, [GOAL, RIGHT_END], :, PAYS] = 1
    for thing in (YELLOW_KEY, GREEN_KEY, GREEN_BALL) * can_pick_up:
        table[PICK_UP, thing, EMPTY, [FRONT, HELD]] = EMPTY, thing
        table[DROP, EMPTY, thing, [FRONT, HELD]] = thing, EMPTY
    table[TOGGLE, LOCKED, YELLOW_KEY, FRONT] = table[TOGGLE, CLOSED, :, FRONT] = OPEN
    table[TOGGLE, OPEN, :, FRONT] = CLOSED
    return table


def sightlines(size: int, through_walls: bool) -> np.ndarray:
    """Return [reached, clear, 2]: the cells that are seen in a row of the view, and those reached in the next row.

    Each is a set of the row's cells, as bits. Sight spreads from a clear cell to both sides, and on to the three
    cells beyond it.
    """
    row = 2**size - 1
    seen, clear = np.indices((row + 1, row + 1))
    if through_walls:
        return np.full((row + 1, row + 1, 2), row, dtype=np.int16)
    for _ in range(size):
        lit = seen & clear
        beyond = (lit | lit << 1 | lit >> 1) & row
        seen = seen | beyond
    return np.stack([seen, beyond], 2).astype(np.int16)


def offsets(size: int) -> np.ndarray:
    """Return [heading, ahead, across, 2]: where each cell of a view lies from the agent, as x and y."""
    ahead, across = np.arange(size)[:, None, None], np.arange(size)[:, None] - size // 2
    return np.stack([ahead * HEADINGS[heading] + across * HEADINGS[(heading + 1) % 4] for heading in range(4)])


def cells_of(original: Any) -> np.ndarray:
    """Return the [y, x] grid of one of MiniGrid's own environments, with UNSEEN for whatever is unknown here."""
    grid = (original.grid.encode().swapaxes(0, 1)[:, :, None] == ENCODING).all(3).argmax(2)
    for name, kind in (("success_pos", RIGHT_END), ("failure_pos", WRONG_END)):
        if hasattr(original, name):
            grid[getattr(original, name)[::-1]] = kind
    return np.asarray(grid, dtype=np.uint8)
