"""When the work of an agent's ``Periodic`` parts is due, and for whom."""

from collections.abc import Iterator, Sequence

from jaxtyping import Bool
from torch import Tensor

from torchsr.core.roles import Periodic
from torchsr.core.schedule import Schedule


def work_due(
    parts: Sequence[Periodic], schedule: Schedule, now: int
) -> Iterator[tuple[Periodic, Bool[Tensor, " agent"]]]:
    """Yield each part that has work after so many steps, and the agents that do it.

    All agents do it at each multiple of its period. An agent also does it just before a test phase, so that it is
    tested on all that it has met, and learns nothing during the test.
    """
    if not parts:
        return
    alive = schedule.time == now  # the clock of an agent stops at its protocol's end
    tested = alive & schedule.begins_a_test() if schedule.has_tests else None
    for part in parts:
        if now % part.period == 0:
            yield part, alive
        elif tested is not None and tested.any():
            yield part, tested


def steps_until_work(parts: Sequence[Periodic], schedule: Schedule, now: int) -> int | None:
    """Return how many steps can be taken before any work may be due; None if there are no parts."""
    steps = [part.period - now % part.period for part in parts]
    if parts and schedule.has_tests:
        steps.append(schedule.fewest_steps_to_a_test())
    return min(steps, default=None)


def do_work_due(parts: Sequence[Periodic], schedule: Schedule, now: int) -> None:
    for part, agents in work_due(parts, schedule, now):
        part.consolidate(agents)
