"""What whoever starts a run should know about its config: above all, which of its settings do nothing."""

from collections.abc import Iterator
from dataclasses import replace

from torchsr.core.population import Population
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.trainers.config.resolve import Config, brief, flatten, resolve_model
from torchsr.trainers.config.sources import Table


def _is_changed(settings: Settings, key: str, spaces: Spaces) -> bool:
    default = type(settings).model_fields[key].get_default(call_default_factory=True)
    usual = settings.model_copy(update={key: default})
    usual.model_fields_set.discard(key)
    return getattr(settings, key) not in (default, getattr(usual.resolve(spaces), key))


def _idle(config: Config, spaces: Spaces) -> Iterator[tuple[str, Settings, dict[str, str]]]:
    """Yield each table, with the reason why each key does nothing if it is given."""
    run, protocol = config.run, config.protocol
    model, env = config.model.without_effect(spaces), config.env.without_effect(spaces)
    if all(phase.explore or phase.rest for phase in protocol):
        choosing = {"policy", "epsilon", "temperature"} & type(config.model).model_fields.keys()
        model = dict.fromkeys(choosing, "every phase explores or rests, so the agent never chooses") | model
    if all(phase.max_steps or phase.rest for phase in protocol):
        env["max_steps"] = "every phase has a max_steps of its own"
    if not config.model_class.takes_lessons:
        env |= dict.fromkeys(config.env.for_lessons, "this model takes no guided lessons")
    yield "model", config.model, model
    yield "env", config.env, env
    yield "log", run.log, {} if run.log.checkpoint else {"checkpoint_seconds": "log.checkpoint = false"}
    for number, phase in enumerate(protocol):
        yield f"protocol.{number}", phase, phase.without_effect(spaces)


def _of_defaults(config: Config, table: Table, spaces: Spaces) -> Iterator[str]:
    """Say which defaults suit only the first phase, and which ones stand in for a memory that the model lacks."""
    if spaces.opening:
        later = resolve_model(table["model"], spaces)[2].resolve(replace(spaces, opening=None)).model_dump()
        chosen = config.model.model_dump()
        ignored = {"one_step", *config.model.without_effect(spaces)}
        differing = {key: value for key, value in later.items() if key not in ignored and value != chosen[key]}
        if differing:
            pairs = ", ".join(f"model.{key} = {brief(value)}" for key, value in differing.items())
            yield f"Defaults are chosen for the first phase. For what later phases add, they would be: {pairs}."
    if (
        spaces.first.needs_memory
        and getattr(config.model, "policy", None) == "epsilon-greedy"
        and "epsilon" not in table["model"]
    ):
        yield (
            f"{config.model_name} cannot remember what has just paid, which this task needs. So model.epsilon is "
            f"{config.model.model_dump()['epsilon']}, since greedy choices would earn less than chance."
        )


def notices(config: Config, table: Table) -> list[str]:
    """``table`` is what the config was resolved from. One from a run folder lists all the defaults too."""
    written = {} if "format" in table else dict(flatten(table))
    spaces, found = config.build_env(Population(1, config.run.seed)).spaces, []
    for prefix, settings, idle in _idle(config, spaces):
        for key, reason in sorted(idle.items()):
            if f"{prefix}.{key}" in written or _is_changed(settings, key, spaces):
                found.append(f"{prefix}.{key} = {brief(settings.model_dump()[key])} has no effect: {reason}.")
    if all(phase.steps for phase in config.protocol) and config.run.steps:
        length = sum(max(values_of(phase.steps or 0)) for phase in config.phases)
        if length < config.run.steps:
            found.append(f"steps = {config.run.steps} has no effect: the protocol ends after {length:,} steps.")
    if "format" not in table:
        found += _of_defaults(config, table, spaces)
    tables = (config.model, *config.protocol, config.env)
    return found + list(dict.fromkeys(notice for settings in tables for notice in settings.startup_notices()))
