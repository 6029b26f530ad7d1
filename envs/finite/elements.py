"""The elements of a task that tables cannot hold: chances, drift, rewards that are used up, and each trial's cue."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import assign, put, select, take
from torchsr.core.population import Population
from torchsr.core.random import choose
from torchsr.envs.finite.scene import Scene

STILL, CHANCE, AMOUNT = range(3)  # what drifts at a site
DRAWS_PER_TRIAL = 1 << 17  # more than a world has states


def sites_of(scene: Scene) -> list[int]:
    """Return the states whose pay the elements work out. Under drift, all goals are compared as the trials go."""
    payouts = scene.payouts
    drifting = [*payouts.walk.at, *np.flatnonzero(scene.goals).tolist()] if payouts.walk else []
    return [*payouts.chances, *payouts.used_up, *drifting]


class Elements(nn.Module):
    """A *site* is a place whose pay is worked out here. Site 0 stands for all the other places, and pays nothing.

    Cues and drift are drawn by the number of the trial, so agent k meets the same ones whatever its model.
    """

    site: Int[Tensor, "row action outcome"]  # that a move is paid by
    site_at: Int[Tensor, " state"]
    cell: Int[Tensor, " site"]  # the number by which users know it, which also names its random numbers
    amount: Float[Tensor, "layout site"]
    odds: Float[Tensor, "layout site"]
    once: Bool[Tensor, "layout site"]
    bait: Bool[Tensor, "layout site"]
    drifting: Int[Tensor, "layout site"]
    contends: Bool[Tensor, "layout start site"]  # for being the best goal, in a layout with drift
    baits: Int[Tensor, " layout"]  # finding so many ends the trial; -1 if nothing does
    walk: Int[Tensor, " layout"]  # its number, or 0
    bounds: Float[Tensor, "layout 4"]  # the walk's step, low and high, and 1 if it begins at random
    weights: Float[Tensor, "layout cue"]  # of the cues whose layouts begin with this one

    trial: Int[Tensor, " agent"]
    cue: Int[Tensor, " agent"]
    walking: Int[Tensor, " agent"]  # the number of the walk under way
    level: Float[Tensor, "agent site"]  # where it stands
    eaten: Bool[Tensor, "agent site"]
    found: Int[Tensor, " agent"]  # baits, in this trial

    def __init__(self, tables: dict[str, np.ndarray], population: Population) -> None:
        super().__init__()
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(table)), persistent=False)
        self.states, self.cued = len(self.site_at), self.weights.shape[1] > 1
        self.drifts, self.runs_out = bool(tables["walk"].any()), bool(tables["once"].any())
        self.luck, self.cue_stream, self.drift_stream = map(population.stream, ("payout", "cue", "drift"))
        for counter in ("trial", "cue", "walking", "found"):
            self.register_buffer(counter, torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("level", torch.zeros(population.size, len(self.cell)))
        self.register_buffer("eaten", torch.zeros(population.size, len(self.cell), dtype=torch.bool))

    def pay(
        self,
        entry: Int[Tensor, " agent"],
        layout: Int[Tensor, " agent"],
        time: Int[Tensor, " agent"],
        moving: Bool[Tensor, " agent"],
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        """Return what the sites pay for an entry of the world's flattened tables, and who has found the last bait."""
        site = self.site.flatten().index_select(0, entry).long() * moving

        def here(table: Tensor) -> Tensor:
            return table.flatten().index_select(0, layout * len(self.cell) + site)

        amount, odds, emptied = here(self.amount), here(self.odds), torch.zeros_like(moving)
        if self.drifts:
            amount, odds = _drifted(amount, odds, here(self.drifting), take(self.level, site))
        pays = self.luck.pair(time)[0] < odds
        if self.runs_out:
            eaten = take(self.eaten, site)
            fresh = here(self.bait) & ~eaten
            self.found.add_(fresh)
            put(self.eaten, site, eaten | here(self.once))
            pays, emptied = pays & ~eaten, fresh & (self.found == self.baits.index_select(0, layout))
        return amount * pays, emptied

    def begin_trial(self, first: Int[Tensor, " agent"], which: Bool[Tensor, " agent"]) -> Int[Tensor, " agent"]:
        """Bait the sites, draw the cue and let the walks take a step. ``first`` is the phase's first layout."""
        self.trial.add_(which)
        if self.cued:
            assign(self.cue, choose(self.weights.index_select(0, first), self.cue_stream.pair(self.trial)[0]), which)
        if self.runs_out:
            self.eaten.logical_and_(~which[:, None])
            self.found.mul_(~which)
        if self.drifts:
            step, low, high, random = self.bounds.index_select(0, first)[..., None].unbind(1)
            counter, walk = self.trial[:, None] * DRAWS_PER_TRIAL + self.cell, self.walk.index_select(0, first)
            moved = self.level + step * self.drift_stream.normals(counter)[:, 0]
            laps = (moved - low) / (2 * (high - low))
            moved = low + 2 * (high - low) * (laps - (laps + 0.5).floor()).abs()  # reflected at both bounds
            amount, odds, drifting = (table.index_select(0, first) for table in (self.amount, self.odds, self.drifting))
            drawn = low + (high - low) * self.drift_stream.pair(counter)[0]
            begun = torch.where(random > 0, drawn, torch.where(drifting == CHANCE, odds, amount))
            assign(self.level, select(walk == self.walking, moved, begun).masked_fill(drifting == STILL, 0), which)
            assign(self.walking, walk, which)
        return self.cue

    def worth(self, layout: Int[Tensor, " agent"]) -> Float[Tensor, "agent site"]:
        """Return what each site pays on average in the present trial, until it is used up."""
        tables = (table.index_select(0, layout) for table in (self.amount, self.odds, self.drifting))
        amount, odds = _drifted(*tables, self.level)  # type: ignore[call-arg]
        return amount * odds

    def is_best(
        self,
        layout: Int[Tensor, " agent"],
        origin: Int[Tensor, " agent"],
        place: Int[Tensor, " agent"],
        otherwise: Bool[Tensor, " agent"],
    ) -> Bool[Tensor, " agent"]:
        """Return who stands at the goal that is worth most now. Where no goal drifts, return ``otherwise``."""
        if not self.drifts:
            return otherwise
        least, most = self._extremes(layout, origin)
        own = take(self.worth(layout), self.site_at.index_select(0, place))
        return torch.where(most < least, otherwise, own >= most)

    def is_tied(self, layout: Int[Tensor, " agent"], origin: Int[Tensor, " agent"]) -> Bool[Tensor, " agent"]:
        """Return for whom drift has left all goals with the same worth."""
        if not self.drifts:
            return torch.zeros_like(layout, dtype=torch.bool)
        least, most = self._extremes(layout, origin)
        return least == most

    def _extremes(self, layout: Int[Tensor, " agent"], origin: Int[Tensor, " agent"]) -> tuple[Tensor, Tensor]:
        """Return the least and the most that the goals of a trial are worth; ∞ and -∞ if none contends."""
        worth = self.worth(layout)
        absent = ~self.contends[layout, origin]
        return worth.masked_fill(absent, torch.inf).amin(1), worth.masked_fill(absent, -torch.inf).amax(1)


def _drifted(amount: Tensor, odds: Tensor, drifting: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(drifting == AMOUNT, level, amount), torch.where(drifting == CHANCE, level, odds)


def describe(scene: Scene, sites: np.ndarray) -> dict[str, np.ndarray]:
    """Return one layout's part of each table."""
    payouts, walk, baits = scene.payouts, scene.payouts.walk, scene.baits()
    ends = payouts.ends_when_used_up and bool(baits)
    drifting = CHANCE * np.isin(sites, payouts.drifting("chances")) + AMOUNT * np.isin(
        sites, payouts.drifting("rewards")
    )
    per_site = {
        "amount": scene.rewards[sites].astype(np.float32),
        "odds": np.array([payouts.chances.get(state, 1.0) for state in sites.tolist()], dtype=np.float32),
        "once": np.isin(sites, payouts.used_up),
        "bait": np.isin(sites, baits),
        "drifting": drifting.astype(np.int8),
    }
    return {name: np.pad(values, (1, 0)) for name, values in per_site.items()} | {
        "baits": np.array(len(baits) if ends else -1),
        "walk": np.array(walk.number if walk else 0),
        "bounds": np.array([walk.step, walk.low, walk.high, walk.random] if walk else [0] * 4, dtype=np.float32),
    }
