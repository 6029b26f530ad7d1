"""Running the experiments side by side. Each is stored when it ends, so a reproduction can be resumed."""

import json
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from torchsr.core.errors import UserError
from torchsr.core.threads import cores
from torchsr.successor.agent import SuccessorAgent
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import Table, gather
from torchsr.trainers.migrations.formats import FORMAT, migrated_identity
from torchsr.trainers.papers.dhtm.design import effort
from torchsr.trainers.store.checkpoint import write_tensors
from torchsr.trainers.train import stepping
from torchsr.trainers.train.backends.runner import Episodes, joined
from torchsr.trainers.train.capacity import free_memory
from torchsr.trainers.train.plan import make_plan

STRIDE = 100  # steps between readings of the scores
PROCESS_BYTES = 2 << 30
Record = dict[str, np.ndarray]
"""``returns`` [agent, episode]; of a successor-feature agent also ``maps`` and ``visits``, and the running ``sums`` and
``counts`` of its scores as [agent, episode + 1, score]. ``chances`` [agent, reading, variable] are those that the
memory gave to the symbols just before each reading, or NaN once the agent has finished."""


def record(config: Config) -> Record:
    plan, chunks = make_plan(config), []
    with stepping.workers(plan) as pool:
        for first, size in plan.chunks():
            env, agent = config.build(first, size)
            runner = stepping.chunk_runner(config, first, env, agent, plan, pool)
            blocks: list[Episodes] = []
            scores = agent.scores if isinstance(agent, SuccessorAgent) else None
            readings, chances = [], []
            while not stepping.protocol_over(env):
                if (parent := multiprocessing.parent_process()) and not parent.is_alive():
                    sys.exit(1)
                blocks.append(runner.advance(len(blocks) * STRIDE, (len(blocks) + 1) * STRIDE))
                if scores:
                    readings.append(torch.stack([scores.sums, scores.counts.double()]).cpu().numpy())
                    chances.append(scores.expected.gather(2, agent.get_buffer("symbols")[..., None])[..., 0].cpu())
            episodes = joined(blocks).records.reshape(size, -1)
            chunks.append({"returns": episodes["total_reward"].copy()})
            if scores:
                sums, counts = _at_episode_ends(np.stack(readings), episodes["end"])
                lived = STRIDE * np.arange(1, len(chances) + 1)[:, None] <= episodes["end"][:, -1, None, None]
                sampled = np.where(lived, torch.stack(chances, 1).numpy(), np.nan)
                chunks[-1] |= {"sums": sums, "counts": counts, "chances": sampled}
                chunks[-1] |= {"maps": scores.maps.cpu().numpy(), "visits": scores.visits.cpu().numpy()}
    longest = max(chunk["chances"].shape[1] for chunk in chunks) if "chances" in chunks[0] else 0
    for chunk in chunks if longest else ():
        missing = [(0, 0), (0, longest - chunk["chances"].shape[1]), (0, 0)]
        chunk["chances"] = np.pad(chunk["chances"], missing, constant_values=np.nan)
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _at_episode_ends(readings: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Interpolate [reading, kind, agent, score] to [kind, agent, episode + 1, score]."""
    readings = np.concatenate([0 * readings[:1], readings])
    found = np.empty((2, len(ends), ends.shape[1] + 1, readings.shape[3]))
    for kind, k, score in np.ndindex(*readings.shape[1:]):
        times = np.minimum(np.arange(len(readings)) * STRIDE, ends[k, -1])
        found[kind, k, :, score] = np.interp([0, *ends[k]], times, readings[:, kind, k, score])
    return found


def _job(named: tuple[str, Table]) -> tuple[str, Record]:
    return named[0], record(resolve(gather([named[1]])))


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run(configs: Mapping[str, Config]) -> Iterator[tuple[str, Record]]:
    """On a CPU, each thread is a process with an experiment of its own: much of a step of 16 agents is Python."""
    run = next(iter(configs.values())).run
    threads = run.threads or cores()
    room = max(free_memory(torch.device("cpu")) // PROCESS_BYTES, 1)
    processes = min(threads, len(configs), room) if run.device == "cpu" else 1
    jobs = [(name, config.with_run(threads=threads // processes).table()) for name, config in configs.items()]
    if processes == 1:
        yield from map(_job, jobs)
        return
    with multiprocessing.get_context("spawn").Pool(processes, _leave_ctrl_c_to_the_parent) as pool:
        yield from pool.imap_unordered(_job, jobs)


def _notes(config: Config) -> dict[str, str]:
    return {"format": str(FORMAT), "config": json.dumps(config.identity())}


def _stored(path: Path, config: Config) -> Record:
    try:
        with safe_open(path, "np") as file:
            notes, found = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        settings = migrated_identity(json.loads(notes["config"]), int(notes["format"]), path)
    except (SafetensorError, OSError, LookupError, TypeError, json.JSONDecodeError) as error:
        raise UserError(f"{path} is damaged: {error}. Delete it and --resume to run that experiment again.") from None
    wanted = json.loads(_notes(config)["config"])
    for key, value in settings.items():
        if wanted.get(key) != value:
            raise UserError(f"{path} was run with {key} = {value!r}, not {wanted.get(key)!r}. Choose another --out.")
    return found


def record_all(configs: Mapping[str, Config], folder: Path, report: Callable[[float], None]) -> dict[str, Record]:
    """Return every experiment's record, running those that the folder does not hold yet."""
    names = {name: f"experiments/{name}.safetensors" for name in configs}
    records = {
        name: _stored(folder / names[name], configs[name]) for name in configs if (folder / names[name]).exists()
    }
    waiting = {name: config for name, config in configs.items() if name not in records}
    report(sum(map(effort, records)) / sum(map(effort, configs)))
    for name, found in _run(waiting) if waiting else ():
        tensors = {key: torch.from_numpy(np.ascontiguousarray(array)) for key, array in found.items()}
        write_tensors(folder, names[name], tensors, _notes(configs[name]))
        records[name] = found
        report(sum(map(effort, records)) / sum(map(effort, configs)))
    return records
