"""The present code beside the released commit."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchsr.benchmarks import needs
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.limits import ARITHMETIC
from torchsr.benchmarks.rooms import room_walk
from torchsr.core.errors import UserError

RELEASE = "765cd15"
CHECKOUT = Path(__file__).resolve().parents[1]
PRESENT = Path(sys.modules["torchsr"].__path__[0]).parent
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
WITHOUT_AVX512 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
}
CLONES = 20
ROUNDS = 3  # the best counts, since a shared machine can halve a rate from one minute to the next


class Job(NamedTuple):
    options: Mapping[str, Any]
    """For ``release_job.py``."""
    at_least: float
    """The target for the ratio of the rates."""
    needs: Callable[[], Mapping[str, float]]
    """What one step cannot do without, for any of the limits in ``limits.py``: operations, or bytes read."""
    result: str = "mean return"
    avx2: bool = False


def _training(model: str, env: str, agents: int, steps: int, warm_up: int) -> dict[str, Any]:
    return {"model": model, "env": env, "agents": agents, "steps": steps, "warm_up": warm_up}


def jobs() -> dict[str, Job]:
    room = room_walk(0, 50_000, colours=20)
    walk = {"symbols": room.colours.tolist(), "actions": room.actions.tolist(), "clones": CLONES, "iterations": 20}
    return {
        "active-inference in w-maze": Job(
            _training("active-inference", "w-maze", 128, 600, 20), 30, needs.active_inference
        ),
        "cscg in pinball": Job(_training("cscg", "pinball", 3, 1000, 500), 10, needs.cscg),
        "lstm in pinball": Job(_training("lstm", "pinball", 8, 400, 40), 2.5, needs.lstm),
        "rwkv in pinball": Job(_training("rwkv", "pinball", 8, 400, 40), 2.5, needs.rwkv),
        "lstm in four-rooms": Job(  # where every episode returns 1
            _training("lstm", "four-rooms", 4, 500, 40) | {"metric": "surprise_memory"},
            20,
            needs.small_lstm,
            "surprise",
        ),
        "dhtm in pinball": Job(_training("dhtm", "pinball", 32, 3000, 500), 2, needs.dhtm),
        "EM, 20×20, AVX2": Job(walk, 1.5, partial(needs.em, CLONES), "bits per step", avx2=True),
    }


def export(commit: str, folder: Path) -> None:
    """Write a commit's files into a folder."""
    try:
        archive = subprocess.run(["git", "-C", CHECKOUT, "archive", commit], check=True, capture_output=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise UserError(
            f"the benchmark 'release' needs git and commit {commit} of the project's history, which {CHECKOUT} lacks. "
            "Run it in a full clone."
        ) from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def _python(root: Path, avx2: bool, *arguments: str, given: object = None) -> dict[str, Any]:
    """Run Python with the package that is in ``root``, and return the JSON that it prints last."""
    narrowed = WITHOUT_AVX512 if avx2 and torch.backends.cpu.get_cpu_capability() == "AVX512" else {}
    variables = os.environ | ONE_THREAD | narrowed | {"PYTHONPATH": str(root)}
    command = [sys.executable, "-P", *arguments]
    done = subprocess.run(
        command, input=json.dumps(given), env=variables, stdout=subprocess.PIPE, text=True, check=True
    )
    return dict(json.loads(done.stdout.splitlines()[-1]))


def measure(root: Path, job: Job) -> tuple[float, float]:
    """Return a job's rate and result under the package that is in ``root``."""
    found = _python(root, job.avx2, str(Path(__file__).with_name("release_job.py")), given=job.options)
    if not Path(found["source"]).is_relative_to(root):
        raise UserError(f"the benchmark 'release' meant to run the code in {root}, but got {found['source']}.")
    return found["rate"], found["result"]


def compare(name: str, job: Job, released: Path, limits: Mapping[str, float]) -> Iterator[Figure]:
    rounds = [(measure(released, job), measure(PRESENT, job)) for _ in range(ROUNDS)]
    (old_rate, old_result), (rate, result) = map(max, zip(*rounds, strict=True))
    yield Figure(f"{name}: {RELEASE}", old_rate, "steps/s")
    yield Figure(f"{name}: now", rate, "steps/s")
    yield Figure(f"{name}: now / {RELEASE}", rate / old_rate, "×", at_least=job.at_least)
    yield Figure(f"{name}: {job.result}, {RELEASE}", old_result)
    yield Figure(f"{name}: {job.result}, now", result)
    for limit, amount in job.needs().items():
        yield Figure(f"{name}: share of {limit}", 100 * rate * amount / limits[limit], "%")


def release(machine: Machine) -> Iterator[Figure]:
    """Whole agents and EM beside commit 765cd15, on one thread, by CPU time; and their share of the core's limits."""
    with tempfile.TemporaryDirectory() as folder:
        export(RELEASE, Path(folder))
        limits = {avx2: _python(PRESENT, avx2, "-m", "torchsr.benchmarks.limits") for avx2 in (False, True)}
        for avx2, rates in limits.items():
            for limit, rate in rates.items():
                yield Figure(
                    f"limit{', AVX2' * avx2}: {limit}", rate / 1e9, "GFLOP/s" if limit == ARITHMETIC else "GB/s"
                )
        for name, job in jobs().items():
            yield from compare(name, job, Path(folder), limits[job.avx2])
