"""A film of a saved run's agents, or of each model in a comparison."""

import math
from os import PathLike
from pathlib import Path

from torchsr.core.errors import UserError, suggest
from torchsr.core.threads import torch_threads
from torchsr.trainers.store import folder as files
from torchsr.trainers.store import ledger
from torchsr.trainers.store.config_toml import resolve_stored
from torchsr.trainers.store.run import Run, load
from torchsr.trainers.train.stepping import held_copy
from torchsr.trainers.watch.film import tiles_of, write_gif
from torchsr.trainers.watch.shots import SHOWN, can_be_drawn, shoot

AGENTS, STEPS, MOST_AGENTS, MOST_SHOTS = 4, 100, 16, 8000


def _runs_in(folder: Path, trust: bool) -> list[Run]:
    """A folder of runs, such as a comparison, gives them all."""
    inner = [] if (folder / files.CONFIG).exists() else sorted(folder.glob(f"*/{files.CONFIG}"))
    runs = [load(place, trust=trust) for place in [config.parent for config in inner] or [folder]]
    if not (trained := [run for run in runs if isinstance(run, Run)]):
        raise UserError(f"{folder} holds a fit, which has no agents to watch. watch takes a run or a comparison.")
    return trained


def watch(
    run: str | PathLike[str] | Run,
    *,
    agents: int | None = None,
    steps: int = STEPS,
    show: str | None = None,
    out: str | PathLike[str] | None = None,
    trust: bool = False,
) -> Path:
    """Write a GIF of a run's first agents going on in their last phase, as ``torchsr watch`` does; return its path.

    ``run`` may also be a comparison's folder. ``show`` is ``"values"`` or ``"belief"``. The run is left as it was.
    ``trust`` lets a run that you did not make import the code that it names.
    """
    folder = run.path if isinstance(run, Run) else Path(run).expanduser()
    path = folder / "watch.gif" if out is None else Path(out).expanduser()
    if path.suffix.lower() != ".gif" or path.is_dir():
        raise UserError(f"--out {path} must be a file whose name ends in .gif.")
    if show not in (None, *SHOWN):
        raise UserError(f"--show {show} is not known. {suggest(str(show), SHOWN)}")
    ledger.refuse_if_kept(path.parent, path.name)
    runs = _runs_in(folder, trust)
    each = (AGENTS if len(runs) == 1 else 1) if agents is None else agents
    if each < 1 or each * len(runs) > MOST_AGENTS:
        several = f" for each of the {len(runs)} runs in {folder}" * (len(runs) > 1)
        raise UserError(f"--agents {each}{several}: a film shows from 1 to {MOST_AGENTS} agents.")
    longest = MOST_SHOTS // (each * len(runs))
    if not 1 <= steps <= longest:
        raise UserError(f"--steps {steps}: a film of {each * len(runs)} agent(s) has from 1 to {longest:,} steps.")
    tiles = []
    with torch_threads(1):
        for one in runs:
            config = resolve_stored(one.config | {"device": "cpu"}, one.path)
            if agents and agents > config.run.agents:
                raise UserError(f"--agents {agents}, but {one.path} has only {config.run.agents}.")
            count, chunk = min(each, config.run.agents), config.run.chunk or config.run.agents
            loaded = one._load(min(chunk * math.ceil(count / chunk), config.run.agents))
            env, agent = held_copy(config, *loaded, count, wake=True)
            if not can_be_drawn(env):
                raise UserError(
                    f"the world {config.env_name} cannot be drawn, since it has no true_places or sketch_frame."
                )
            tiles += tiles_of(config.model_name, shoot(env, agent, steps, show))
    columns = each if len(runs) > 1 and each > 1 else 2 if len(tiles) == 4 else min(len(tiles), 3)
    with files.claim(path.parent, lock=False), files.replacing(path.parent, path.name) as partial:
        write_gif(partial, tiles, columns)
    return path
