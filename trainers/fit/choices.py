"""``torchsr fit choices``."""

import itertools
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from torchsr.core.backend import find_device
from torchsr.core.errors import UserError, suggest
from torchsr.core.threads import cores, each_agent
from torchsr.fit.models import BASELINES, BOUNDS, HABITS, Model, plain
from torchsr.fit.optimiser import Fit, fit
from torchsr.trainers.capacity import size_text
from torchsr.trainers.config import checked
from torchsr.trainers.console import notify, print_table, progress_bar
from torchsr.trainers.fit import choice_outputs as outputs
from torchsr.trainers.fit.choice_fit import ChoiceFit
from torchsr.trainers.fit.options import File, FitOptions, new_folder
from torchsr.trainers.fit.recordings import LEFT_OUT, Recordings, read_decisions, read_paths
from torchsr.trainers.fit.recovery import recover, write_recovery
from torchsr.trainers.fit.trials import renamed
from torchsr.trainers.sources import FORMAT, pairs_of
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board

LARGEST_MATRIX = 1 << 30  # bytes


class ChoiceOptions(FitOptions):
    models: list[str] = Field(["q-learning", "sr-td", "value-iteration"])
    initial: Literal["zero", "open"] = "zero"
    walls: Literal["learned", "given"] = "learned"
    fix: dict[str, float] = Field(default_factory=dict)
    held_out: float = Field(0.2, ge=0, lt=1)
    starts: int = Field(3, ge=1, le=1000)
    recover: int | None = Field(None, ge=3, le=100_000)
    one_based: bool = False
    skip_invalid: bool = False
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
            *(f"{own[name] / count:.4f}" if count else "" for name, count in sums),
            f"{own['bic']:,.0f}", f"{own['wins']:.0f}", f"{own['protected_exceedance']:.2f}", f"{rewards[model]:.2f}",
        )
        for model, own in sorted(summary.items(), key=lambda item: item[1]["bic"])
    ]  # fmt: skip
    title = f"{len(found.data.subjects)} subject(s), {counts.sum():,} choices, reward {rewards['subjects']:.2f}/trial"
    print_table(title, ("model", "ln p/choice", "held out", "BIC", "wins", "PXP", "reward"), rows)
    for model, own in found.fits.items():
        if bound := [name for one in own.values() for name in one.at_bound]:
            print(
                f"At a bound in {model}: {', '.join(f'{name} ({bound.count(name)})' for name in dict.fromkeys(bound))}."
            )


def fit_choices(
    data: File,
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

    ``more`` takes the command's other options, with ``_`` for ``-``.
    """
    given = more | {"models": models.split(",") if isinstance(models, str) else models, "fix": dict(pairs_of(fix))}
    options = checked(ChoiceOptions, {key: value for key, value in given.items() if value is not None}, "")
    path, folder, names = Path(data).expanduser(), new_folder(out, "choices", data), renamed(columns)
    if find_device(options.device).type != "cpu" or options.backend in ("torch", "compiled"):
        notify("A replay is one long chain of small steps, so the fit runs in fused kernels on the CPU.")
    recordings = (
        read_decisions(path, names, options.skip_invalid)
        if mazes is None
        else read_paths(path, Path(mazes).expanduser(), names, options.one_based, options.extent, options.skip_invalid)
    )
    rivals, left_out = _models(options, recordings), LEFT_OUT | {"subjects": "subjects with no choice"}
    if counted := [
        f"{recordings.left_out[key]:,} {what}" for key, what in left_out.items() if recordings.left_out[key]
    ]:
        notify(f"Left out: {', '.join(counted)}.")
    config = {"format": FORMAT, "fit": "choices", "data": str(data), "mazes": str(mazes or "")} | options.model_dump(
        exclude_none=True
    )
    config["columns"] = {key: name for key, name in names.items() if name not in (key, f"({key})")}
    with files.claim(folder):
        files.refuse_if_used(folder)  # another process may have used it meanwhile
        with progress_bar("fit choices", progress) as report:
            found = ChoiceFit(folder, recordings, _fit_all(rivals, recordings, options, report), config)
        found.save()
        files.write_toml(folder, files.CONFIG, config)
        outputs.write_fits(found)
        outputs.write_regressors(found)
        summary, rewards = outputs.write_summary(found, options.seed), outputs.write_simulations(found, options.seed)
        metrics = {f"{model}/{name}": value for model, own in summary.items() for name, value in own.items()}
        metrics |= {f"{name}/reward_per_trial": reward for name, reward in rewards.items()}
        metrics |= {f"left_out/{key}": recordings.left_out[key] for key in left_out}
        board, warnings = Board(folder, 0), []
        board.add_image("models", outputs.draw_models(found), 0)
        board.add_scalars({f"results/{name}": value for name, value in metrics.items()}, 0)
        board.close()
        if progress:
            _show(found, summary, rewards)
        if options.recover and (learners := rivals[len(BASELINES) :]):
            with progress_bar("recovery", progress) as report:
                recovery = recover(
                    learners, list(recordings.subjects.values()), outputs.longest_trial(found), options.recover,
                    options.held_out, options.starts, options.seed, options.threads or cores(), report,
                )  # fmt: skip
            write_recovery(folder, recovery)
            metrics |= {f"{model}/recovered": wins[model] for model, wins in recovery.confusion.items()}
            metrics |= {f"{model}/{name}_correlation": rho for (model, name), rho in recovery.correlations().items()}
            for warning in (warnings := recovery.warnings()):
                notify(f"warning: {warning}")
        found.results = {"format": FORMAT, "model": "choices", "data": str(data), "agents": len(recordings.subjects)}
        found.results |= {
            "seed": options.seed,
            "device": "cpu",
            "backend": "fused",
            "warnings": warnings,
            "metrics": metrics,
        }
        files.write_results(folder, found.results)
    return found
