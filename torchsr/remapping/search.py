"""The most probable partition of a long table, in time that is linear in its rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.remapping.cuts import best_cuts
from torchsr.remapping.evidence import joint_of
from torchsr.remapping.likelihood import Likelihood
from torchsr.remapping.seating import in_order_of_appearance

FEWEST_GROUPS, GROUPS, MOST_GROUPS, ROWS_PER_GROUP = 4, 20, 160, 10  # of a start
STARTS, MOVES, ROUNDS = 2, 12, 5
CUT_COLUMNS = 3  # the most promising ones, whose cuts are judged on all the columns
SAMPLE = 20_000  # the rows on which the starts are tried
NUMBERS_AT_ONCE = 1 << 19


class Partition(NamedTuple):
    labels: Int[Tensor, " row"]
    contexts: Float[Tensor, "context statistic"]
    log_joint: float


class Search:
    """Moves all rows at once to their most probable context, merges contexts greedily, and repeats both."""

    def __init__(self, likelihood: Likelihood, rows: Float[Tensor, "row feature"], alpha: float) -> None:
        self.likelihood, self.rows, self.alpha = likelihood, rows, rows.new_tensor(alpha)

    def _groups(self, labels: Int[Tensor, " row"]) -> tuple[Tensor, ...]:
        return labels.argsort(stable=True).split(labels.bincount().tolist())

    def scored(self, labels: Int[Tensor, " row"]) -> Partition:
        labels = (labels.bincount() > 0).cumsum(0)[labels] - 1
        contexts = torch.cat([self.likelihood.statistics(self.rows[None, group]) for group in self._groups(labels)])
        return Partition(labels, contexts, float(joint_of(self.likelihood, contexts[None], self.alpha)))

    def seats(self, contexts: Tensor, labels: Int[Tensor, " row"] | None) -> Float[Tensor, "choice row"]:
        """Return each row's log weight for each context, given all other rows, and last for a new one."""
        choices = torch.cat([contexts, torch.zeros_like(contexts[:1])])
        sizes = torch.cat([contexts[:, 0], self.alpha[None]])
        pieces = self.rows[None].split(max(NUMBERS_AT_ONCE // (len(choices) * (self.rows.shape[1] + 1)), 2048), 1)
        seats = torch.cat([self.likelihood.log_predictive(choices[None], some)[0] for some in pieces], 1)
        seats += sizes.log()[:, None]
        for k, group in enumerate(() if labels is None else self._groups(labels)):
            if len(group) == 1:  # to stay is to open a context
                seats[k, group], seats[-1, group] = seats[-1, group], -torch.inf
            else:
                fit = self.likelihood.log_predictive(choices[None, k, None], self.rows[None, group], members=True)
                seats[k, group] = fit[0, 0] + (sizes[k] - 1).log()
        return seats

    def _moved(self, now: Partition) -> Partition:
        best = now
        for _ in range(MOVES):
            labels = self.seats(now.contexts, now.labels).max(0).indices
            changed = int((labels != now.labels).sum())
            now = self.scored(labels) if changed else now
            best = max(best, now, key=lambda partition: partition.log_joint)
            if changed <= len(labels) // 1000:
                break
        return best

    def _merged(self, now: Partition) -> Partition:
        """Merge the best pair until one context is left, and return the best partition passed."""

        def terms(contexts: Tensor) -> Tensor:
            return self.likelihood.log_marginal(contexts[None])[0] + contexts[:, 0].lgamma() + self.alpha.log()

        contexts, count, own = now.contexts.clone(), len(now.contexts), terms(now.contexts)
        owner = best_owner = numbers = torch.arange(count, device=own.device)
        gains, total, best = own.new_full((count, count), -torch.inf), 0.0, 0.0

        def weigh(k: int, others: Tensor) -> None:
            gains[k, others] = gains[others, k] = terms(contexts[k] + contexts[others]) - own[k] - own[others]

        for k in range(count - 1):
            weigh(k, numbers[k + 1 :])
        for _ in range(count - 1):
            kept, gone = divmod(int(gains.argmax()), count)
            total, owner = total + float(gains[kept, gone]), torch.where(owner == gone, kept, owner)
            best, best_owner = (total, owner) if total > best else (best, best_owner)
            own[kept] += own[gone] + gains[kept, gone]
            contexts[kept] += contexts[gone]
            gains[gone], gains[:, gone] = -torch.inf, -torch.inf
            weigh(kept, numbers[(owner == numbers) & (numbers != kept)])
        return self.scored(best_owner[now.labels]) if best > 0 else now

    def climb(self, labels: Int[Tensor, " row"]) -> Partition:
        now = self.scored(labels)
        for _ in range(ROUNDS):
            before, now = now, max(self._merged(self._moved(now)), self._merged(now), key=lambda one: one.log_joint)
            if now.log_joint < before.log_joint + 1e-6:
                break
        return now

    def _cut(self, group: Int[Tensor, " member"], points: Float[Tensor, "row axis"]) -> Int[Tensor, " member"]:
        """Return the best of a context's cuts along single axes, or zeros if none is promising."""
        cuts = best_cuts(_with_residuals(points[group]).cpu().numpy())
        columns = [column for column in np.argsort(-cuts.gains)[:CUT_COLUMNS] if cuts.gains[column] > 0]
        own = Search(self.likelihood, self.rows[group], float(self.alpha))
        tried = [own.scored(torch.from_numpy(cuts.labels[:, column]).to(group.device)) for column in columns]
        return max(tried, key=lambda one: one.log_joint).labels if tried else torch.zeros_like(group)

    def divide(self, now: Partition, points: Float[Tensor, "row axis"]) -> Partition:
        """Cut every context along a single axis and climb from there, for as long as that gains."""
        for _ in range(ROUNDS):
            labels = torch.zeros_like(now.labels)
            count = 0
            for group in self._groups(now.labels):
                labels[group] = count + self._cut(group, points)
                count = int(labels.max()) + 1
            if count == len(now.contexts) or (divided := self.climb(labels)).log_joint < now.log_joint + 1e-6:
                break
            now = divided
        return now


def _with_residuals(points: Float[Tensor, "row axis"]) -> Float[Tensor, "row more"]:
    """Add what the other axes leave unexplained of each, since noise that they share can hide a gap along it."""
    rows, axes = points.shape
    if axes == 1 or rows < 2 * axes:
        return points
    centred = points - points.mean(0)
    return torch.cat([points, centred @ torch.linalg.pinv(centred.T @ centred, hermitian=True)], 1)


def _seeded(points: Float[Tensor, "row axis"], groups: int, generator: torch.Generator) -> Int[Tensor, " row"]:
    """Give each row to the nearest of k-means++ seeds (Arthur and Vassilvitskii 2007)."""
    labels, nearest = torch.zeros_like(points[:, 0], dtype=torch.int64), torch.full_like(points[:, 0], 1e30)
    for group in range(groups):
        running = nearest.cumsum(0)
        if running[-1] < 1e-12:
            break
        seed = torch.searchsorted(running, float(torch.rand((), generator=generator)) * running[-1], right=True)
        distance = (points - points[seed]).square().sum(1)
        labels, nearest = labels.masked_fill(distance < nearest, group), nearest.minimum(distance)
    return labels


class Found(NamedTuple):
    labels: Int[Tensor, " row"]
    """Numbered as they first occur."""
    probabilities: Float[Tensor, " row"]
    """Of each row's context, given those of all other rows."""
    log_joint: float
    likelihood: int
    """Which one it was found under."""


def best_partition(
    likelihoods: Sequence[Likelihood],
    rows: Float[Tensor, "row feature"],
    points: Float[Tensor, "row axis"],
    alpha: float,
    seed: int,
    report: Callable[[float], None],
) -> Found:
    """Return the best pair of a partition and a likelihood. A start is groups of rows that are near as ``points``.

    The first likelihood has the most starts. Each of the others has one, and also goes on from the best so far.
    Under each, the best partition is then cut along single axes of the points.
    """
    generator = torch.Generator().manual_seed(seed)
    chosen = torch.randperm(len(rows), generator=generator)[:SAMPLE].sort().values.to(rows.device)
    groups, tries = min(GROUPS, max(len(chosen) // ROWS_PER_GROUP, FEWEST_GROUPS)), list[tuple[Partition, int]]()

    def best_try() -> tuple[Partition, int]:
        return max(tries, key=lambda one: one[0].log_joint)

    for number, likelihood in enumerate(likelihoods):
        search = Search(likelihood, rows[chosen], alpha)
        tries += [(search.climb(best_try()[0].labels), number)] if tries else []
        tries.append((search.scored(torch.zeros_like(chosen)), number))
        for _ in range(1 if number else STARTS):
            while True:
                tries.append((search.climb(_seeded(points[chosen], groups, generator)), number))
                if len(tries[-1][0].contexts) < 0.7 * groups or groups >= min(MOST_GROUPS, len(chosen)):
                    break
                groups *= 2
        own = max((partition for partition, under in tries if under == number), key=lambda one: one.log_joint)
        tries.append((search.divide(own, points[chosen]), number))
        report((number + 1) / (len(likelihoods) + 1))
    best, number = best_try()
    whole = Search(likelihoods[number], rows, alpha)
    if len(chosen) < len(rows):
        best = whole.climb(whole.seats(best.contexts, None).max(0).indices)
    probabilities = whole.seats(best.contexts, best.labels).softmax(0).gather(0, best.labels[None])[0]
    return Found(in_order_of_appearance(best.labels), probabilities, best.log_joint, number)
