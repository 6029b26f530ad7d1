"""Catching a world between a move and the restart that may follow it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torchsr.core.env import Env


@contextmanager
def after_each_move(env: Env, look: Callable[[], None]) -> Iterator[None]:
    """``step`` restarts a finished episode at once, so without this nobody would be seen to arrive at a goal."""
    move = env.move

    def watched(*arguments: Any) -> Any:
        outcome = move(*arguments)
        look()
        return outcome

    vars(env)["move"] = watched
    try:
        yield
    finally:
        del vars(env)["move"]
