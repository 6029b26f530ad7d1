"""A few forced steps beside the Module, the first time that generated code meets a kind of card."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchsr.core.env import Env
from torchsr.core.schedule import CHOOSE, EXPLORE, REST
from torchsr.envs.tabled import TabledEnv
from torchsr.trainers.backends import cache

TOLERANCE = 1e-3  # of a tensor's largest number; the backends' rounding differs by about a hundredth of this
PARTED = 8  # rounding may break a tie differently for one agent in so many. Faulty code spares few

State = dict[str, Tensor]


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


def drive(env: Env, take: Callable[[int], object], steps: int) -> None:
    """Take forced steps, in which rounding cannot part two runs, and then a free one. This spoils the world."""
    schedule = env.schedule
    if isinstance(env, TabledEnv):  # few steps seldom reach a goal, and without rewards most rules would only add zeros
        env.reward.add_(torch.rand(env.reward.shape, generator=torch.Generator().manual_seed(0)).to(env.reward.device))
    schedule.learning[:-1] = True
    schedule.limits[..., 2].clamp_(max=steps * 3 // 4)  # so that episodes end
    for mode, count in ((EXPLORE, steps - 1), (CHOOSE, 1)):
        schedule.modes.masked_fill_(schedule.modes < REST, mode)
        take(count)


def compare(found: State, expected: State) -> None:
    """Raise ``Mismatch`` unless two populations are alike. Every tensor's first axis is the agent."""
    parted = {name: _parted(found[name].cpu(), own.cpu()) for name, own in expected.items() if own.numel()}
    everywhere = torch.stack(list(parted.values())).any(0)
    clocks = any(agents.any() for name, agents in parted.items() if name.endswith("schedule.time"))
    if clocks or everywhere.sum() > len(everywhere) // PARTED:
        worst = max(parted, key=lambda name: int(parted[name].sum()))
        raise Mismatch(f"{worst} differs from the Module's for {int(parted[worst].sum())} of {len(everywhere)} agents")


def _parted(found: Tensor, expected: Tensor) -> Tensor:
    if not expected.is_floating_point():
        return (found != expected).view(len(expected), -1).any(1)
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
        self.expected: State = {}

    def restore(self) -> None:
        for tensor, saved in self.saved:
            tensor.copy_(saved)

    def check(self, subject: object, take: Callable[[int], object]) -> None:
        """Raise unless ``take`` steps as the reference does. A pass is remembered."""
        name = pass_name(subject, self.env.schedule.time.device)
        if cache.read(name) is not None:
            return
        if not self.expected:
            self._run(self.reference)
            self.expected = {name: tensor.to("cpu", copy=True) for name, tensor in self.state.items()}
        self._run(take)
        compare(self.state, self.expected)
        cache.write(name, b"")

    def _run(self, take: Callable[[int], object]) -> None:
        self.restore()
        drive(self.env, take, self.steps)
