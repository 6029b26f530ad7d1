"""A few forced steps beside the Module, the first time that generated code meets a kind of card."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsr.core import disk
from torchsr.core.env import Env
from torchsr.core.schedule import CHOOSE, EXPLORE, REST
from torchsr.trainers.train.backends import cache

TOLERANCE = 1e-3  # of a tensor's largest number; the backends' rounding differs by under a hundredth of this
# The agents that may part from the Module because rounding broke a tie. Ties are rare in learning, but not in choosing.
PARTED_WHEN_FORCED, PARTED_WHEN_FREE = 1 / 16, 1 / 3
ERROR_OF_CHANGE = 0.05

State = dict[str, Tensor]


class Outcome(NamedTuple):
    forced: State
    """All the state, after the forced steps."""
    free: State
    """The world's, after one more step that the agents chose."""


class Mismatch(Exception):
    """Generated code did not do what the Module does."""


def reason(error: Exception) -> str:
    """Return an error as a clause of a notice."""
    line = (str(error).strip().splitlines() or [""])[0].rstrip(".")
    return line if isinstance(error, Mismatch) else f"{type(error).__name__}: {line}"


def pass_name(subject: object, device: torch.device) -> str:
    """Return the file in the cache that says that some code has passed on this kind of card."""
    card = torch.cuda.get_device_name(device), torch.cuda.get_device_capability(device)
    return cache.name_for((subject, card), "passed")


def drive(env: Env, state: State, take: Callable[[int], object], steps: int) -> Outcome:
    """Take forced steps, in which rounding cannot part two runs, and then a free one. This spoils the world.

    ``state`` holds the tensors that the steps change, named as in a checkpoint.
    """
    schedule = env.schedule
    env.scatter_rewards()  # few steps seldom reach a goal, and without rewards most rules would only add zeros
    schedule.learning[:-1] = True
    schedule.limits[..., :2].clamp_(min=steps // 2)  # so that a short protocol does not end the trial
    schedule.limits[..., 2].clamp_(max=steps * 3 // 4)  # so that episodes end
    copies = []
    for mode, count, prefix in ((EXPLORE, steps - 1, ""), (CHOOSE, 1, "env.")):
        schedule.modes.masked_fill_(schedule.modes < REST, mode)
        take(count)
        copies.append({name: own.to("cpu", copy=True) for name, own in state.items() if name.startswith(prefix)})
    return Outcome(*copies)


def compare(found: Outcome, expected: Outcome) -> None:
    """Raise ``Mismatch`` unless two populations are alike. Every tensor's first axis is the agent."""
    for state, wanted, share in zip(found, expected, (PARTED_WHEN_FORCED, PARTED_WHEN_FREE), strict=True):
        parted = {name: _parted(state[name], own) for name, own in wanted.items() if own.numel()}
        anywhere = torch.stack(list(parted.values())).any(0)
        agents, worst = len(anywhere), max(parted, key=lambda name: int(parted[name].sum()))
        allowed = max(share * agents, min(agents - 1, 1))  # one may always part, unless it is the only one
        if anywhere.sum() > allowed or parted["env.schedule.time"].any():
            raise Mismatch(f"{worst} differs from the Module's for {int(parted[worst].sum())} of {agents} agents")


def compare_changes(found: State, expected: State, before: State) -> None:
    """Raise ``Mismatch`` unless two batches of learning changed each tensor alike.

    Single numbers may differ: pruning has ties, and Adam takes a whole step along a gradient that is only rounding.
    """
    for name, wanted in expected.items():
        error, change = ((other.cpu().float() - wanted.float()).norm() for other in (found[name], before[name]))
        if not error <= ERROR_OF_CHANGE * change:
            raise Mismatch(f"{name} differs from the Module's after a batch of learning")


def _parted(found: Tensor, expected: Tensor) -> Tensor:
    if not expected.is_floating_point():
        return (found != expected).reshape(len(expected), -1).any(1)
    alike = []
    for some, wanted in zip(*(tensor.reshape(len(tensor), -1).split(64) for tensor in (found, expected)), strict=True):
        room = TOLERANCE * wanted.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).clamp(min=TOLERANCE)
        alike.append((((some - wanted).abs() <= room) | (some == wanted) | (some.isnan() & wanted.isnan())).all(1))
    return ~torch.cat(alike)


class InPlace:
    """Tries code that is bound to a run's own tensors, and puts back what they held."""

    def __init__(
        self, module: nn.Module, env: Env, state: State, reference: Callable[[int], object], steps: int
    ) -> None:
        self.env, self.state, self.reference, self.steps = env, state, reference, steps
        self.saved = [(tensor, tensor.to("cpu", copy=True)) for tensor in (*module.parameters(), *module.buffers())]
        self.expected: Outcome | None = None

    def restore(self) -> None:
        for tensor, saved in self.saved:
            tensor.copy_(saved)

    def check(self, subject: object, take: Callable[[int], object]) -> None:
        """Raise unless ``take`` steps as the reference does. A pass is remembered."""
        name = pass_name(subject, self.env.schedule.time.device)
        if disk.read(name) is not None:
            return
        self.expected = self.expected or self._run(self.reference)
        compare(self._run(take), self.expected)
        disk.write(name, b"")

    def _run(self, take: Callable[[int], object]) -> Outcome:
        self.restore()
        return drive(self.env, self.state, take, self.steps)
