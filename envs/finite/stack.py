"""Turning scenes into a finite world's tables, one layout after another."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsr.core.population import Population
from torchsr.core.sweep import value_of
from torchsr.envs.finite.cues import Sights
from torchsr.envs.finite.elements import Elements, describe
from torchsr.envs.finite.protocol import FinitePhase, FiniteSettings
from torchsr.envs.finite.scene import Dynamics, Scene, Tables
from torchsr.envs.finite.staging import Trial
from torchsr.envs.finite.traits import shows_ahead, slips
from torchsr.envs.finite.verdicts import Judging, judging_of, rules_of


class Stack:
    """Collects the layouts. Only the states that are ``kept`` get rows, and ``sites`` are paid by the elements."""

    def __init__(
        self, settings: FiniteSettings, scenes: list[Scene], kept: np.ndarray, sites: np.ndarray, sights: Sights
    ) -> None:
        self.settings, self.kept, self.sites, self.sights = settings, kept, sites, sights
        self.position, self.site_at = np.cumsum(kept) - 1, np.zeros(len(kept), dtype=np.int64)
        self.site_at[sites] = 1 + np.arange(len(sites))
        self.outcomes = max(scene.dynamics.chance.shape[2] for scene in scenes)
        self.moves: list[Tables] = []
        self.starts: list[np.ndarray] = []
        self.trials: list[int] = []
        """How many layouts each phase has."""
        self.weights: list[list[float]] = []
        self.paid_by: list[np.ndarray] = []
        self.rows: dict[str, list[np.ndarray]] = defaultdict(list)
        self.payouts: list[dict[str, np.ndarray]] = []
        self.shown: list[bool] = []
        """Whether each layout shows where its actions lead."""
        self.judging: list[Judging] = []
        self.contends: list[np.ndarray] = []

    def add(self, phases: list[list[Trial]], protocol: Sequence[FinitePhase], agent: int) -> None:
        """Add one agent's layouts."""
        contexts: dict[bytes, int] = {}
        self.trials += map(len, phases)
        has_elements = len(self.sites) or any(len(trials) > 1 for trials in phases)
        for trials, rules in zip(phases, rules_of(self.settings, protocol, agent), strict=True):
            self.weights += [[trial.weight for trial in trials], *[[]] * (len(trials) - 1)]
            for trial, judging in zip(trials, judging_of(trials, rules), strict=True):
                scene = trial.scene
                context = contexts.setdefault(scene.fingerprint(), len(contexts))
                self.rows["observed"].append(self.sights.observed(trial))
                self.rows["context"].append(np.full(self.kept.sum(), context))
                self.rows["walls"].append(scene.walls[self.kept])
                self.rows["goals"].append(scene.goals[self.kept])
                self.rows["merit"].append(judging.merit[self.kept].astype(np.float32))
                self.judging.append(judging)
                self.shown.append(shows_ahead(self.settings, trials))
                self.rows["worth"].append(scene.rewards[self.kept].astype(np.float32))
                self.starts.append(self.position[list(scene.starts)])
                self.moves.append(self._tables(scene, scene.rewards * (self.site_at == 0), agent))
                if has_elements:
                    self.paid_by.append(self._tables(scene, self.site_at, agent, bare=True).reward.astype(np.int32))
                    self.payouts.append(describe(scene, self.sites))
                    self.contends.append(self._contending_sites(scene, judging))

    def _contending_sites(self, scene: Scene, judging: Judging) -> np.ndarray:
        """Return [start, site]. Only under drift are the goals compared as the trials go."""
        contends = np.zeros((len(scene.starts), 1 + len(self.sites)), dtype=bool)
        if scene.payouts.walk:
            contends[:, self.site_at[scene.goals]] = judging.contenders
        return contends

    def _tables(self, scene: Scene, rewards: np.ndarray, agent: int, bare: bool = False) -> Tables:
        """``bare`` leaves out all rewards but these."""
        settings, (ahead, chance, paid) = self.settings, scene.dynamics
        if missing := self.outcomes - chance.shape[2]:
            more = (0, 0), (0, 0), (0, missing)
            ahead, chance = np.pad(ahead, more, mode="edge"), np.pad(chance, more)
        full = replace(scene, rewards=rewards, dynamics=Dynamics(ahead, chance, paid * (not bare))).tables(
            pay_on_entry=settings.goals_pay == "entry",
            step_reward=0 if bare else value_of(settings.step_reward, agent),
            slip=value_of(settings.slip, agent) if slips(settings) else None,
        )
        next_state, chance, reward, ends = (table[self.kept] for table in full)
        return Tables(self.position[next_state].astype("i4"), chance.astype("f4"), reward.astype("f4"), ends)

    def tables(self) -> Tables:
        return Tables(*map(np.concatenate, zip(*self.moves, strict=True)))

    def ahead(self) -> np.ndarray:
        """Return the state that each row's actions lead to; -1 in a layout that does not show it."""
        return np.concatenate(
            [np.where(shown, own.next_state[:, :, 0], -1) for own, shown in zip(self.moves, self.shown, strict=True)]
        ).astype(np.int64)

    def per_row(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(parts) for name, parts in self.rows.items()}

    def per_start(self) -> dict[str, np.ndarray]:
        return {
            "rule": self._by_start([judging.rule for judging in self.judging]).astype(np.int8),
            "bar": self._by_start([judging.bar for judging in self.judging]).astype(np.float32),
        }

    def _by_start(self, layouts: list[np.ndarray]) -> np.ndarray:
        """Stack the layouts' tables. One with fewer starts than another repeats them."""
        starts = np.arange(max(map(len, self.starts)))
        return np.stack([own[starts % len(own)] for own in layouts])

    def elements(self, population: Population) -> Elements:
        most = max(self.trials)
        tables = {name: np.stack([layout[name] for layout in self.payouts]) for name in self.payouts[0]}
        tables["weights"] = np.array([some + [0] * (most - len(some)) for some in self.weights], dtype=np.float32)
        tables["contends"] = self._by_start(self.contends)
        tables |= {"site": np.concatenate(self.paid_by), "site_at": self.site_at[self.kept]}
        return Elements(tables | {"cell": np.append(0, self.sites)}, population)
