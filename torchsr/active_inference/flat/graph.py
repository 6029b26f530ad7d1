"""The flat agent's generative model and plan, and how they are kept up to date."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.active_inference.flat import tables
from torchsr.active_inference.flat.settings import FlatSettings
from torchsr.active_inference.flat.structure import better_clones
from torchsr.active_inference.flat.tables import History, Tables
from torchsr.core.graph import Edges, Graph
from torchsr.core.networks import Tape, Tensors
from torchsr.core.population import Population
from torchsr.core.roles import Periodic
from torchsr.core.spaces import Spaces
from torchsr.core.threads import spread

HINDSIGHT = 100  # the latest rows, whose clones each update judges again
FEWEST_ROWS, GROWTH = 50, 0.1  # new rows, and their share of the history, before the clones are searched for again
SWEEPS, SWEEPS_AFTER_SEARCH = 20, 200
DROPPED = 8  # a full history loses one part in so many


class CloneGraph(Periodic):
    """A sparse clone graph, counted from the agent's history, with each move's expected free energy.

    State o is the first clone of observation o. The other clones follow, and the last state is the episode's end,
    which also pads the tables.
    """

    state_of: Int[Tensor, "agent symbol clone"]
    symbol_of: Int[Tensor, "agent state"]
    successors: Int[Tensor, "agent state action outcome"]
    chances: Float[Tensor, "agent state action outcome"]
    outcomes: Int[Tensor, "agent state action"]  # how many are known
    tries: Float[Tensor, "agent state action"]  # these fade with age, as do starts and visits
    rewards: Float[Tensor, "agent state action"]
    starts: Float[Tensor, "agent state"]
    visits: Float[Tensor, "agent state"]
    offered: Int[Tensor, "agent state"]
    values: Float[Tensor, "agent state 2"]  # of the best plan for utility alone, and of the best for both terms
    utility: Float[Tensor, "agent state action"]
    prospect: Float[Tensor, "agent state action"]  # what information adds to that, from the next step on
    belief: Float[Tensor, "agent clone"]
    recording: Bool[Tensor, " agent"]  # the belief is that of the last row
    length: Int[Tensor, " agent"]  # of the history
    unsearched: Int[Tensor, " agent"]  # its rows since the last search
    searches: Int[Tensor, " agent"]
    states_met: Int[Tensor, " agent"]
    gamma: Float[Tensor, " agent"]
    reward_preference: Float[Tensor, " agent"]
    curiosity: Float[Tensor, " agent"]
    retention: Float[Tensor, " agent"]
    staleness: Float[Tensor, " agent"]

    def __init__(self, settings: FlatSettings, spaces: Spaces, population: Population) -> None:
        super().__init__()
        assert settings.clones and settings.outcomes, "resolve the settings first"
        agents, symbols, self.period = population.size, spaces.states, settings.period
        self.spare = min(settings.spare_states, symbols * (settings.clones - 1))
        self.end, self.stream = symbols + self.spare, population.stream("clones")
        states, moves = (agents, self.end + 1), (agents, self.end + 1, spaces.actions)
        edges = (*moves, min(settings.outcomes, self.end + 1))
        shapes: dict[torch.dtype, dict[str, tuple[int, ...]]] = {
            torch.float32: {"chances": edges, "values": (*states, 2), "belief": (agents, settings.clones)}
            | dict.fromkeys(("tries", "rewards", "utility", "prospect"), moves)
            | dict.fromkeys(("starts", "visits"), states),
            torch.int32: {"successors": edges, "outcomes": moves},
            torch.int64: {"offered": states}
            | dict.fromkeys(("length", "unsearched", "searches", "states_met"), (agents,)),
            torch.bool: {"recording": (agents,)},
        }
        for dtype, named in shapes.items():
            for name, shape in named.items():
                self.register_buffer(name, torch.zeros(shape, dtype=dtype))
        first = torch.where(torch.arange(settings.clones) == 0, torch.arange(symbols)[:, None], self.end)
        self.register_buffer("state_of", first.repeat(agents, 1, 1))
        self.register_buffer("symbol_of", torch.arange(self.end + 1).clamp(max=symbols).repeat(agents, 1))
        for name in ("gamma", "reward_preference", "curiosity", "retention", "staleness"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        kinds = torch.int32, torch.int16, torch.int8, torch.float32, torch.bool, torch.int64
        row = {name: torch.zeros((), dtype=kind) for name, kind in zip(History._fields, kinds, strict=True)}
        self.tape = Tape(agents, 2 * self.period, **row)  # a step can bring an episode's start too
        self.room = settings.history + self.tape.rows
        self.history = Tensors({name: example.new_zeros(agents, self.room) for name, example in row.items()})

    def graph(self, agent: int = 0) -> Graph:
        """Return an agent's graph among the states that it has visited, with the chances of its moves as counts."""
        chances, met = self.chances[agent].cpu(), self.offered[agent].cpu().nonzero()[:, 0]
        source, action, slot = chances.nonzero().T
        target = self.successors[agent].cpu()[source, action, slot].long()
        edges = Edges(action, source, target, chances[source, action, slot]).among(
            torch.cat([met, met.new_tensor([self.end])])
        )
        return Graph(met, self.symbol_of[agent].cpu()[met], edges.counts(chances.shape[1], len(met) + 1)[:, :-1, :-1])

    def host_work(self, device: torch.device, threads: int) -> list[str]:
        return [f"learning and planning in {len(self.length):,} clone graphs, once in {self.period:,} steps"]

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        on_host = {name: buffer.cpu() for name, buffer in self.named_buffers()}
        arrays = {name: buffer.numpy() for name, buffer in on_host.items()}
        learners = np.flatnonzero(arrays["tape.length"] * alive.cpu().numpy())
        spread(lambda n: self._update({name: array[learners[n], ...] for name, array in arrays.items()}), len(learners))
        if not alive.is_cpu:
            for name, buffer in self.named_buffers():
                buffer.copy_(on_host[name])
        self.tape.empty(alive)

    def _update(self, own: dict[str, np.ndarray]) -> None:
        """Do one agent's periodic work, in views of its buffers."""
        rows, model = self._extended(own), Tables(*(own[name] for name in Tables._fields))
        length, clones, sweeps = len(rows.symbol), len(own["belief"]), SWEEPS
        if self.spare and own["unsearched"] >= max(FEWEST_ROWS, GROWTH * length):
            rng = np.random.default_rng([int(own["stream.key"]) % 2**64, int(own["searches"])])
            self._adopt(own, rows, better_clones(rows, model.tries.shape[1], clones, self.spare, rng))
            sweeps = SWEEPS_AFTER_SEARCH
        settled = length - (min(int(own["unsearched"]), HINDSIGHT, length) if self.spare else 0)
        fading = float(own["retention"]), float(own["staleness"])
        tables.count(model, rows, 0, settled, *fading)
        if settled < length:
            clone_of, scores = np.zeros(self.end + 1, np.int64), np.zeros((length - settled + 1, clones))
            clone_of[model.state_of], clone_of[self.end] = np.arange(clones), 0
            tables.relabel(model, rows, settled, clone_of, scores, scores.astype(np.int64))
            tables.count(model, rows, settled, length, *fading)
        own["states_met"][...] = np.count_nonzero(model.offered)
        preference = float(own["reward_preference"]) / (float(np.abs(rows.reward).max()) or 1)
        tables.plan(model, float(own["gamma"]), preference, float(own["curiosity"]), sweeps)

    def _extended(self, own: dict[str, np.ndarray]) -> History:
        """Add the tape to the history, and return that."""
        length, new = int(own["length"]), int(own["tape.length"])
        dropped = min(max(self.room // DROPPED, new), length) if length + new > self.room else 0
        for name in History._fields:
            column = own[f"history.{name}"]
            if dropped:
                column[: length - dropped] = column[dropped:length]
            column[length - dropped : length - dropped + new] = own[f"tape.{name}"][:new]
        own["length"] += new - dropped
        own["unsearched"] += new
        return History(*(own[f"history.{name}"][: own["length"]] for name in History._fields))

    def _adopt(self, own: dict[str, np.ndarray], rows: History, clone: np.ndarray) -> None:
        """Give the rows new clones, and each clone a state."""
        own["unsearched"][...], own["searches"][...] = 0, own["searches"] + 1
        changed, rows.clone[:] = (clone != rows.clone).any(), clone
        symbols, clones = own["state_of"].shape
        symbol, clone = np.divmod(np.unique((rows.symbol.astype(np.int64) * clones + clone)[clone > 0]), clones)
        own["state_of"][:, 1:], own["symbol_of"][symbols:] = self.end, symbols
        own["state_of"][symbol, clone] = states = symbols + np.arange(len(symbol))
        own["symbol_of"][states] = symbol
        if changed and own["recording"]:
            own["belief"][:] = np.arange(clones) == rows.clone[-1]
