"""Turning Ctrl-C and SIGTERM into a stop between two blocks of steps."""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self


class Interrupted(KeyboardInterrupt):
    """A run stopped on a signal, after saving its work."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.number = number


class Stop:
    """While entered, notes the first signal in ``number``. A later one gives up waiting, at the last checkpoint."""

    PATIENCE = 3.0  # seconds; one stop often arrives twice, sent to the process and to its group

    def __init__(self) -> None:
        self.number = 0
        self._noted = 0.0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._noted = number, time.monotonic()
        elif time.monotonic() - self._noted > self.PATIENCE:
            raise KeyboardInterrupt
