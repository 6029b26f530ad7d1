"""``torchsr.train``."""

from os import PathLike
from pathlib import Path

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent
from torchsr.trainers.config import Config, brief, resolve
from torchsr.trainers.console import progress_bar
from torchsr.trainers.loop import Trainer
from torchsr.trainers.plan import check_disk, make_plan
from torchsr.trainers.run import Run
from torchsr.trainers.sources import Overrides, Source, Table, gather, read_toml
from torchsr.trainers.store import folder as files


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
) -> Run:
    """Train a population and return the finished run, as ``torchsr train`` does.

    ``config`` is a TOML file, a preset's name or a dictionary. ``set`` overrides any of its keys, as
    ``{"model.gamma": 0.9}`` or ``["model.gamma=0.9"]``. The run folder is ``out``, by default a new one under ``runs``.
    A mistake in the input raises ``UserError``.
    """
    if resume and out is None:
        raise UserError("--resume needs --out, the folder of the run to go on with.")
    folder = None if out is None else Path(out).expanduser()
    stored = _stored_config(folder) if folder and resume else None
    if folder and stored is None:
        files.refuse_if_used(folder, "" if resume else ", or add --resume to go on with it")

    flags = {"model": model, "env": env, "agents": agents, "steps": steps, "seed": seed, "backend": backend}
    flags |= {"device": device and str(device), "threads": threads}
    settings = resolve(gather([stored, config, flags], set or ()))
    plan = make_plan(settings)
    settings = settings.with_run(chunk=plan.chunk)
    if folder and stored is not None:
        _refuse_changes(folder, resolve(gather([stored])), settings)
    folder = folder or files.new_name(f"{settings.model_name}-{Path(settings.env_name).stem}")
    check_disk(settings, plan, folder)

    with files.claim(folder):
        if stored is None:
            files.refuse_if_used(folder)  # another process may have used it meanwhile
        trainer = Trainer(settings, plan, folder)
        with progress_bar(settings.model_name, progress) as report:
            results = trainer.run(report)
    return Run(folder, settings.table(), results, trainer.modules)


def _stored_config(folder: Path) -> Table | None:
    if not (folder / files.CONFIG).is_file():
        return None
    table = read_toml(folder / files.CONFIG)
    return table if "chunk" in table and "format" in table else None  # or else it is the user's own file


def _refuse_changes(folder: Path, stored: Config, wanted: Config) -> None:
    old, new = stored.identity(), wanted.identity()
    for key in sorted(old | new, key=lambda key: (not key.endswith("name"), key == "chunk")):
        if old.get(key) != new.get(key):
            raise UserError(
                f"--out {folder} holds another run, with {key} = {brief(old.get(key))} and not {brief(new.get(key))}. "
                "--resume can change only steps, device, backend, threads and log.checkpoint_seconds."
            )
