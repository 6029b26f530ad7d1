"""Racing models in one world."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from torchsr.core.env import Env
from torchsr.core.errors import UserError, suggest
from torchsr.core.roles import Agent
from torchsr.trainers.compare import outputs
from torchsr.trainers.compare.scores import SCORES, TEST, scores_of, usual_score
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config, model_keys, resolve
from torchsr.trainers.config.sources import Overrides, Source, gather, pairs_of
from torchsr.trainers.figures.formats import checked_format, saving_as
from torchsr.trainers.figures.report import Page
from torchsr.trainers.migrations.formats import FORMAT
from torchsr.trainers.readers import inputs
from torchsr.trainers.store import expected
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.run import Run
from torchsr.trainers.store.trust import accept, admit
from torchsr.trainers.train.command import refuse_clashes, train
from torchsr.trainers.train.plan import Plan, check_disk, make_plan, within_disk
from torchsr.trainers.train.ranks import refuse_ranks


@dataclass
class Comparison:
    """What ``compare`` returns."""

    path: Path
    runs: dict[str, Run] = field(repr=False)
    results: dict[str, Any] = field(repr=False)
    """What ``results.json`` holds."""


def _names(models: str | Sequence[str | type[Agent]]) -> list[str]:
    given = models.split(",") if isinstance(models, str) else models
    names = [name for one in given if (name := one.strip() if isinstance(one, str) else registry.name_of(one))]
    if not names or len({_folder_name(name).lower() for name in names}) < len(names):
        raise UserError(f"--models {','.join(names)}: name at least one model, and each once.")
    return names


def _folder_name(model: str) -> str:
    return re.sub(r"[^\w.-]+", "-", model)


def _configs(names: list[str], sources: list[Source | None], overrides: Overrides) -> dict[str, Config]:
    """Return a config for each model, with one population and one budget, or refuse all with every reason."""
    pairs = dict(pairs_of(overrides))
    if fixed := pairs.keys() & {"model", "model.name"}:
        raise UserError(f"--set {fixed.pop()}: compare takes its models from --models.")
    keys = {name: model_keys(gather([*sources, {"model": name}], pairs)) for name in names}
    shared = {f"model.{key}" for fields in keys.values() for key in fields}

    def resolved(budget: dict[str, Any]) -> dict[str, Config]:
        configs, refusals = {}, dict[str, list[str]]()
        for name in names:
            own = {
                key: value for key, value in pairs.items() if key not in shared or key[len("model.") :] in keys[name]
            }
            try:
                configs[name] = resolve(gather([*sources, budget | {"model": name}], own))
            except UserError as error:
                refusals.setdefault(str(error), []).append(name)
        if refusals:
            raise UserError("\n".join(f"{', '.join(refused)}: {reason}" for reason, refused in refusals.items()))
        return configs

    runs = [config.run for config in resolved({}).values()]
    if not all(run.log.episodes and run.log.checkpoint for run in runs):
        raise UserError(
            "compare reads each run's episodes and checkpoint, so log.episodes and log.checkpoint must be true."
        )
    return resolved(
        {
            "agents": min(run.agents for run in runs),
            "log": {"rewards": True},
            "steps": min((run.steps for run in runs if run.steps), default=None),
        }
    )


def _refuse_clashes(folder: Path, configs: dict[str, Config], vector: str | None, resume: bool) -> None:
    advice = ", or add --resume to go on with it"
    if (folder / files.CONFIG).exists():
        files.refuse_if_used(folder)
    if resume:
        files.refuse_clashes(folder, expected.COMPARISON)
    else:
        files.refuse_if_used(folder, advice, expected.COMPARISON)
    for name, config in configs.items():
        place = folder / _folder_name(name)
        if place.is_symlink():
            raise UserError(f"{place} is a symbolic link, and torchsr writes nothing through one.")
        if not resume:
            files.refuse_if_used(place, advice)
        refuse_clashes(place, config, vector, resumed=(place / files.CONFIG).exists())


@inputs.tracked()
def compare(
    models: str | Sequence[str | type[Agent]],
    config: Source | None = None,
    *,
    env: str | PathLike[str] | type[Env] | None = None,
    agents: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
    score: str | None = None,
    device: str | None = None,
    backend: str | None = None,
    threads: int | None = None,
    set: Overrides | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    figures: str | None = None,
    trust: bool = False,
) -> Comparison:
    """Train each model with the same seed, population and steps, and compare them, as ``torchsr compare`` does.

    ``models`` is a list of names or classes, or names between commas. ``score`` is the metric that ranks them. The
    other arguments are those of ``train``, and a key in ``set`` applies to the models that have it. The result has
    the folder as ``path``, each model's ``Run`` in ``runs``, and what ``results.json`` holds in ``results``.
    """
    refuse_ranks("compare")
    form = checked_format(figures)
    if score not in (None, *SCORES):
        raise UserError(f"--score {score} is not known. {suggest(str(score), SCORES)}")
    if resume and out is None:
        raise UserError("--resume needs --out, the folder of the comparison to go on with.")
    flags = {"env": env, "agents": agents, "steps": steps, "seed": seed, "device": device and str(device)}
    admit(config, trust)
    configs = _configs(_names(models), [config, flags | {"backend": backend, "threads": threads}], set or ())
    folder, first = files.new_name("compare") if out is None else Path(out).expanduser(), next(iter(configs.values()))
    if score and score.startswith(TEST) and all(phase.learn for phase in first.phases):
        raise UserError(f"--score {score} needs a phase with learn = false.")
    _refuse_clashes(folder, configs, form, resume)
    plans: dict[str, Plan] = {}
    for name, settings in configs.items():
        try:
            plans[name] = within_disk(settings, make_plan(settings), folder)
            check_disk(settings, plans[name], folder)
        except UserError as error:
            raise UserError(f"{name}: {error}") from None

    runs, entrants = {}, {}
    with files.claim(folder), saving_as(form):
        for name, settings in configs.items():
            began = time.perf_counter()
            accept(settings.table())  # it has the form of a stored config, but was made just now
            run = runs[name] = train(
                settings.table(), out=folder / _folder_name(name), resume=resume, progress=progress, trust=trust
            )
            seconds, settings = time.perf_counter() - began, settings.with_run(chunk=run.config["chunk"])
            plan = replace(plans[name], chunk=run.config["chunk"])
            runs[name] = Run(run.path, run.config, run.results, None)  # frees its agents
            costs = {"seconds": seconds, "agent_steps_per_second": run.results["agent_steps_per_second"]}
            assert run._trials
            costs["bytes_per_agent"] = plan.agent_bytes
            entrants[name] = outputs.Entrant(settings, scores_of(runs[name], settings, plan), costs, run._trials)
            del run
        score = score or usual_score((entrant.scores for entrant in entrants.values()), first)
        if any(score not in entrant.scores.metrics for entrant in entrants.values()):
            raise UserError(
                f"--score {score}: some agents had not reached a test phase when the run ended. "
                "Go on with --resume, and more --steps or another --score."
            )
        size = first.run
        whole = outputs.race_of(entrants, score, size.seed)
        by_setting = outputs.races_by_setting(entrants, score, size.seed)
        budget = f"for {size.steps:,} steps each" if size.steps else "each to the end of the protocol"
        summary = (
            f"{size.agents:,} agents of each model, {budget}. Agents are paired by their number, on seed {size.seed}."
        )
        title = f"{', '.join(configs)} in {Path(first.env_name).name}"
        outputs.write_all(folder, Page(title, summary), entrants, whole, by_setting, score, progress)
        results = {"format": FORMAT, "models": list(configs), "env": first.env_name, "agents": size.agents}
        results |= {"steps": size.steps, "seed": size.seed, "score": score}
        races = {"": whole} | {f"setting_{setting}/": race for setting, race in enumerate(by_setting)}
        results["metrics"] = {
            f"{prefix}{model}/{name}": float(found.mean)
            for prefix, race in races.items()
            for model, own in race.metrics.items()
            for name, found in own.items()
        }
        files.write_results(folder, results)
    return Comparison(folder, runs, results)
