"""``torchsr fit choices``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np

from torchsr.core.backend import find_device
from torchsr.core.threads import cores, torch_threads
from torchsr.fit.models import Model
from torchsr.fit.rewards.schedules import RewardModel
from torchsr.fit.setup import COMMON, Setup
from torchsr.fit.tiny_rnn import NAME as TINY_RNN
from torchsr.trainers.config.sources import pairs_of, plain
from torchsr.trainers.console import notify, print_table, progress_bar
from torchsr.trainers.figures.formats import checked_format, saving_as
from torchsr.trainers.fit.choices import checks, groups, outputs, simulations
from torchsr.trainers.fit.choices.decisions import read_decisions
from torchsr.trainers.fit.choices.fitting import Fitter
from torchsr.trainers.fit.choices.layouts import (
    CELLS,
    DECISIONS,
    IN_MAZES,
    KEYS,
    POSITIONS,
    TWO_STEP,
    Layout,
    open_choices,
)
from torchsr.trainers.fit.choices.limits import check_work
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.owners import read_owners
from torchsr.trainers.fit.choices.paths import Paths
from torchsr.trainers.fit.choices.recordings import LEFT_OUT, Recordings
from torchsr.trainers.fit.choices.recovery import recover, write_recovery
from torchsr.trainers.fit.choices.result import ChoiceFit
from torchsr.trainers.fit.choices.rivals import Rivals
from torchsr.trainers.fit.options import Data, File, config_of, finish, new_folder, options_of
from torchsr.trainers.forecast import LONG_SECONDS, duration_text
from torchsr.trainers.readers import inputs
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.opening import Source, given_names, renamed
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.trust import accept, mark_as_own


def _show(found: ChoiceFit, summary: dict[str, dict[str, float]], rewards: dict[str, float]) -> None:
    counts = np.sum([(one.choices, one.held_out_choices) for one in found.fits["random"].values()], 0)
    sums = list(zip(outputs.SUMMARY[:2], counts, strict=True))
    rows = [
        (
            model,
            *(f"{scores[name] / count:.4f}" if count else "" for name, count in sums),
            f"{scores['bic']:,.0f}", f"{round(scores['wins'], 1):g}", f"{scores['protected_exceedance']:.2f}",
            f"{rewards[model]:.2f}" if model in rewards else "",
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


def _point_out_idle_options(options: ChoiceOptions, kind: Layout, rivals: Rivals) -> None:
    models = rivals.models
    given, parts = options.model_fields_set, {name for model in models for name in model.terms}
    tabular, in_maze = parts - rivals.agents.keys(), kind in IN_MAZES
    idle = {
        "--one-based": options.one_based and kind != CELLS and "it is for the columns row and col",
        "--extent": options.extent and kind != POSITIONS and "it is for the columns x and y",
        "--missing-reward": options.missing_reward and in_maze and "in a maze, the goal pays",
        "--skip-invalid": options.skip_invalid
        and not (in_maze or options.offers)
        and "missed responses are left out without it",
        "--places": options.places and not options.offers and "it is for --offers",
        "--actions": options.actions and (in_maze or options.offers) and "the maze or --offers says what is on offer",
        "--pair": options.pair and kind != TWO_STEP and "it is for the column choice2",
        "--trials": options.trials and kind != DECISIONS and "it is for the column action",
        "--offers": options.offers and kind != DECISIONS and "it is for the column action",
        "--values": options.values and kind != DECISIONS and "it is for the column action",
        "--walls": "walls" in given and "value-iteration" not in parts and "only value-iteration plans around walls",
        "--initial": "initial" in given
        and tabular <= {"value-iteration"}
        and "it is for tabular models that learn values",
        "--recover": options.recover and parts <= {TINY_RNN} and "it needs a model that learns",
    }
    for option, reason in idle.items():
        if reason:
            notify(f"{option} has no effect: {reason}.")
    if rivals.in_torch and options.backend in ("compiled", "fused"):
        notify(f"The torch backend replays {', '.join(rivals.in_torch)}, since a fit has no other way to do so here.")
    if (tabular or not parts) and (options.device != "cpu" or options.backend in ("torch", "compiled")):
        notify("A tabular model's replay is one long chain of small steps, so it runs in fused kernels on the CPU.")
    if "hybrid" in parts and "common" not in options.fix and models[0].setup.common != COMMON:
        notify(f"hybrid takes a common transition's chance to be {models[0].setup.common:g}, as in these data.")


def read_choices(data: Data, mazes: File | None, options: ChoiceOptions) -> tuple[Recordings, Rivals, Account]:
    """Return the choices, the models to fit to them, and the account of the table's rows."""
    device = find_device(options.device)
    table, kind = open_choices(Source(data, options.table), renamed(KEYS, options.columns), options, mazes is not None)
    owners = read_owners(table)
    if mazes is None:
        recordings = read_decisions(table, owners, kind, options)
    else:
        paths = Paths(table, kind, Path(mazes).expanduser(), options.skip_invalid)
        recordings = paths.read(owners, options)
    recordings.note_groups(owners.groups, table.account)
    if options.reset_at:
        recordings.reset_at(owners.sessions)
    subjects = list(recordings.subjects.values())
    setup = Setup.of(recordings.task, subjects, options.initial, options.walls)
    rivals = Rivals(setup, options.fix, options.set, device, options.seed, options.backend)
    rivals.enter(options.models)
    check_work(recordings, rivals, options)
    groups.check_hierarchy(recordings, options)
    table.point_out_idle_options()
    _point_out_idle_options(options, kind, rivals)
    if options.held_out and all(choices.fitted(options.held_out) == len(choices.state) for choices in subjects):
        notify(f"No choice is held out: no subject has enough trials for --held-out {options.held_out:g}.")
    if mazes is None and not any(choices.reward.any() for choices in subjects):
        notify(f"Every reward in the column '{table.title('reward')}' is 0, so there is nothing to learn from.")
    elif unpaid := [subject for subject, choices in recordings.subjects.items() if not choices.reward.any()]:
        why = "" if mazes is None else " In a maze, only entering G pays."
        notify(f"warning: nothing is ever paid to subject {shorten(', '.join(unpaid), 80)}.{why}")
    return recordings, rivals, table.account


