"""``make gpu-check``: settle in under nine minutes whether torchsr is right and fast on this machine's GPU."""

import fnmatch
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import torch

from torchsr.benchmarks import gpu
from torchsr.benchmarks.harness import Figure
from torchsr.benchmarks.jobs import Job, run_jobs
from torchsr.benchmarks.speed import RATE
from torchsr.core.kernels.team import TEAMS
from torchsr.core.threads import cores
from torchsr.trainers.cli import doctor
from torchsr.trainers.config import registry
from torchsr.trainers.migrations.formats import FORMAT
from torchsr.trainers.store import folder as files
from torchsr.trainers.train.backends.timing import Candidate

SECONDS = 510
PROCESS_BYTES = 4 << 30
SHARING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "TORCHINDUCTOR_COMPILE_THREADS": "2", "OMP_NUM_THREADS": "2"}
# Compiling every model's step would not fit in the time. These are mostly large products, dense or sparse.
COMPILED = ("ddc", "dhtm", "lstm", "rwkv")


def all_jobs(device: str) -> dict[str, Job]:
    """Return the jobs, the most wanted first."""
    jobs: dict[str, Job] = {}
    for team in TEAMS:
        jobs[f"sr-td by size, team of {team}"] = partial(gpu.population, Candidate("fused", team), device)
    jobs["JAX"] = partial(gpu.jax, device)
    jobs["train"] = partial(gpu.whole_run, device)
    jobs["resuming"] = partial(gpu.moving, device)
    jobs |= {name: partial(gpu.model, name, device) for name in registry.MODELS}
    jobs |= {f"{name} compiled": partial(gpu.compiled, name, device) for name in COMPILED}
    jobs["EM"] = partial(gpu.em, device)
    for backend in ("compiled", "torch"):
        jobs[f"sr-td by size, {backend}"] = partial(gpu.population, Candidate(backend), device)
    return jobs


def _best(metrics: Mapping[str, float], *patterns: str) -> float:
    return max((metrics[label] for pattern in patterns for label in fnmatch.filter(metrics, pattern)), default=0)


def targets(metrics: Mapping[str, float]) -> Iterator[Figure]:
    """A target is left out if a job that it needs has failed."""
    size = f"{gpu.AGENTS:,} agents"
    fused = _best(metrics, f"sr-td by size, team of */{size}")
    jax = _best(metrics, f"JAX/{size}")
    if fused:
        yield Figure(f"sr-td, {size} (the target is for an H100)", fused, RATE, at_least=1e9)
    if fused and jax:
        yield Figure(f"sr-td over JAX, {size}", fused / jax, "×", at_least=3)
    for name in registry.MODELS:
        on_card = _best(metrics, f"{name}/* at once", f"{name} compiled/* at once")
        on_cores = _best(metrics, f"{name}/{gpu.CORES}")
        if on_card and on_cores:
            yield Figure(f"{name} over {gpu.CORES}", on_card / on_cores, "×", at_least=2)


def check(jobs: Mapping[str, Job], out: Path, seconds: float, at_once: int) -> bool:
    """Run the jobs, and rewrite ``results.json`` after everything that they find. Return whether all was well."""
    results: dict[str, Any] = {"format": FORMAT, "devices": list(doctor.devices()), "versions": doctor.versions()}
    results["cores"] = cores()
    results |= {"finished": False, "metrics": {}, "missed": [], "failed": {}}

    def note(job: str, found: Figure | str) -> None:
        if isinstance(found, str):
            results["failed"][job] = found
            print(f"{job}: FAILED: {found.strip().splitlines()[-1]}", flush=True)
        else:
            label, missed = f"{job}/{found.name}", found.met is False
            results["metrics"] |= {label: found.value} if math.isfinite(found.value) else {}
            results["missed"] += [label] * missed
            print(f"{job}: {found.name}: {found.value:.3g} {found.unit}{'  MISSED' * missed}", flush=True)
        files.write_results(out, results)

    with files.claim(out):
        files.write_results(out, results)
        for outcome in run_jobs(jobs, seconds, at_once):
            note(*outcome)
        for figure in targets(dict(results["metrics"])):
            note("targets", figure)
        files.write_results(out, results | {"finished": True})
    print(f"{len(results['failed'])} jobs failed, and {len(results['missed'])} figures missed their bounds.")
    return not results["failed"] and not results["missed"]


def main(out: str | None = None) -> None:
    if not torch.cuda.device_count():
        sys.exit("gpu-check: torch sees no CUDA device.")
    folder = Path(out) if out else files.new_name("gpu-check")
    if (folder / files.RESULTS).exists():
        sys.exit(f"gpu-check: {folder} already holds results. Choose another folder.")
    print(f"The results go to {folder / files.RESULTS}", flush=True)
    at_once = max(min(2 * cores(), psutil.virtual_memory().available // PROCESS_BYTES), 1)
    with tempfile.TemporaryDirectory() as cache:  # so that no earlier pass is taken on trust
        os.environ.update(SHARING, TORCH_HOME=cache)
        sys.exit(not check(all_jobs("cuda"), folder, SECONDS, at_once))


if __name__ == "__main__":
    main(*sys.argv[1:])
