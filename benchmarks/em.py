"""An iteration of EM on a clone graph, beside dynamax, hmmlearn and the way that the field's code is written."""

import copy
import logging
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numba
import numpy as np
import torch

from torchsr.benchmarks.em_dynamax import dynamax_em
from torchsr.benchmarks.harness import Figure, Machine, Timing, one_core
from torchsr.benchmarks.rooms import room_walk
from torchsr.core.threads import torch_threads
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Walk
from torchsr.trainers.console import notify

STEPS, LATE, PSEUDOCOUNT = 50_000, 150, 1e-10
TIMES_BASELINE = {(20, 20): 10, (4, 70): 20}
RATE = "steps/s"


@numba.njit
def _dense_counts(
    transitions: np.ndarray, symbols: np.ndarray, actions: np.ndarray, clones: int
) -> tuple[np.ndarray, float]:
    """Slice one [action, state, state] array, and allocate each step's messages and block of counts."""
    counts, beliefs = np.zeros_like(transitions), np.empty((len(symbols), clones), transitions.dtype)
    beliefs[0], nats = 1 / clones, np.log(transitions.shape[1] / clones)
    for t in range(1, len(symbols)):
        i, j = symbols[t - 1] * clones, symbols[t] * clones
        joint = beliefs[t - 1] @ np.ascontiguousarray(transitions[actions[t - 1], i : i + clones, j : j + clones])
        chance = joint.sum()
        beliefs[t], nats = joint / chance, nats - np.log(chance)
    future = np.ones(clones, transitions.dtype)
    for t in range(len(symbols) - 1, 0, -1):
        i, j = symbols[t - 1] * clones, symbols[t] * clones
        block = np.ascontiguousarray(transitions[actions[t - 1], i : i + clones, j : j + clones])
        pairs = beliefs[t - 1].reshape(-1, 1) * block * future.reshape(1, -1)
        counts[actions[t - 1], i : i + clones, j : j + clones] += pairs / pairs.sum()
        future = block @ future
        future = future / future.sum()
    return counts, nats / len(symbols) / np.log(2)


def baseline_iteration(
    transitions: np.ndarray, walk: Walk, clones: int, pseudocount: float
) -> tuple[np.ndarray, float]:
    """Return the next transitions, and the bits per step under these."""
    counts, bits = _dense_counts(transitions, walk.symbols.numpy(), walk.actions.numpy(), clones)
    counts += pseudocount
    return counts / counts.sum(2, keepdims=True), bits


def _hmmlearn(model: CSCG, walk: Walk) -> Callable[[], object]:
    """It knows no actions, and visits every pair of states."""
    from hmmlearn.hmm import CategoricalHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)  # it warns that the timed walk is short
    states = model.symbols * model.most
    hmm = CategoricalHMM(
        states, n_features=model.symbols, n_iter=1, params="t", init_params="", implementation="scaling"
    )
    transitions = model.transitions()[0].double().mean(0).numpy()
    hmm.startprob_, hmm.emissionprob_ = np.full(states, 1 / states), np.eye(model.symbols).repeat(model.most, 0)

    def iterate() -> None:
        hmm.transmat_ = transitions / transitions.sum(1, keepdims=True)
        hmm.fit(walk.symbols.numpy()[:, None])

    return iterate


def _timed(job: Callable[[], object], steps: int) -> Callable[[], Timing]:
    def run() -> Timing:
        began = time.perf_counter()
        job()
        return Timing(steps / (time.perf_counter() - began), 0)

    return run


def _walk(steps: int, symbols: int) -> Walk:
    room = room_walk(0, steps, colours=symbols)
    return Walk(room.colours, room.actions)


def _race(machine: Machine, model: CSCG, walk: Walk, early: bool) -> dict[str, Timing]:
    dense, state = model.transitions()[0].numpy(), {name: tensor.clone() for name, tensor in model.state_dict().items()}

    def ours(backend: str, walk: Walk, iterations: int) -> Callable[[], Timing]:
        twin = CSCG(model.symbols, model.actions, model.most, backend=backend)

        def job() -> None:
            twin.load_state_dict(state)
            twin.em(walk, iterations)

        return _timed(job, len(walk) * iterations)

    jobs = {"baseline": _timed(lambda: baseline_iteration(dense, walk, model.most, PSEUDOCOUNT), len(walk))}
    jobs["fused"] = ours("fused", walk, 10)
    if early:
        jobs["torch"] = ours("torch", walk[:5000], 1)
        if find_spec("hmmlearn"):
            jobs["hmmlearn"] = _timed(_hmmlearn(model, walk[:2000]), 2000)
    return machine.best_of_rounds(jobs)


def _beside_dynamax(machine: Machine, model: CSCG, walk: Walk, iterations: int = 5) -> Iterator[Figure]:
    label, peer = f"{model.symbols}×{model.most}", dynamax_em(model, walk, iterations)

    def ours() -> np.ndarray:
        return copy.deepcopy(model).em(walk, iterations)[0].numpy()

    yield Figure(f"{label}: difference from dynamax", float(abs(ours() - peer()).max()), "bits/step", at_most=1e-3)
    steps = len(walk) * iterations
    timings = machine.best_of_rounds({"fused": _timed(ours, steps), "dynamax": _timed(peer, steps)})
    yield Figure(f"{label}: dynamax", timings["dynamax"].rate, RATE)
    yield Figure(f"{label}: fused / dynamax", timings["fused"].rate / timings["dynamax"].rate, "×", at_least=3)


def em(machine: Machine) -> Iterator[Figure]:
    """An EM iteration on 50,000 steps in a 6×8 room, on one core, at the start and after 150 iterations."""
    for peer in ("dynamax", "hmmlearn"):
        if not find_spec(peer):
            notify(f'{peer} is not installed, so it sits out. To add it: pip install ".[bench]" in the checkout.')
    with one_core(), torch_threads(1), torch.no_grad():
        for (symbols, clones), target in TIMES_BASELINE.items():
            walk, model = _walk(STEPS, symbols), CSCG(symbols, 4, clones, pseudocount=PSEUDOCOUNT)
            if find_spec("dynamax"):
                yield from _beside_dynamax(machine, model, walk)
            for stage in ("early", "late"):
                label, timings = f"{symbols}×{clones}, {stage}", _race(machine, model, walk, stage == "early")
                yield from (Figure(f"{label}: {name}", timing.rate, RATE) for name, timing in timings.items())
                yield Figure(
                    f"{label}: fused / baseline", timings["fused"].rate / timings["baseline"].rate, "×", at_least=target
                )
                if stage == "early":
                    model.em(walk, LATE)
        model, walk = CSCG(20, 4, 20), _walk(1_000_000, 20)
        short = walk[:250_000]
        rates = machine.best_of_rounds(
            {
                "short": _timed(lambda: model.em(short, 8), 8 * len(short)),
                "long": _timed(lambda: model.em(walk, 8), 8 * len(walk)),
            }
        )
        yield Figure("time for 1,000,000 steps / 250,000", 4 * rates["short"].rate / rates["long"].rate, "×", at_most=5)
