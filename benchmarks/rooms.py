"""Whether ``fit graph`` recovers an aliased room with its defaults."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.benchmarks.harness import Figure, Machine
from torchsr.envs.mazes.text import parse, to_scene
from torchsr.trainers.fit.graph.command import fit_graph

ROOMS, STEPS = 10, 50_000


class RoomWalk(NamedTuple):
    places: np.ndarray
    colours: np.ndarray
    actions: np.ndarray

    def save(self, path: Path) -> Path:
        rows = np.column_stack([self.colours, self.actions])
        np.savetxt(path, rows, "%d", ",", header="observation,action", comments="")
        return path


def room_walk(
    seed: int, steps: int, height: int = 6, width: int = 8, colours: int = 4, misread: float = 0.0
) -> RoomWalk:
    """Walk at random through a room of random colours. A misread colour is any of the others."""
    rng = np.random.default_rng(seed)
    floor = rng.permutation(height * width) % colours if colours > 10 else rng.integers(colours, size=height * width)
    ahead = (
        to_scene(parse("S" + ("." * width + "\n")[1:] + ("." * width + "\n") * (height - 1)))
        .next_states()[..., 0]
        .tolist()
    )
    actions, places = rng.integers(4, size=steps), [int(rng.integers(len(floor)))]
    for action in actions[:-1].tolist():
        places.append(ahead[places[-1]][action])
    errors = (rng.random(steps) < misread) * rng.integers(1, colours, size=steps)
    return RoomWalk(np.array(places), (floor[places] + errors) % colours, actions)


def purity(states: np.ndarray, places: np.ndarray) -> float:
    """Return the share of rows that are at their state's usual place."""
    table = np.zeros((states.max() + 1, places.max() + 1))
    np.add.at(table, (states, places), 1)
    return float(table.max(1).sum() / len(states))


def rooms(machine: Machine) -> Iterator[Figure]:
    """fit graph on 50,000 random steps in each of ten 6×8 rooms of 4 colours."""
    options = {"device": machine.device, "backend": machine.backend, "threads": machine.threads, "progress": False}
    for name, misread in (("clean", 0.0), ("5% misread", 0.05), ("10% misread", 0.1), ("20% misread", 0.2)):
        found = []
        for seed in range(ROOMS):
            walk = room_walk(seed, STEPS, misread=misread)
            with tempfile.TemporaryDirectory() as folder:
                data, began = walk.save(Path(folder, "walk.csv")), time.process_time()
                fit = fit_graph(data, out=Path(folder, "fit"), **options)  # type: ignore[arg-type]
                seconds, metrics = time.process_time() - began, fit.results["metrics"]
                found.append(
                    (
                        metrics["states_used"],
                        purity(fit.apply(data).states, walk.places),
                        seconds,
                        metrics["held_out_bits_per_step"],
                        metrics["noise"],
                    )
                )
        states, pure, times, bits, noises = np.array(found).T
        recovered = int(((states <= 50) & (pure >= 0.98)).sum())
        limit = None if misread > 0.1 else 40 if misread else 30
        yield Figure(f"{name}: rooms recovered", recovered, f"of {ROOMS}", at_least=9 if misread <= 0.1 else None)
        yield Figure(f"{name}: median states", float(np.median(states)))
        yield Figure(f"{name}: median purity", 100 * float(np.median(pure)), "%")
        yield Figure(f"{name}: median held-out bits", float(np.median(bits)), "per step")
        yield Figure(f"{name}: longest fit", float(times.max()), "CPU s", at_most=limit)
        yield Figure(f"{name}: least noise found", 100 * float(noises.min()), "%")
        yield Figure(f"{name}: most noise found", 100 * float(noises.max()), "%", at_most=None if misread else 0)
