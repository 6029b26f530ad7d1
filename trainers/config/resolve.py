"""A checked config, and the Modules that it describes."""

import functools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import torch
from pydantic import Field, ValidationError

from torchsr.core.env import Env, EnvSettings
from torchsr.core.errors import UserError
from torchsr.core.memory import Memory
from torchsr.core.phases import Phase, unrolled
from torchsr.core.population import Population
from torchsr.core.roles import Agent
from torchsr.core.settings import MAX_COUNT, Settings, find_sweeps
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep, values_of
from torchsr.core.threads import cores, torch_threads
from torchsr.trainers.config import registry
from torchsr.trainers.config.named_code import named_code
from torchsr.trainers.config.sources import Table, names_class
from torchsr.trainers.migrations.formats import FORMAT, check_format
from torchsr.trainers.train.ranks import launched

S = TypeVar("S", bound=Settings)
World = tuple[str, type[Env], EnvSettings, list[Phase]]
Team = Literal[1, 16, 128]
USUAL_MODEL = "sr-td"
# What may change when a run is resumed.
FREE_KEYS = (
    "format",
    "steps",
    "device",
    "backend",
    "team",
    "threads",
    "log.checkpoint_seconds",
    "log.rewards",
    "env.share_numbers",
)


class LogSettings(Settings):
    episodes: bool = True
    """Write `episodes.csv`."""
    trajectories: bool = False
    """Write every step to `trajectories.csv`, as `fit choices` reads it. This takes the torch backend."""
    rewards: bool = False
    """Keep each agent's reward over time in the checkpoint. `compare` switches this on, for its curves."""
    checkpoint: bool = True
    """Write `checkpoint/`."""
    checkpoint_seconds: float = Field(default=60.0, ge=0)
    """The time between checkpoints."""


class Chosen(Settings):
    backend: Literal["torch", "compiled", "fused"]
    team: Team | None = None
    task: str
    """The population, model, world and kind of device that they were chosen for."""


class RunSettings(Settings):
    format: int = FORMAT
    """The version of this file's format."""
    agents: int = Field(Agent.usual_agents, strict=True, ge=1, le=2**40)
    """The population. The default, which is 16 for `ddc`, `cscg`, `lstm`, `rwkv`, `flat-active-inference` and worlds
    that step in Python, is rounded up to a multiple of a sweep's size."""
    steps: int | None = Field(None, strict=True, ge=1, le=2**50)
    """Steps per agent, in total. Default: to the protocol's end; if it has none, 40,000 for a tabular model, 600 for
    `active-inference` in the W-maze and 20,000 elsewhere, 100,000 for `ddc` and 6,000 for the others."""
    seed: int = Field(0, strict=True, ge=0, lt=2**63)
    """Names all of the run's random numbers."""
    device: str = "cpu"
    """`cpu`, `cuda` or `cuda:N`."""
    backend: Literal["auto", "torch", "compiled", "fused"] = "auto"
    """`auto` picks the fastest that applies."""
    team: Team | None = None
    """The threads of an agent on a GPU's fused backend: 1, 16 or 128. Default: the quickest."""
    chosen: Chosen | None = None
    """The backend and the team that a stored run was given. Repeating or resuming it takes them again."""
    threads: int | None = Field(None, strict=True, ge=1, le=1024)
    """CPU threads. Default: one per core, shared out among a machine's ranks."""
    chunk: int | None = Field(None, strict=True, ge=1, le=MAX_COUNT)
    """The most agents in memory at once. Default: chosen from the memory that they need."""
    log: LogSettings = Field(default_factory=LogSettings)


class _TopLevel(RunSettings):
    """Lists the other tables too, so that a misspelt one is matched with them."""

    model: Table = Field(default_factory=dict, exclude=True)
    models: Table = Field(default_factory=dict, exclude=True)
    env: Table = Field(default_factory=dict, exclude=True)
    protocol: list[Any] = Field(default_factory=list, exclude=True)


