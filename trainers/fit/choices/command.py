"""``torchsr fit choices``."""

import itertools
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from textwrap import shorten
from typing import Any, Literal

import numpy as np
from pydantic import Field

from torchsr.core.backend import find_device
from torchsr.core.errors import UserError, suggest
from torchsr.core.threads import cores, each_agent
from torchsr.fit.models import BASELINES, BOUNDS, HABITS, Model, plain
from torchsr.fit.optimiser import Fit, fit
from torchsr.trainers.config.sources import pairs_of
from torchsr.trainers.console import notify, print_table, progress_bar
from torchsr.trainers.fit.choices import outputs
from torchsr.trainers.fit.choices.decisions import read_decisions
from torchsr.trainers.fit.choices.layouts import CELLS, DECISIONS, KEYS, POSITIONS, open_choices
from torchsr.trainers.fit.choices.paths import Paths
from torchsr.trainers.fit.choices.recordings import LEFT_OUT, Recordings
from torchsr.trainers.fit.choices.recovery import Recovery, recover, write_recovery
from torchsr.trainers.fit.choices.result import ChoiceFit
from torchsr.trainers.fit.options import Data, File, FitOptions, config_of, finish, new_folder, options_of
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.opening import Source, given_names, renamed
from torchsr.trainers.readers.options import NamedReading
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board
from torchsr.trainers.train.capacity import size_text

LARGEST_MATRIX = 1 << 30  # bytes


class ChoiceOptions(NamedReading, FitOptions):
    models: list[str] = Field(["q-learning", "sr-td", "value-iteration"])
    initial: Literal["zero", "open"] = "zero"
    walls: Literal["learned", "given"] = "learned"
    fix: dict[str, float] = Field(default_factory=dict)
    held_out: float = Field(0.2, ge=0, lt=1)
    starts: int = Field(3, ge=1, le=1000)
    recover: int | None = Field(None, ge=3, le=100_000)
    one_based: bool = False
    skip_invalid: bool = False
    missing_reward: Literal["skip", "zero"] | None = None
    extent: list[float] | None = Field(None, min_length=4, max_length=4)


def _models(options: ChoiceOptions, data: Recordings) -> list[Model]:
    names = dict.fromkeys([*BASELINES, *filter(None, (name.replace(" ", "") for name in options.models))])
    models = [Model(name, data.task, options.initial, options.walls, options.fix) for name in names]
    known = {*HABITS, *(form for model in models for name in model.names() for form in (name, plain(name)))}
    for name, value in options.fix.items():
        if name not in known:
            raise UserError(f"--fix {name}: none of the models has such a parameter. {suggest(name, sorted(known))}")
        low, high = (1e-100, math.inf) if plain(name) == "temperature" else BOUNDS[plain(name)]
        if not low <= value <= high:
            raise UserError(f"--fix {name}={value:g}: it must be from {low:g} to {high:g}.")
    if data.shape is None and (options.initial, options.walls) != ("zero", "learned"):
        raise UserError("--initial open and --walls given need a maze.")
    for part in {part for model in models for part in model.parts if part.startswith("sr-")}:
        if (need := 8 * (len(data.states) * (len(data.actions) if part == "sr-dyna" else 1)) ** 2) > LARGEST_MATRIX:
            raise UserError(
                f"{part} needs {size_text(need)} for each fit in {len(data.states):,} states. Use coarser cells."
            )
    return models


def _fit_all(
    models: list[Model], data: Recordings, options: ChoiceOptions, report: Callable[[float], None]
) -> dict[str, dict[str, Fit]]:
    """Subjects × models are one population. A pair's starts depend on its names alone."""
    jobs, done = list(itertools.product(models, data.subjects)), itertools.count(1)

    def one(number: int) -> Fit:
        model, subject = jobs[number]
        rng = np.random.default_rng([options.seed, zlib.crc32(f"{model.name} {subject}".encode())])
        found = fit(model, data.subjects[subject], options.held_out, options.starts, rng)
        report(next(done) / len(jobs))
        return found

    fits = iter(each_agent(one, len(jobs), options.threads or cores()))
    return {model.name: {subject: next(fits) for subject in data.subjects} for model in models}


def _show(found: ChoiceFit, summary: dict[str, dict[str, float]], rewards: dict[str, float]) -> None:
    counts = np.sum([(one.choices, one.held_out_choices) for one in found.fits["random"].values()], 0)
    sums = list(zip(outputs.SUMMARY[:2], counts, strict=True))
    rows = [
        (
            model,
            *(f"{scores[name] / count:.4f}" if count else "" for name, count in sums),
            f"{scores['bic']:,.0f}", f"{round(scores['wins'], 1):g}", f"{scores['protected_exceedance']:.2f}",
            f"{rewards[model]:.2f}",
        )
        for model, scores in sorted(summary.items(), key=lambda item: item[1]["bic"])
    ]  # fmt: skip
    trials = sum(len(np.unique(choices.trial)) for choices in found.data.subjects.values())
    title = f"{len(found.data.subjects)} subject(s), {trials:,} trials, {counts.sum():,} choices, "
    title += f"reward {rewards['subjects']:.2f}/trial"
    print_table(title, ("model", "ln p/choice", "held out", "BIC", "wins", "PXP", "reward"), rows)
    for model, fits in found.fits.items():
        if bound := [name for one in fits.values() for name in one.at_bound]:
            print(
                f"At a bound in {model}: {', '.join(f'{name} ({bound.count(name)})' for name in dict.fromkeys(bound))}."
            )


