"""One run shared among the processes of ``torchrun``. They exchange only small objects, before and after training."""

import atexit
import os
import signal
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist

from torchsr.core.errors import UserError
from torchsr.trainers.train.interrupts import Interrupted

T = TypeVar("T")

LONGEST_WAIT = timedelta(days=30)  # for the slowest rank to finish its chunks


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    """The ranks that share this machine."""

    def join(self) -> None:
        if self.size > 1 and not dist.is_initialized():
            dist.init_process_group("gloo", timeout=LONGEST_WAIT)
            atexit.register(dist.destroy_process_group)

    def each(self, job: Callable[[], T]) -> list[T]:
        """Run a job on every rank, and return all the results on all. One rank's mistake or stop is everyone's."""
        if self.size == 1:
            return [job()]
        try:
            outcome: tuple[Any, str | None, int] = job(), None, 0
        except (UserError, Interrupted) as error:
            outcome = None, str(error), getattr(error, "number", 0)
        outcomes = [outcome] * self.size
        try:
            dist.all_gather_object(outcomes, outcome)
        except RuntimeError:
            message = (
                "Another rank has died. This one's work is saved; add --resume to go on, with any number of ranks."
            )
            raise Interrupted(message, signal.SIGTERM) from None
        for _, message, number in outcomes:  # type: ignore[assignment]
            if message is not None:
                raise Interrupted(message, number) if number else UserError(message)
        return [result for result, _, _ in outcomes]

    def first(self, job: Callable[[], T]) -> T:
        """Run a job on rank 0 alone, while the others wait for its result."""
        return self.each(lambda: [job()] if self.rank == 0 else [])[0][0]


ALONE = Ranks()


def launched() -> Ranks:
    """Return this process's place, from what ``torchrun`` puts in the environment."""
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        return ALONE
    names = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")
    return Ranks(*(int(os.environ.get(name, alone)) for name, alone in zip(names, ALONE, strict=True)))


def refuse_ranks(command: str) -> None:
    if (size := launched().size) > 1:
        raise UserError(f"only train runs under torchrun, and {command} was launched with {size} ranks.")