@dataclass(frozen=True)
class Config:
    run: RunSettings
    model_name: str
    model_class: type[Agent]
    model: Settings
    env_name: str
    env_class: type[Env]
    env: EnvSettings
    protocol: list[Phase]
    """As it was written."""

    @functools.cached_property
    def phases(self) -> list[Phase]:
        """The protocol as it runs, with its repeats written out."""
        return unrolled(self.protocol)

    def build_env(self, population: Population) -> Env:
        env = self.env_class(self.env, self.phases, population)
        if self.run.steps is None:
            env.schedule.cut_endless(longest_episode(env.spaces))
        env.reset()
        return env

    def build(
        self, first: int, size: int, report: Callable[[float], None] | None = lambda _share: None
    ) -> tuple[Env, Agent]:
        """Return agents ``first`` to ``first + size - 1`` in their worlds, before the first step.

        ``report`` follows ``Agent.prepare``. None skips that, for agents that a checkpoint is about to fill.
        """
        population = Population(size, self.run.seed, first)
        env = self.build_env(population)
        agent = self.model_class(self.model, env.spaces, population)
        if report:
            agent.run_device = torch.device(self.run.device)
            with torch_threads(self.threads()):  # beside a fused loop, torch is otherwise held to one
                (agent.to(self.run.device) if agent.prepares_on_device else agent).prepare(report)
        return env, agent

    def threads(self) -> int:
        return self.run.threads or max(cores() // launched().local_size, 1)

    def sweeps(self) -> dict[str, Sweep[Any]]:
        """Return the settings that are lists, by dotted key."""
        return dict(find_sweeps({"model": self.model, "env": self.env, "protocol": self.protocol}))

    def settings(self) -> int:
        """Return G, where agent k has setting k mod G. It is 1 without a sweep."""
        return max((sweep.stride * len(sweep.values) for sweep in self.sweeps().values()), default=1)

    def known_steps(self) -> int | None:
        """Return the steps of the agents that live longest, unless they depend on how long episodes take."""
        if all(phase.steps and not phase.episodes and not phase.criterion_to_meet for phase in self.phases):
            length = sum(max(values_of(phase.steps or 0)) for phase in self.phases)
            return min(length, self.run.steps or length)
        return self.run.steps

    def with_run(self, **changes: Any) -> "Config":
        return replace(self, run=self.run.model_copy(update=changes))

    def table(self) -> Table:
        """Return what ``config.toml`` holds."""
        return self.run.model_dump(exclude_none=True) | {
            "model": {"name": self.model_name} | self.model.model_dump(exclude_none=True),
            "env": {"name": self.env_name} | self.env.model_dump(exclude_none=True),
            "protocol": [phase.model_dump(exclude_none=True) for phase in self.protocol],
        }

    def identity(self) -> Table:
        """Return, by dotted key, the settings that cannot change when a run is resumed."""
        return self._without_free_keys(dict(flatten(self.table())))

    def _without_free_keys(self, flat: Table) -> Table:
        free = {*FREE_KEYS, *(f"chosen.{name}" for name in Chosen.model_fields)}
        if self.env.holds_its_maze():
            free.add("env.name")  # the maze itself is compared, whatever its file is called
        return {key: value for key, value in flat.items() if key not in free}

    def difference_from(self, identity: Table) -> tuple[str, Any, Any] | None:
        """Return the first key of a stored ``identity`` that has changed, with its value there and here."""
        now = self.identity()
        stored = self._without_free_keys(identity)
        return next(((key, value, now.get(key)) for key, value in stored.items() if now.get(key) != value), None)


def longest_episode(spaces: Spaces) -> int:
    """Return where an episode is cut if nothing else would end the run. A random walk seldom lasts so long."""
    return min(max(10 * spaces.states**2, 100_000), 10_000_000)


def flatten(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a table's values by dotted key."""
    if isinstance(node, dict) or key == "protocol":
        for name, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from flatten(child, f"{key}.{name}" if key else str(name))
    else:
        yield key, node


def resolve(table: Table) -> Config:
    """Check a gathered table and fill in its defaults, or raise ``UserError``."""
    run = checked(_TopLevel, table, "")
    check_format(run.format, "the config")
    run.format = FORMAT
    (env_name, env_class, env, protocol), spaces = _world_of(run)
    model_name, model_class, model = resolve_model(run.model, spaces)
    if run.steps is None and protocol[-1].endless:
        timed = [max(values_of(phase.steps)) for phase in unrolled(protocol) if phase.steps]
        run.steps = model_class.usual_steps + sum(timed)
    config = Config(run, model_name, model_class, model, env_name, env_class, env, protocol)
    run.agents = lay_out(config.sweeps(), table.get("agents"), min(model_class.usual_agents, env_class.usual_agents))
    check_pairing(model_name, model_class, env_name, spaces)
    if run.log.trajectories and (not spaces.states or spaces.hides_place or run.backend not in ("auto", "torch")):
        raise UserError("log.trajectories = true needs a world that shows its states, and backend = 'auto' or 'torch'.")
    return replace(config, model=model.resolve(spaces))


def _world_of(run: _TopLevel) -> tuple[World, Spaces]:
    """Return the world in the form that the model can take, if it has one."""

    def built(keys: Table) -> tuple[World, Spaces]:
        _, kind, settings, protocol = world = resolve_env(run.env | keys, run.protocol, run.seed)
        env = kind(settings, unrolled(protocol), Population(1, run.seed))
        env.reset()
        return world, env.spaces

    model, (world, spaces) = composed(run.model.get("name", USUAL_MODEL), run.model)[0], built({})
    keys = world[2].for_numbered_models()
    return built(keys) if keys and model.refusal_of(spaces) else (world, spaces)


def model_keys(table: Table) -> Collection[str]:
    """Return the keys that a gathered table's model has in that table's world."""
    name, model = table["model"]["name"], table["model"]
    kind, settings = composed(name, model)
    if kind.class_without_guide:
        settings = composed(name, model, _world_of(checked(_TopLevel, table, ""))[1])[1]
    return set(settings.model_fields)


def resolve_model(table: Table, spaces: Spaces) -> tuple[str, type[Agent], Settings]:
    """Return the name, the class and the settings of a ``[model]`` table, before the world fills in their defaults."""
    name, table = table.get("name", USUAL_MODEL), {key: value for key, value in table.items() if key != "name"}
    model_class, settings = composed(name, table, spaces)
    return name, model_class, checked(settings, table, "model")


def composed(name: str, table: Table, spaces: Spaces | None = None) -> tuple[type[Agent], Any]:
    """Return the class that runs a model with the parts that a table names, and the class of its settings."""
    found: type[Agent] = find_role(Agent, "model", name, registry.MODELS)
    if spaces and not spaces.guide:
        found = vars(found).get("class_without_guide") or found
    return found.composed(table, lambda memory: find_role(Memory, "memory", memory, registry.MEMORIES))


def resolve_env(table: Table, phases: list[Any], seed: int) -> World:
    """Return the name, the class, the settings and the protocol of an ``[env]`` table."""
    table = dict(table)
    name = table.pop("name", "maze" if "maze" in table else "four-rooms")
    if name.startswith(registry.GYM_PREFIX):
        target, table["id"] = registry.GYM, name.removeprefix(registry.GYM_PREFIX)
    else:
        target = name if name in registry.ENVS or names_class(name) else registry.MAZE
    for named in named_code({"env": table}):  # a Gymnasium world imports these itself
        registry.look_in_working_folder(named.module)
    env_class = find_role(Env, "env", target, registry.ENVS)
    settings = checked(env_class.Settings, table, "env").with_run_seed(seed)
    env_class = env_class.variant(settings)
    protocol = [
        checked(env_class.Phase, phase, f"protocol.{number}")
        for number, phase in enumerate(phases or env_class.usual_protocol)
    ]
    for number, phase in enumerate(unrolled(protocol)[:-1]):
        if phase.endless:
            key = phase.key_in_config(number)
            raise UserError(f"{key} has neither steps nor episodes, so the phases after it would never begin.")
    return name, env_class, settings, protocol


def check_pairing(model_name: str, model_class: type[Agent], env_name: str, spaces: Spaces) -> None:
    """Refuse a model that does not accept a world's kinds of observation and action."""
    if refusal := model_class.refusal_of(spaces):
        able = [name for name in registry.MODELS if not composed(name, {})[0].refusal_of(spaces)]
        raise UserError(
            f"model = '{model_name}' cannot live in env = '{env_name}', which {refusal} "
            f"These models accept that world's kinds: {', '.join(able)}."
            + " The noisy box takes the others too, with env.binned = true."
            * bool(spaces.arena)
        )


def find_role(role: type, kind: str, name: str, known: dict[str, str]) -> Any:
    found = registry.find(kind, name, known)
    if not (isinstance(found, type) and issubclass(found, role)):
        raise UserError(f"{kind} = '{name}' is not a subclass of torchsr.{role.__name__}.")
    return found


def checked(kind: type[S], table: Any, prefix: str) -> S:
    try:
        return kind.model_validate(table)
    except ValidationError as invalid:
        error = invalid.errors()[0]
    key = ".".join(str(part) for part in (prefix, *error["loc"]) if part != "")
    if error["type"] == "unknown_key":
        raise UserError(f"unknown key '{f'{key}.' if key else ''}{error['ctx']['key']}'. {error['msg']}")
    if error["type"] == "value_error":
        raise UserError(f"{key}: {str(error['ctx']['error']).rstrip('.')}.")
    if error["type"] == "missing":
        raise UserError(f"{key} is missing.")
    reason = "should be a table" if error["type"] == "model_type" else error["msg"].removeprefix("Input ")
    raise UserError(f"{key} = {brief(error['input'])}: {reason}.")


def brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def lay_out(sweeps: dict[str, Sweep[Any]], agents: int | None, usual: int) -> int:
    """Share the lists out among the agents, and return how many agents there are.

    A list as long as the population gives a value per agent. The others form a grid, which the agents go round.
    """
    grid = {key: sweep for key, sweep in sweeps.items() if len(sweep.values) != agents}
    size = 1
    for sweep in reversed(grid.values()):
        sweep.stride, size = size, size * len(sweep.values)
    if agents is None:
        agents = size * math.ceil(usual / size)
    if agents % size:
        lists = " × ".join(f"{key} = {brief(sweep.values)} ({len(sweep.values)} values)" for key, sweep in grid.items())
        raise UserError(
            f"{lists} cannot be shared out among agents = {agents}. "
            f"Give a list of {agents} values, one per agent, or make agents a multiple of {size}."
        )
    return agents
