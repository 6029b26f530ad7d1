"""Making worlds, agents and memories by hand, from the same names and keys as a config."""

import functools
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any

import torch

from torchsr.core.backend import find_device
from torchsr.core.described import device_of
from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.kinds import Position, Vector
from torchsr.core.memory import Memory
from torchsr.core.phases import unrolled
from torchsr.core.population import Population, tensor_bytes
from torchsr.core.roles import Agent
from torchsr.core.settings import Settings, find_sweeps
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import (
    RunSettings,
    brief,
    check_pairing,
    checked,
    find_role,
    lay_out,
    resolve_env,
    resolve_model,
)
from torchsr.trainers.config.sources import Table, gather, plain
from torchsr.trainers.console import notify, progress_bar
from torchsr.trainers.train.capacity import check_room
from torchsr.trainers.train.sizing import shapes_only

Device = str | torch.device

FEW_WORLDS = 4096
BUILDING_HEADROOM = 3  # building and resetting worlds makes temporaries
MOST_SYMBOLS = 1 << 24  # and as many actions or variables


def _run_settings(agents: int | None, seed: int) -> RunSettings:
    return checked(RunSettings, plain({"agents": agents, "seed": seed}), "")


def _point_out(prefix: str, settings: Settings, given: Table, spaces: Spaces) -> None:
    for key, reason in settings.without_effect(spaces).items():
        if key in given:
            notify(f"{prefix}.{key} = {brief(given[key])} has no effect: {reason}.")
    for notice in settings.startup_notices():
        notify(notice)


def _built(kind: Any, settings: Settings, spaces: Spaces, population: Population, device: torch.device) -> Any:
    """Build a Module on the CPU, unless it would not fit."""
    with shapes_only():
        need = population.size * tensor_bytes(kind(settings, spaces, Population(1)))
    if population.size > 1:
        check_room(f"{population.size:,} agents need", need, device, "torchsr.train takes them in chunks")
    else:
        check_room(f"one {kind.__name__} of this size needs", need, device, "use a smaller world, or a smaller model")
    return kind(settings, spaces, population)


def _check_worlds(build: Callable[[Population], Env], population: Population, device: torch.device) -> None:
    """Refuse worlds that would not fit. Tables that all agents share do not count."""
    if population.size > FEW_WORLDS:
        one, two = (tensor_bytes(build(Population(size, population.seed))) for size in (1, 2))
        need = BUILDING_HEADROOM * population.size * (two - one)
        check_room(f"{population.size:,} worlds need", need, device, "torchsr.train takes them in chunks")


def make_env(
    env: str | PathLike[str] | type[Env],
    agents: int | None = None,
    *,
    seed: int = 0,
    device: Device = "cpu",
    protocol: list[dict[str, Any]] | None = None,
    **settings: Any,
) -> Env:
    """Return a world for each of so many agents, already reset.

    Args:
        env: A built-in world's name, a maze file, ``gym:ID``, ``module:Class`` or a class.
        agents: The size of the population. Default: one, or one for each setting of a sweep.
        seed: Names all random numbers, those of the agents that are made for this world too.
        device: ``cpu``, ``cuda`` or ``cuda:N``.
        protocol: The phases, as in a config.
        **settings: The keys of a config's ``[env]`` table. A list gives the agents different values.
    """
    run, place = _run_settings(agents, seed), find_device(str(device))
    table = gather([{"env": {"name": env} | settings, "protocol": protocol}])
    name, kind, checked_settings, phases = resolve_env(table["env"], table.get("protocol", []), run.seed)
    sweeps = dict(find_sweeps({"env": checked_settings, "protocol": phases}))
    population = Population(lay_out(sweeps, agents and run.agents, 1), run.seed)
    build = functools.partial(kind, checked_settings, unrolled(phases))
    _check_worlds(build, population, place)
    module = build(population)
    module.reset()
    module._table = {"env": table["env"] | {"name": name}, "protocol": table.get("protocol", []), "seed": run.seed}
    _point_out("env", checked_settings, table["env"], module.spaces)
    for number, (phase, given) in enumerate(zip(phases, table.get("protocol", []), strict=False)):
        _point_out(f"protocol.{number}", phase, given, module.spaces)
    if module.remark:
        notify(module.remark)
    return module.to(place)


