"""Whether EM is quicker on a card, as a blocked scan, or in the CPU's kernels. Both are timed, once for each size."""

import copy
import hashlib
import math
import time

import torch

from torchsr.core import disk
from torchsr.core.kernels.jit import sources
from torchsr.cscg import scan
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Walk

SYMBOLS = 4
ACTIONS = 4
MOST_BYTES = 1 << 30  # on the card; larger work is taken to cost in proportion
MOST_HOST_STEPS = 20_000  # its time is in proportion to the steps
AGREEMENT = 1e-3  # in bits per step


def _walk(steps: int) -> Walk:
    generator = torch.Generator().manual_seed(0)
    return Walk(*(torch.randint(count, (steps,), generator=generator) for count in (SYMBOLS, ACTIONS)))


def _iteration_seconds(graphs: CSCG, walk: Walk) -> float:
    graphs.em(walk, 1).cpu()  # which may compile
    began = time.perf_counter()
    graphs.em(walk, 2).cpu()
    return (time.perf_counter() - began) / 2


def host_seconds(agents: int, steps: int, clones: int, threads: int) -> float:
    """Return the time of one iteration of EM in the CPU's kernels."""
    timed_steps = min(steps, MOST_HOST_STEPS)
    graphs = CSCG(SYMBOLS, ACTIONS, clones, agents=min(agents, threads), backend="fused", threads=threads)
    return _iteration_seconds(graphs, _walk(timed_steps)) * math.ceil(agents / threads) * steps / timed_steps


def scan_seconds(device: torch.device, agents: int, steps: int, clones: int) -> float:
    """Return the same on a card, or infinity if the card does not give what the CPU gives."""
    budget = min(MOST_BYTES, torch.cuda.mem_get_info(device)[0] // 2)
    timed_steps = max(min(steps, budget // (scan.BYTES * clones)), 1)
    timed_agents = max(min(agents, budget // (scan.BYTES * clones * timed_steps)), 1)
    one = CSCG(SYMBOLS, ACTIONS, clones, threads=1)
    short = _walk(4 * scan.chunk_length(clones))
    found = copy.deepcopy(one).to(device).em(short, 2).cpu()
    if not torch.allclose(found, one.em(short, 2), 0, AGREEMENT):
        return math.inf
    graphs = CSCG(SYMBOLS, ACTIONS, clones, agents=timed_agents).to(device)
    return _iteration_seconds(graphs, _walk(timed_steps)) * agents * steps / (timed_agents * timed_steps)


def scan_pays(device: torch.device, agents: int, steps: int, clones: int, threads: int, at_once: int = 0) -> bool:
    """Return whether EM is quicker on a device, which takes ``at_once`` of the agents together, by default all.

    The answer is remembered for that kind of card and sizes within a factor of two, so that a fit can be repeated.
    """
    if device.type == "cpu":
        return False
    at_once = at_once or agents
    sizes = [(size - 1).bit_length() for size in (agents, at_once, steps)]
    subject = torch.cuda.get_device_name(device), torch.__version__, sizes, clones, threads
    name = hashlib.sha256(sources() + repr(subject).encode()).hexdigest()[:32] + ".timed"

    def gain() -> float:
        on_card = agents / at_once * scan_seconds(device, at_once, steps, clones)
        return host_seconds(agents, steps, clones, threads) / on_card

    return disk.measured(name, gain) > 1
