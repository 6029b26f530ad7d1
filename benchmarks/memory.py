"""Peak memory, each run in a process of its own."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from torchsr.benchmarks.harness import MAZE, Figure, Machine
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.plan import agent_bytes

AGENTS = 8192
_PROGRAM = """
import sys, torchsr
torchsr.train(env={maze!r}, agents={agents}, steps={steps}, backend={backend!r}, threads={threads}, out={out!r},
              resume=True, progress=False)
"""
_PRINT_PEAK = """
try:  # Linux's ru_maxrss would start from the parent's peak
    print(1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]))
except OSError:
    import resource
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def peak_of(program: str) -> int:
    """Return the most bytes that a Python program holds."""
    return int(subprocess.run([sys.executable, "-c", program + _PRINT_PEAK], check=True, capture_output=True).stdout)


def _peak(machine: Machine, out: Path, agents: int, steps: int) -> int:
    options = {"backend": machine.backend, "threads": machine.threads, "out": str(out)}
    return peak_of(_PROGRAM.format(maze=MAZE, agents=agents, steps=steps, **options))


def memory(machine: Machine) -> Iterator[Figure]:
    """Peak memory of sr-td with episodes.csv and checkpoints on, beyond that of a one-agent run."""
    tensors = AGENTS * agent_bytes(resolve(gather([{"env": MAZE}])))
    with tempfile.TemporaryDirectory() as scratch:
        # The first run may have to compile, which takes memory of its own.
        interpreter = min(_peak(machine, Path(scratch, name), 1, 1000) for name in ("cold", "warm"))
        short = _peak(machine, Path(scratch, "short"), AGENTS, 10_000)
        long = _peak(machine, Path(scratch, "long"), AGENTS, 80_000)
        resumed = _peak(machine, Path(scratch, "short"), AGENTS, 12_000)
    yield Figure("the interpreter", interpreter / 1e6, "MB")
    yield Figure(f"tensors of {AGENTS:,} agents", tensors / 1e6, "MB")
    for name, peak in (("10,000 steps", short), ("80,000 steps", long), ("resumed", resumed)):
        yield Figure(f"peak / tensors, {name}", (peak - interpreter) / tensors, "×", at_most=1.5)
