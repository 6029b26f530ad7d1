"""Work on thousands of samples per agent, a few agents at a time."""

from collections.abc import Callable

from jaxtyping import Bool, Int
from torch import Tensor

from torchsr.core.population import M, subset
from torchsr.core.threads import spread

GPU_GROUP = 32  # a sleep needs about 60 MB an agent


def in_groups(module: M, chosen: Bool[Tensor, " agent"], job: Callable[[M, Int[Tensor, " member"]], None]) -> None:
    """Give the job a copy of each group of the chosen agents, with their places, and keep what it makes of them.

    On a CPU each thread takes one agent at a time: its products are large enough alone, and stay in the cache.
    """
    on_cpu, state = chosen.device.type == "cpu", module.state_dict()
    groups = [group for group in chosen.nonzero()[:, 0].split(1 if on_cpu else GPU_GROUP) if len(group)]

    def run(number: int) -> None:
        members = subset(module, groups[number])
        job(members, groups[number])
        for name, tensor in members.state_dict().items():
            state[name][groups[number]] = tensor

    if on_cpu:
        spread(run, len(groups))
    else:
        for number in range(len(groups)):
            run(number)
