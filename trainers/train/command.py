"""``torchsr.train``."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent
from torchsr.trainers.config.notices import notices
from torchsr.trainers.config.resolve import Config, brief, resolve
from torchsr.trainers.config.sources import Overrides, Source, Table, gather, pairs_of, read_toml
from torchsr.trainers.console import notify, progress_bar
from torchsr.trainers.figures.formats import checked_format, saving_as
from torchsr.trainers.readers import inputs
from torchsr.trainers.store import expected
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.config_toml import read_stored, resolve_stored
from torchsr.trainers.store.run import Run
from torchsr.trainers.store.trust import admit, mark_as_own, vouch
from torchsr.trainers.train.loop import Trainer
from torchsr.trainers.train.plan import check_disk, make_plan, within_disk
from torchsr.trainers.train.ranks import launched


@inputs.tracked()
def train(
    config: Source | None = None,
    *,
    model: str | type[Agent] | None = None,
    env: str | PathLike[str] | type[Env] | None = None,
    agents: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
    device: str | None = None,
    backend: str | None = None,
    threads: int | None = None,
    set: Overrides | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    figures: str | None = None,
    trust: bool = False,
) -> Run:
    """Train a population and return the finished run, as ``torchsr train`` does.

    ``config`` is a TOML file, a preset's name or a dictionary. ``set`` overrides any of its keys, as
    ``{"model.gamma": 0.9}`` or ``["model.gamma=0.9"]``. The run folder is ``out``, by default a new one under ``runs``.
    ``figures`` is ``"svg"`` or ``"pdf"``, to save each figure in that format too.
    ``trust`` lets a stored run that you did not make import the code that it names, to be resumed or repeated.
    A mistake in the input raises ``UserError``. Under ``torchrun``, every rank makes this call and they share the run.
    """
    set = set if set is None or isinstance(set, str | Mapping) else list(set)  # it is read twice
    form = checked_format(figures)
    if resume and out is None:
        raise UserError("--resume needs --out, the folder of the run to go on with.")
    folder = None if out is None else Path(out).expanduser()
    stored = _stored_config(folder) if folder and resume else None
    if folder and stored is None:
        files.refuse_if_used(folder, "" if resume else ", or add --resume to go on with it")
    named = [key for key, _ in pairs_of(set or ()) if key in ("model", "env", "model.name", "env.name", "env.maze")]
    if resume and stored is None and config is None and model is None and env is None and not named:
        raise UserError(
            f"--resume: there is no run in {folder}. {_nearest_run(Path(str(folder)))}"
            "To begin one there, name a config, a --model or an --env."
        )

    flags = {"model": model, "env": env, "agents": agents, "steps": steps, "seed": seed, "backend": backend}
    flags |= {"device": device and str(device), "threads": threads}
    admit(config, trust)
    own = vouch(stored, folder / files.CONFIG, trust) if folder and stored else True
    before = resolve_stored(stored, folder) if folder and stored else None
    settings = resolve(table := gather([stored, config, flags], set or ()))
    if folder:
        refuse_clashes(folder, settings, form, resumed=stored is not None)
    if backend == "auto":  # which asks for a new choice
        settings = settings.with_run(chosen=None)
    ranks = launched()
    plan = make_plan(settings, ranks)
    if folder and before:
        _refuse_changes(folder, before, settings.with_run(chunk=plan.chunk))
    afresh = [f"There is no run in {folder} to resume, so one begins there."] * (resume and stored is None)
    for notice in () if ranks.rank else afresh + notices(settings, table):
        notify(notice)
    ranks.join()  # no rank writes before all have looked at the folder
    settings = settings.with_run(chosen=ranks.first(lambda: plan.chosen))
    if settings.run.chosen != plan.chosen:  # each rank has timed its own card
        plan = make_plan(settings, ranks)
    label = f"{settings.model_name}-{Path(settings.env_name).stem}"
    place = ranks.first(lambda: folder or files.new_name(label))
    chunk = ranks.first(lambda: within_disk(settings, plan, place).chunk)
    settings, plan = settings.with_run(chunk=chunk), replace(plan, chunk=chunk)

    with ExitStack() as claimed, saving_as(form):

        def claim() -> None:
            check_disk(settings, plan, place)
            claimed.enter_context(files.claim(place))
            if stored is None:
                files.refuse_if_used(place)  # another process may have used it meanwhile
            if own:
                mark_as_own(settings.table(), place)

        ranks.first(claim)
        shown = progress and ranks.rank == 0
        with files.claim(place, lock=False), progress_bar(settings.model_name, shown, forecast=False) as report:
            trainer = Trainer(settings, plan, place, ranks)
            results = trainer.run(report, notify if shown else lambda _: None)
    run = Run(place, settings.table(), results, trainer.modules)
    run._trials = trainer.by_trial
    return run


def refuse_clashes(folder: Path, config: Config, vector: str | None, resumed: bool) -> None:
    """Refuse a folder in which this run would meet a file that must be kept."""
    writes = dict(expected.RUN)
    for unused in {"svg", "pdf"} - {vector}:
        del writes[f"figures/*.{unused}"]
    if config.run.log.episodes:
        writes |= expected.EPISODES
    if config.run.log.trajectories:
        writes |= expected.TRAJECTORIES
    if config.sweeps():
        writes |= expected.SWEEP
    if resumed:
        files.refuse_clashes(folder, writes)
    else:
        files.refuse_if_used(folder, writes=writes)


@inputs.untracked()
def _stored_config(folder: Path) -> Table | None:
    if not (folder / files.CONFIG).is_file():
        return None
    table = read_toml(folder / files.CONFIG)
    if "fit" in table or not ({"chunk", "format"} <= table.keys() or files.holds_training(folder)):
        return None  # it is a fit's, or the user's own file
    return read_stored(folder / files.CONFIG)


def _nearest_run(folder: Path) -> str:
    runs = [str(path.parent) for path in folder.parent.glob(f"*/{files.CONFIG}")]
    return "".join(f"Did you mean {near}? " for near in get_close_matches(str(folder), runs, n=1))


def _refuse_changes(folder: Path, stored: Config, wanted: Config) -> None:
    old, new = stored.identity(), wanted.identity()
    for key in sorted(old | new, key=lambda key: (not key.endswith("name"), key == "chunk")):
        if old.get(key) != new.get(key):
            raise UserError(
                f"--out {folder} holds another run, with {key} = {brief(old.get(key))} and not {brief(new.get(key))}. "
                "--resume can change only steps, device, backend, team, threads and log.checkpoint_seconds."
            )