def _point_out_idle_options(options: ChoiceOptions, kind: tuple[str, str], models: list[Model]) -> None:
    given, parts = options.model_fields_set, {part for model in models for part in model.parts}
    idle = {
        "--one-based": options.one_based and kind != CELLS and "it is for the columns row and col",
        "--extent": options.extent and kind != POSITIONS and "it is for the columns x and y",
        "--missing-reward": options.missing_reward and kind != DECISIONS and "in a maze, the goal pays",
        "--skip-invalid": options.skip_invalid and kind == DECISIONS and "missed responses are left out without it",
        "--walls": "walls" in given and "value-iteration" not in parts and "only value-iteration plans around walls",
        "--initial": "initial" in given and parts <= {"value-iteration"} and "none of the models learns values",
        "--recover": options.recover and not parts and "it needs a model that learns",
    }
    for option, reason in idle.items():
        if reason:
            notify(f"{option} has no effect: {reason}.")


def read_choices(data: Data, mazes: File | None, options: ChoiceOptions) -> tuple[Recordings, list[Model], Account]:
    """Return the choices, the models to fit to them, and the account of the table's rows."""
    table, kind = open_choices(Source(data), renamed(KEYS, options.columns), options, mazes is not None)
    if mazes is None:
        recordings = read_decisions(table, options.missing_reward)
    else:
        paths = Paths(table, kind, Path(mazes).expanduser(), options.skip_invalid)
        recordings = paths.read(options.one_based, options.extent)
    models = _models(options, recordings)
    table.point_out_idle_options()
    _point_out_idle_options(options, kind, models)
    subjects = recordings.subjects.values()
    if options.held_out and all(choices.fitted(options.held_out) == len(choices.state) for choices in subjects):
        notify(f"No choice is held out: no subject has enough trials for --held-out {options.held_out:g}.")
    if unpaid := [subject for subject, choices in recordings.subjects.items() if not choices.reward.any()]:
        why = "" if mazes is None else " In a maze, only entering G pays."
        notify(f"warning: nothing is ever paid to subject {shorten(', '.join(unpaid), 80)}.{why}")
    return recordings, models, table.account


def _recover(found: ChoiceFit, learners: list[Model], options: ChoiceOptions, progress: bool) -> Recovery:
    with progress_bar("recovery", progress) as report:
        recovery = recover(
            learners, list(found.data.subjects.values()), outputs.longest_trial(found), options.recover or 0,
            options.held_out, options.starts, options.seed, options.threads or cores(), report,
        )  # fmt: skip
    write_recovery(found.path, recovery)
    return recovery


def fit_choices(
    data: Data,
    mazes: File | None = None,
    *,
    models: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | Sequence[str] = (),
    fix: Mapping[str, float] | Sequence[str] = (),
    out: File | None = None,
    progress: bool = True,
    **more: Any,
) -> ChoiceFit:
    """Fit models to each subject's choices and write a folder, as ``torchsr fit choices`` does.

    ``data`` is a path, a DataFrame, a dictionary of columns or an array. ``more`` takes the command's other options,
    with ``_`` for ``-``.
    """
    given = {"models": models.split(",") if isinstance(models, str) else models, "fix": dict(pairs_of(fix))}
    options, folder = options_of(ChoiceOptions, more | given | {"columns": columns}), new_folder(out, "choices", data)
    if find_device(options.device).type != "cpu" or options.backend in ("torch", "compiled"):
        notify("A replay is one long chain of small steps, so the fit runs in fused kernels on the CPU.")
    recordings, rivals, account = read_choices(data, mazes, options)
    config = config_of("choices", data, options) | {"mazes": str(mazes or "")}
    config["columns"] = given_names(renamed(KEYS, options.columns))
    with files.claim_afresh(folder):
        with progress_bar("fit choices", progress) as report:
            found = ChoiceFit(folder, recordings, _fit_all(rivals, recordings, options, report), config)
        found.save()
        files.write_toml(folder, files.CONFIG, config)
        outputs.write_fits(found)
        outputs.write_regressors(found)
        summary, rewards = outputs.write_summary(found, options.seed), outputs.write_simulations(found, options.seed)
        metrics = {f"{model}/{name}": value for model, scores in summary.items() for name, value in scores.items()}
        metrics |= {f"{name}/reward_per_trial": reward for name, reward in rewards.items()}
        metrics |= {f"left_out/{key}": recordings.left_out[key] for key in LEFT_OUT}
        board, warnings = Board(folder, 0), []
        board.add_image("models", outputs.draw_models(found), 0)
        board.add_scalars({f"results/{name}": value for name, value in metrics.items()}, 0)
        board.close()
        if progress:
            _show(found, summary, rewards)
        if options.recover and (learners := rivals[len(BASELINES) :]):
            recovery = _recover(found, learners, options, progress)
            metrics |= {f"{model}/recovered": wins[model] for model, wins in recovery.confusion.items()}
            metrics |= {f"{model}/{name}_correlation": rho for (model, name), rho in recovery.correlations().items()}
            warnings += recovery.warnings()
        warnings += outputs.undetermined_warnings(found)
        for warning in warnings:
            notify(f"warning: {warning}")
        results = {"model": "choices", "agents": len(recordings.subjects), "seed": options.seed, "device": "cpu"}
        results |= {"backend": "fused", "warnings": warnings, "metrics": metrics}
        found.results = finish(folder, config, results, account)
    return found