def _fit(found: ChoiceFit, rivals: Rivals, options: ChoiceOptions, progress: bool) -> Fitter:
    fitter = Fitter(found.cohort, list(found.data.subjects), found.data.groups, options)
    with progress_bar("fit choices", progress, forecast=False) as report:  # the models differ too much in cost
        rivals.prepare(fitter.fitted)
        for number, model in enumerate(rivals.models):
            report(number / len(rivals.models), model.name)
            if progress and (wait := fitter.expected_seconds(model)) > LONG_SECONDS:
                notify(f"{model.name}: expected time: very roughly {duration_text(wait)}.")
            found.fits[model.name] = fitter.fit(model)
        report(1.0)
    found.network = {name: own.cpu() for name, own in rivals.network.state_dict().items()} if rivals.network else {}
    return fitter


def _write(
    found: ChoiceFit, models: list[Model], reward_model: RewardModel, options: ChoiceOptions, progress: bool
) -> dict[str, float]:
    """Write the tables and the pictures, and return the metrics."""
    outputs.write_fits(found)
    outputs.write_regressors(found, models)
    summary = outputs.write_summary(found, options.seed)
    runs = simulations.run_freely(found, models, reward_model, options.seed, options.threads or cores())
    rewards = simulations.write_runs(found, runs)
    metrics = {f"{model}/{name}": value for model, scores in summary.items() for name, value in scores.items()}
    metrics |= {f"{name}/reward_per_trial": reward for name, reward in rewards.items()}
    metrics |= {f"left_out/{key}": found.data.left_out[key] for key in LEFT_OUT}
    if reward_model.obstacle:
        notify(
            f"The data do not show what unchosen options would have paid: {reward_model.obstacle}. "
            "So no rewards are simulated, and the checks use each model's predictions one step ahead."
        )
        behaviour = checks.one_step_ahead(found, models)
    else:
        behaviour = checks.of_runs(found, runs, models[0].setup)
    pictures = {"models": outputs.draw_models(found), "learning": checks.write_learning(found, behaviour)}
    if found.data.shape:
        simulations.draw_paths(found, runs)
    else:
        pictures["stay"] = checks.write_stays(found, behaviour, models[0].setup)
    board = Board(found.path, 0)
    for name, picture in pictures.items():
        board.add_image(name, picture, 0)
    board.add_scalars({f"results/{name}": value for name, value in metrics.items()}, 0)
    board.close()
    if progress:
        _show(found, summary, rewards)
    return metrics


