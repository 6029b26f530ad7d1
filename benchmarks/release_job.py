"""One job of the ``release`` benchmark. It runs under either version, so it uses only names that both have."""

import json
import math
import sys
import tempfile
import time
from typing import Any

import torch

import torchsr


def train(warm_up: int, metric: str = "return", **options: Any) -> tuple[float, float]:
    """Return the agent-steps per second and a metric. A shorter run comes first, which compiles the periodic work."""
    # Pictures are no part of a step, and the release draws more of them inside its loop.
    sys.modules[torchsr.train.__module__].Trainer._picture = lambda *_, **__: None
    shorter: dict[str, Any] = options | {"agents": 2, "steps": warm_up}
    for run in (shorter, options):
        with tempfile.TemporaryDirectory() as out:
            results = torchsr.train(**run, threads=1, out=out, progress=False).results
    return results["agent_steps_per_second"], results["metrics"].get(metric, math.nan)


def em(symbols: list[int], actions: list[int], clones: int, iterations: int) -> tuple[float, float]:
    """Return the steps per second of EM on a walk, and the bits per step that its last iteration began with."""
    walk, seconds = torchsr.Walk(symbols, actions), []
    for _ in range(8):  # the first compiles
        model, began = torchsr.CSCG(max(symbols) + 1, max(actions) + 1, clones), time.process_time()
        bits = model.em(walk, iterations)
        seconds.append(time.process_time() - began)
    return len(walk) * iterations / min(seconds), float(bits[0, -1])


if __name__ == "__main__":
    time.perf_counter = time.process_time  # the trainer then times its loop by the CPU
    torch.set_num_threads(1)
    options = json.load(sys.stdin)
    rate, result = (train if "model" in options else em)(**options)
    print(json.dumps({"rate": rate, "result": result, "source": torchsr.__file__}))