def make_agent(model: str | type[Agent], env: Env, **settings: Any) -> Agent:
    """Return an agent for each copy of a world, on its device and with its seed.

    A model that learns its maps beforehand, as ``active-inference`` and ``ddc`` do, learns them now.

    Args:
        model: A built-in model's name, ``module:Class`` or a class.
        env: What ``make_env`` returned.
        **settings: The keys of a config's ``[model]`` table. A list gives the agents different values.
    """
    if not isinstance(env, Env):
        raise UserError(f"env = {brief(env)} is not a world. Make one with torchsr.make_env.")
    table, population = gather([{"model": {"name": model} | settings}])["model"], env._population
    name, kind, checked_settings = resolve_model(table, env.spaces)
    check_pairing(name, kind, (env._table or {}).get("env", {}).get("name", type(env).__name__), env.spaces)
    worlds = {key: Sweep(sweep.values) for key, sweep in env._sweeps.items()}  # theirs vary fastest, as in a config
    lay_out(dict(find_sweeps({"model": checked_settings})) | worlds, population.size, 1)
    checked_settings, device = checked_settings.resolve(env.spaces), env.schedule.time.device
    _point_out("model", checked_settings, table, env.spaces)
    agent: Agent = _built(kind, checked_settings, env.spaces, population, device)
    agent._table, agent.run_device = {"model": table}, device
    if type(agent).prepare is not Agent.prepare:
        with progress_bar("learning maps") as report:
            (agent.to(device) if agent.prepares_on_device else agent).prepare(report)
        for notice in agent.show_preparation().notices:
            notify(notice)
    return agent.to(device)


def _spaces_for(kind: type[Memory], symbols: int | None, actions: int, variables: int | None) -> Spaces:
    for key, value in (("symbols", symbols), ("actions", actions), ("variables", variables)):
        if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or value < 1):
            raise UserError(f"{key} = {brief(value)} must be a whole number, at least 1.")
        if value is not None and value > MOST_SYMBOLS:
            raise UserError(f"{key} = {value:,} is too many: the limit is {MOST_SYMBOLS:,}.")
    if symbols or (variables and Vector in kind.accepts.observations):
        return Spaces(int(actions), int(symbols or 0), variables=int(variables or 1))
    if kind.accepts.observations == (Position,):
        return make_env("noisy-box", walls=[]).spaces
    reads_numbers = Vector in kind.accepts.observations
    raise UserError(
        "say what the memory will read: symbols=, how many different ones there are"
        + ", or variables=, how many real numbers each observation has" * reads_numbers
        + "."
    )


def make_memory(
    memory: str | type[Memory],
    *,
    symbols: int | None = None,
    actions: int = 1,
    variables: int | None = None,
    agents: int | None = None,
    seed: int | None = None,
    device: Device | None = None,
    env: Env | None = None,
    **settings: Any,
) -> Memory:
    """Return a memory for each of so many agents, to be trained with its ``fit`` and called for its predictions.

    Args:
        memory: A built-in memory's name, ``module:Class`` or a class.
        symbols: How many different observations there are. ``contexts`` and ``ddc`` read real numbers, and have none.
        actions: How many actions there are.
        variables: How many symbols, or real numbers, make up one observation.
        agents: The size of the population. Default: one, or one for each setting of a sweep.
        seed: Names all random numbers. Default: 0.
        device: ``cpu``, the default, ``cuda`` or ``cuda:N``.
        env: A world, in place of the three sizes. It also gives the defaults of the three arguments above. Without
            one, ``ddc`` reads points in a square with edges of length 1.
        **settings: The memory's keys in a config's ``[model]`` table. A list gives the agents different values.
    """
    name, table = plain(memory), plain(settings)
    kind: type[Memory] = find_role(Memory, "memory", str(name), registry.MEMORIES)
    if env is None:
        spaces = _spaces_for(kind, symbols, actions, variables)
    elif not isinstance(env, Env) or (symbols, actions, variables) != (None, 1, None):
        raise UserError("env must be a world from make_env, and takes the place of symbols, actions and variables.")
    else:
        spaces = env.spaces
        if spaces.numbering:  # it will be shown states as rollout numbers them
            spaces = replace(spaces, states=spaces.numbering.size, numbering=None)
        agents, seed = (
            env._population.size if agents is None else agents,
            env._population.seed if seed is None else seed,
        )
        device = device or device_of(env)
    if refusal := kind.accepts.refusal(spaces.observation, spaces.action):
        raise UserError(f"memory = '{name}' cannot read this input, which {refusal}")
    run, place = _run_settings(agents, seed or 0), find_device(str(device or "cpu"))
    checked_settings = checked(kind.Settings, table, "").resolve(spaces)
    size = lay_out(dict(find_sweeps(checked_settings)), agents and run.agents, 1)
    _point_out("memory", checked_settings, table, spaces)
    module: Memory = _built(kind, checked_settings, spaces, Population(size, run.seed), place)
    return module.to(place)