@inputs.tracked()
def fit_choices(
    data: Data,
    mazes: File | None = None,
    *,
    models: str | type | Sequence[str | type] | None = None,
    columns: Mapping[str, str] | Sequence[str] = (),
    fix: Mapping[str, float] | Sequence[str] = (),
    set: Mapping[str, Any] | Sequence[str] = (),
    out: File | None = None,
    progress: bool = True,
    figures: str | None = None,
    **more: Any,
) -> ChoiceFit:
    """Fit models to each subject's choices and write a folder, as ``torchsr fit choices`` does.

    ``data`` is a file, a folder, a list of files, a DataFrame, a dictionary of columns or an array. ``models`` may hold
    your own classes. ``more`` takes the command's other options, with ``_`` for ``-``.
    """
    models = plain(models)
    given = {"models": models.split(",") if isinstance(models, str) else models, "columns": columns}
    form = checked_format(figures)
    options = options_of(ChoiceOptions, more | given | {"fix": dict(pairs_of(fix)), "set": dict(pairs_of(set))})
    folder = new_folder(out, "choices", data)
    recordings, rivals, account = read_choices(data, mazes, options)
    config = config_of("choices", data, options) | {"mazes": str(mazes or "")}
    config["columns"] = given_names(renamed(KEYS, options.columns))
    with files.claim_afresh(folder, "choices"), saving_as(form), torch_threads(options.threads or cores()):
        accept(config)
        mark_as_own(config, folder)
        found = ChoiceFit(folder, recordings, {}, config)
        fitter = _fit(found, rivals, options, progress)
        found.save()
        files.write_toml(folder, files.CONFIG, config)
        reward_model = RewardModel(found.cohort, recordings.task)
        metrics = _write(found, rivals.models, reward_model, options, progress)
        warnings = []
        groups.write_groups(found, fitter, rivals.models, progress)
        if options.recover and (learners := [own for own in rivals.models if own.terms.keys() - {TINY_RNN}]):
            with progress_bar("recovery", progress) as report:
                recovery = recover(learners, reward_model, simulations.longest_trial(found.cohort), options, report)
            write_recovery(folder, recovery)
            metrics |= {f"{model}/recovered": wins[model] for model, wins in recovery.confusion.items()}
            metrics |= {f"{model}/{name}_correlation": rho for (model, name), rho in recovery.correlations().items()}
            warnings += recovery.warnings()
        warnings += [*outputs.undetermined_warnings(found), *outputs.unsettled_warnings(found)]
        for warning in warnings:
            notify(f"warning: {warning}")
        results: dict[str, Any] = {"model": "choices", "agents": len(recordings.subjects), "seed": options.seed}
        results |= {
            "device": options.device if rivals.agents else "cpu",
            "backend": "torch" if rivals.in_torch else "fused",
            "checks": "one step ahead" if reward_model.obstacle else "simulated",
        }
        found.results = finish(folder, config, results | {"warnings": warnings, "metrics": metrics}, account)
    return found
