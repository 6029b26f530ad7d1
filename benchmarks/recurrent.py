"""A population of recurrent memories, beside the same networks one at a time."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from torchsr.benchmarks.harness import Figure, Machine, Timing, one_core
from torchsr.core.population import Population
from torchsr.core.spaces import Spaces
from torchsr.core.threads import torch_threads
from torchsr.recurrent.base import RecurrentMemory, symexp
from torchsr.recurrent.lstm import LSTM
from torchsr.recurrent.rwkv import NO_PAST, RWKV, wkv

AGENTS, WINDOW, WINDOWS = 64, 20, 3
VARIABLES, SYMBOLS, ACTIONS, UNITS = 5, 50, 3, 320
WIDTH = VARIABLES * SYMBOLS
State = tuple[Tensor, ...]


class PlainLSTM(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.cell = nn.Linear(WIDTH, 150, bias=False), nn.LSTMCell(150, UNITS, bias=False)
        self.state: State = (torch.zeros(1, UNITS),) * 2

    def forward(self, inputs: Tensor) -> Tensor:
        output, cell = self.cell(self.embed(inputs), self.state)
        self.state = symexp(output), cell
        return self.state[0]


class PlainRWKV(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(WIDTH, UNITS, bias=False)
        self.layers = nn.ModuleList(nn.Linear(UNITS, UNITS, bias=False) for _ in range(7))
        self.norms = nn.ModuleList(nn.LayerNorm(UNITS) for _ in range(3))
        self.mixes, self.timing = nn.Parameter(torch.rand(5, UNITS)), nn.Parameter(torch.zeros(2, UNITS))
        self.state: State = (*(torch.zeros(1, UNITS),) * 4, torch.full((1, UNITS), NO_PAST))

    def forward(self, inputs: Tensor) -> Tensor:
        x, (last_time, last_channel, *sums) = self.norms[0](self.embed(inputs)), self.state
        for_time = self.norms[1](x)
        key, value, gate = (self.layers[i](last_time.lerp(for_time, self.mixes[i])) for i in range(3))
        mean, after = wkv(key, value, (sums[0], sums[1], sums[2]), *self.timing)
        x = x + self.layers[5](gate.sigmoid() * mean)
        for_channel = self.norms[2](x)
        key, gate = (self.layers[i](last_channel.lerp(for_channel, self.mixes[i])) for i in (3, 4))
        self.state = for_time, for_channel, *after
        result: Tensor = x + gate.sigmoid() * self.layers[6](key.relu().square())
        return result


def _loop(kind: type[PlainLSTM | PlainRWKV], symbols: Tensor, actions: Tensor) -> Callable[[], Timing]:
    """Each agent takes a whole window in turn, so that its weights stay in the cache."""
    agents = [(kind(), nn.Linear(UNITS, WIDTH, bias=False)) for _ in range(AGENTS)]
    optimisers = [torch.optim.AdamW([*cell.parameters(), *readout.parameters()], 6e-4) for cell, readout in agents]
    taken = nn.functional.pad(torch.eye(ACTIONS).tile(WIDTH // ACTIONS), (0, WIDTH % ACTIONS))[actions]
    seen = nn.functional.one_hot(symbols, SYMBOLS).flatten(2).float()

    def run() -> Timing:
        began = time.perf_counter()
        for window in torch.arange(WINDOWS * WINDOW).split(WINDOW):
            for k, ((cell, readout), optimiser) in enumerate(zip(agents, optimisers, strict=True)):
                losses = []
                for t in window.tolist():
                    belief = cell(taken[k, t, None]).view(4, -1).softmax(0).view(1, -1)
                    logits = symexp(readout(belief)).view(VARIABLES, SYMBOLS)
                    losses.append(nn.functional.cross_entropy(logits, symbols[k, t]))
                    cell(seen[k, t, None])
                optimiser.zero_grad()
                torch.stack(losses).mean().backward()
                optimiser.step()
                cell.state = tuple(part.detach() for part in cell.state)
        return Timing(actions.numel() / (time.perf_counter() - began), 0)

    return run


@torch.no_grad()
def _population(memory: RecurrentMemory, symbols: Tensor, actions: Tensor) -> Timing:
    everyone, began = torch.ones(AGENTS, dtype=torch.bool), time.perf_counter()
    for t in range(WINDOWS * WINDOW):
        memory.observe(symbols[:, t], actions[:, t], ~everyone, everyone)
        memory.learn(everyone)
        if (t + 1) % WINDOW == 0:
            memory.consolidate(everyone)
    return Timing(actions.numel() / (time.perf_counter() - began), 0)


def recurrent(machine: Machine) -> Iterator[Figure]:
    """64 LSTM and RWKV memories observe and learn on one core, beside a loop over torch's own layers."""
    generator, steps = torch.Generator().manual_seed(0), (AGENTS, WINDOWS * WINDOW)
    stream = (
        torch.randint(SYMBOLS, (*steps, VARIABLES), generator=generator),
        torch.randint(ACTIONS, steps, generator=generator),
    )
    rivals: list[tuple[type[RecurrentMemory], type[PlainLSTM | PlainRWKV]]] = [(LSTM, PlainLSTM), (RWKV, PlainRWKV)]
    for kind, plain in rivals:
        memory = kind(kind.Settings(), Spaces(ACTIONS, SYMBOLS, variables=VARIABLES), Population(AGENTS))
        with one_core(), torch_threads(1):
            timings = machine.best_of_rounds(
                {"loop": _loop(plain, *stream), "population": partial(_population, memory, *stream)}
            )
        for name, timing in timings.items():
            yield Figure(f"{kind.__name__}: {name}", timing.rate, "agent-steps/s")
        ratio = timings["population"].rate / timings["loop"].rate
        yield Figure(f"{kind.__name__}: population / loop", ratio, "×", at_least=2 if kind is LSTM else None)
