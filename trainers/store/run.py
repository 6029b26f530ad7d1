"""A run folder, opened from Python."""

import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent
from torchsr.trainers.metrics.trials import TrialResults
from torchsr.trainers.migrations.formats import check_format, migrated_config
from torchsr.trainers.store import checkpoint
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.config_toml import read_stored, resolve_stored
from torchsr.trainers.store.trust import vouch
from torchsr.trainers.train.backends.runner import EPISODE
from torchsr.trainers.train.capacity import free_memory, size_text
from torchsr.trainers.train.plan import agent_bytes

if TYPE_CHECKING:  # a training run does not wait for the fits and their optimisers
    from torchsr.trainers.fit.choices.result import ChoiceFit
    from torchsr.trainers.fit.contexts.result import ContextFit
    from torchsr.trainers.fit.graph.result import GraphFit


class Run:
    """What ``train`` and ``load`` return."""

    path: Path
    """The run folder."""
    config: dict[str, Any]
    """What ``config.toml`` holds."""
    results: dict[str, Any]
    """What ``results.json`` holds; empty if the run has not finished."""
    _trials: TrialResults | None = None  # as ``train`` has just found them

    def __init__(
        self, path: Path, config: dict[str, Any], results: dict[str, Any], modules: tuple[Env, Agent] | None
    ) -> None:
        self.path, self.config, self.results, self._modules = path, config, results, modules

    def __repr__(self) -> str:
        return f"<Run of {self.config['agents']} {self.config['model']['name']} agents in {self.path}>"

    @property
    def env(self) -> Env:
        """The whole population's worlds."""
        return self._loaded()[0]

    @property
    def agent(self) -> Agent:
        """The whole population, on the CPU. Its tensors leave out permanent walls; ``env.to_grid`` puts them back."""
        return self._loaded()[1]

    def values(self) -> Float[Tensor, "agent state"]:
        """Return each agent's value of each state. In a maze, state ``row * width + column`` is that cell."""
        return self.env.to_grid(self._read_out(self.agent.values, "values"))

    def successors(self) -> Float[Tensor, "agent state future"]:
        """Return each agent's successor representation, with states numbered as in ``values``."""
        return self.env.to_grid(self._read_out(self.agent.successors, "successor representation"), (1, 2))

    def episodes(self) -> np.ndarray:
        """Return ``episodes.csv`` as a structured array."""
        path = self.path / files.EPISODES
        if not path.is_file():
            raise UserError(f"{self.path} has no {files.EPISODES}: the run had log.episodes = false, or was killed.")
        with path.open(encoding="utf-8") as file:
            columns = np.dtype([*EPISODE.descr, ("setting", "i8")]) if "setting" in file.readline() else EPISODE
            if not file.readline():
                return np.zeros(0, dtype=columns)
        return np.loadtxt(path, dtype=columns, delimiter=",", skiprows=1, ndmin=1)

    def _read_out(self, method: Callable[[], Tensor | None], what: str) -> Tensor:
        with torch.no_grad():
            found = method()
        if found is None:
            raise UserError(f"the model {self.config['model']['name']} has no {what}.")
        return found

    def _loaded(self) -> tuple[Env, Agent]:
        self._modules = self._modules or self._load(self.config["agents"])
        return self._modules

    def _load(self, agents: int) -> tuple[Env, Agent]:
        """Return the first agents, which must be whole chunks."""
        config = resolve_stored(self.config, self.path)
        chunk = config.run.chunk or config.run.agents
        for first in range(0, agents, chunk):
            if not (path := checkpoint.file_of(self.path, first)).is_file():
                cause = (
                    "finish the run with --resume"
                    if config.run.log.checkpoint
                    else "the run had log.checkpoint = false"
                )
                raise UserError(f"the agents cannot be loaded, because {path} is missing: {cause}.")
        need, free = agents * agent_bytes(config), free_memory(torch.device("cpu"))
        if need > free:
            raise UserError(
                f"loading {agents} agents needs {size_text(need)} of memory, and {size_text(free)} is free."
            )
        env, agent = config.build(0, agents, None)
        state = checkpoint.state_of(env, agent)
        for first in range(0, agents, chunk):
            checkpoint.Saved(self.path, first, config).load(
                {name: tensor[first : first + chunk] for name, tensor in state.items()}
            )
        return env, agent


def load(folder: str | PathLike[str], *, trust: bool = False) -> "Run | GraphFit | ContextFit | ChoiceFit":
    """Open a run folder. Its agents are read from the checkpoint, on to the CPU, when they are first asked for.

    The folder of a ``fit`` command gives a ``GraphFit``, a ``ContextFit`` or a ``ChoiceFit``.
    ``trust`` lets a run that you did not make import the code that it names.
    """
    from torchsr.trainers.fit.choices.result import open_choices
    from torchsr.trainers.fit.contexts.result import open_contexts
    from torchsr.trainers.fit.graph.result import open_graph

    path = Path(folder).expanduser()
    if not (path / files.CONFIG).is_file():
        if (path / files.UNFINISHED).exists():
            raise UserError(
                f"the work in {path} has not finished. If it was stopped, run it again with the same --out."
            )
        raise UserError(f"{path} is not a run folder: it has no {files.CONFIG}.")
    results = {}
    if (path / files.RESULTS).is_file():
        try:
            results = json.loads((path / files.RESULTS).read_bytes())
            found = results["format"]
        except (ValueError, LookupError, TypeError) as error:
            raise UserError(f"{path / files.RESULTS} is damaged: {error}.") from None
        check_format(found, path / files.RESULTS)
    config = read_stored(path / files.CONFIG)
    vouch(config, path / files.CONFIG, trust)
    fit: GraphFit | ContextFit | ChoiceFit
    match config.get("fit"):
        case "graph":
            fit = open_graph(path)
        case "contexts":
            fit = open_contexts(path, results.get("rows", {}).get("read", 0))
        case "choices":
            fit = open_choices(path)
        case _:
            return Run(path, config, results, None)
    fit.config = migrated_config(config, path / files.CONFIG)
    fit.results = results
    return fit
