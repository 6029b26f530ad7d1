"""``make gpu-check``: settle in under nine minutes whether torchsr is right and fast on this machine's GPU."""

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
from torchsr.core.threads import cores
from torchsr.trainers.cli import doctor
from torchsr.trainers.config import registry
from torchsr.trainers.config.sources import FORMAT
from torchsr.trainers.store import folder as files

SECONDS = 510
PROCESS_BYTES = 4 << 30
SHARING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "TORCHINDUCTOR_COMPILE_THREADS": "2", "OMP_NUM_THREADS": "2"}


def all_jobs(device: str) -> dict[str, Job]:
    """Return the jobs, the most wanted first."""
    jobs: dict[str, Job] = {"sr-td fused": partial(gpu.population, "fused", device), "JAX": partial(gpu.jax, device)}
    jobs |= {"resuming": partial(gpu.moving, device)}
    jobs |= {name: partial(gpu.model, name, device) for name in registry.MODELS} | {"EM": partial(gpu.em, device)}
    return jobs | {f"sr-td {backend}": partial(gpu.population, backend, device) for backend in ("compiled", "torch")}


def _targets(metrics: Mapping[str, float]) -> Iterator[Figure]:
    fused, jax = (
        max((rate for label, rate in metrics.items() if label.startswith(f"{job}/")), default=0)
        for job in ("sr-td fused", "JAX")
    )
    if fused:
        yield Figure("fused at its best (the target is for an H100)", fused, RATE, at_least=3e8)
    if fused and jax:
        yield Figure("fused / fastest JAX", fused / jax, "×", at_least=3)


def check(jobs: Mapping[str, Job], out: Path, seconds: float, at_once: int) -> bool:
    """Run the jobs, and rewrite ``results.json`` after everything that they find. Return whether all was well."""
    results: dict[str, Any] = {"format": FORMAT, "devices": list(doctor.devices()), "versions": doctor.versions()}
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
        for figure in _targets(dict(results["metrics"])):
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
