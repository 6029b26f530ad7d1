"""Whether a fused kernel can be trusted on a kind of card.

It is tried on agents of its own, and in a process of its own: after a bad address, CUDA serves a process no more.
"""

import copy
import functools
import json
import subprocess
import sys
import warnings
from collections.abc import Callable

import torch

from torchsr.core import disk
from torchsr.core.env import Env
from torchsr.core.roles import Agent, Periodic
from torchsr.core.threads import torch_threads
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.console import notify
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends import timing, trial
from torchsr.trainers.train.backends.batches import restated_parts
from torchsr.trainers.train.backends.cuda import driver, toolchain
from torchsr.trainers.train.backends.cuda.runner import CudaRunner, Launch
from torchsr.trainers.train.backends.runner import RECORD, Runner
from torchsr.trainers.train.backends.stepped import SteppedRunner

AGENTS, MOST_BYTES = driver.WARP + 1, 256 << 20
STEPS = 160
LONGEST_SECONDS = 300
READY = "ready"

_faults: dict[str, str] = {}  # for this process alone, since the cause may pass


def fault(config: Config, device: torch.device, team: int) -> str | None:
    """Return why a config's kernel must not run on a device with a team of this size, or None if it may."""
    if problem := toolchain.problem(torch.cuda.get_device_capability(device)):
        return problem
    name = None
    try:
        programs = Launch(*config.build(0, 1, None), team).programs()
        name = trial.pass_name([program.name for program in programs], device)
        if name in _faults:
            return _faults[name]
        new = disk.read(name) is None
        if new:
            notify(
                f"Building and checking the kernel of {config.model_name} for this kind of card, once: team of {team}."
            )
        codes = [program.code(driver.architecture(device)) for program in programs]
        if new and not _passes_apart(config, device, team):
            check(config, device, functools.partial(CudaRunner, team=team))
        for code in codes:
            driver.load(code, device)
    except Exception as error:
        return _faults.setdefault(name, trial.reason(error)) if name else trial.reason(error)
    if new:
        disk.write(name, b"")
    return None


def _passes_apart(config: Config, device: torch.device, team: int) -> bool:
    """Run ``check`` in a new process. Return False if that cannot import the classes, or is not let on to the card."""
    program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import main; main({team})"
    table = json.dumps(config.table() | {"device": str(device)})
    try:
        done = subprocess.run(
            [sys.executable, "-c", program], input=table, capture_output=True, text=True, timeout=LONGEST_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise trial.Mismatch(f"its check did not end within {LONGEST_SECONDS} seconds") from None
    lines = done.stdout.splitlines()
    if READY in lines and done.returncode:
        raise trial.Mismatch(lines[-1] if lines[-1] != READY else f"its check died with status {done.returncode}")
    return READY in lines


def main(team: int) -> None:
    config = resolve(gather([json.load(sys.stdin)]))
    device = torch.zeros(1, device=config.run.device).device
    print(READY, flush=True)
    try:
        check(config, device, functools.partial(CudaRunner, team=team))
    except Exception as error:
        print(trial.reason(error), flush=True)
        sys.exit(1)


def _sample(config: Config) -> tuple[Env, Agent]:
    each = sum(tensor.nbytes for tensor in state_of(*config.build(0, 1, None)).values())
    env, agent = timing.sample(config, min(max(MOST_BYTES // each, 1), AGENTS))
    env.schedule.explores = True
    return env, agent


def _outcome(runner: Runner, env: Env, agent: Agent) -> trial.Outcome:
    """Each agent's episodes count too, summed up."""
    sums, now = torch.zeros(len(runner.time), len(RECORD.names or ()), dtype=torch.float64), 0

    def take(steps: int) -> None:
        nonlocal now
        counts, records = runner.advance(now, now := now + steps)
        fields = torch.stack([torch.tensor(records[name].tolist()).double() for name in RECORD.names or ()], 1)
        sums.index_add_(0, torch.repeat_interleave(torch.from_numpy(counts).long()), fields)

    runner.periodic = []  # their work would magnify rounding, so it is checked apart
    episodes = {f"the episodes' {name}": sums[:, number] for number, name in enumerate(RECORD.names or ())}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that nothing runs that work
        return trial.drive(env, state_of(env, agent) | episodes, take, STEPS)


@torch.no_grad()
def check(config: Config, device: torch.device, fused: Callable[[Env, Agent], Runner]) -> None:
    """Raise unless the kernel on the device does what the Module does on the CPU."""
    env, agent = _sample(config)
    twin_env, twin = copy.deepcopy(env).to(device), copy.deepcopy(agent).to(device)
    with torch_threads(1):
        expected = _outcome(SteppedRunner(env, agent, "torch", notify), env, agent)
    runner = fused(twin_env, twin)
    trial.compare(_outcome(runner, twin_env, twin), expected)
    for part, twin_part in zip(restated_parts(agent), restated_parts(twin), strict=True):
        _check_batch(part, twin_part, runner)


def _check_batch(part: Periodic, twin: Periodic, runner: Runner) -> None:
    """Do the periodic work on both sides, from the same state."""
    before = copy.deepcopy(part.state_dict())
    alive = runner.time == runner.time.max()
    twin.load_state_dict(before)
    with torch_threads(1):
        part.consolidate(alive.cpu())
    runner.consolidate(twin, alive)
    trial.compare_changes(twin.state_dict(), part.state_dict(), before)
