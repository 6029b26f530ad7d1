"""How probable a context's rows are, with its parameters integrated out."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsr.core.errors import UserError
from torchsr.core.indexing import one_hot
from torchsr.core.products import surely_none

Rows = Float[Tensor, "animal row feature"]
Statistics = Float[Tensor, "animal *any statistic"]
PerAnimal = float | Float[Tensor, " animal"]


def positive(name: str, value: Any) -> Tensor:
    """Return a number, or one per animal, as a tensor; raise ``UserError`` unless all are positive and finite."""
    numbers = torch.as_tensor(value, dtype=torch.float64)
    if not numbers.is_meta and not (sound := (numbers > 0) & numbers.isfinite()).all():
        raise UserError(f"{name} = {float(numbers[~sound][0]):g}, but it must be above 0.")
    return numbers


def if_shared(counts: Float[Tensor, "animal *any"]) -> Float[Tensor, "#animal *any"]:
    """Return one animal's counts if all are seen to be alike, which spares the others their log Γ."""
    return counts[:1] if surely_none(counts != counts[:1]) else counts


class Likelihood(nn.Module, ABC):
    """A context is summed up by ``width`` statistics that add over its rows. The first is their number."""

    features: int
    width: int

    @abstractmethod
    def statistics(self, rows: Float[Tensor, "animal *any row feature"]) -> Statistics:
        """Return their sum over the rows."""

    def grouped(self, rows: Rows, labels: Int[Tensor, "#animal row"], contexts: int) -> Statistics:
        """Return the statistics of each context."""
        return one_hot(labels, contexts).mT.double() @ self.statistics(rows[:, :, None])

    @abstractmethod
    def log_marginal(self, statistics: Statistics) -> Float[Tensor, "animal *any"]:
        """Return log p(Y), which is 0 for no rows."""

    @abstractmethod
    def log_predictive(
        self, statistics: Float[Tensor, "animal context statistic"], rows: Rows, members: bool = False
    ) -> Float[Tensor, "animal context row"]:
        """Return log p(y | Y) for each row under each context. ``members`` are among Y, and are first taken out."""

    def checked(self, rows: Any, name: str = "rows") -> Rows:
        numbers = torch.as_tensor(rows, dtype=torch.float64)
        if numbers.dim() != 3 or numbers.shape[2] != self.features or not numbers.numel():
            raise UserError(f"{name} have shape {list(numbers.shape)}, not [animals, rows, {self.features} features].")
        if not numbers.sum().isfinite():
            for place in (~numbers.isfinite()).nonzero()[:1].tolist():
                raise UserError(f"{name}{place} is {float(numbers[*place])}, which is not a finite number.")
        return numbers


class Independent(Likelihood):
    """Groups of features that are independent within a context. Each part takes the next columns."""

    def __init__(self, *parts: Likelihood) -> None:
        super().__init__()
        self.parts = parts
        self.owned = nn.ModuleList(parts)
        self.columns, self.widths = [part.features for part in parts], [part.width for part in parts]
        self.features, self.width = sum(self.columns), sum(self.widths)

    def statistics(self, rows: Float[Tensor, "animal *any row feature"]) -> Statistics:
        pairs = zip(self.parts, rows.split(self.columns, -1), strict=True)
        return torch.cat([part.statistics(own) for part, own in pairs], -1)

    def log_marginal(self, statistics: Statistics) -> Float[Tensor, "animal *any"]:
        pairs = zip(self.parts, statistics.split(self.widths, -1), strict=True)
        return torch.stack([part.log_marginal(own) for part, own in pairs]).sum(0)

    def log_predictive(
        self, statistics: Float[Tensor, "animal context statistic"], rows: Rows, members: bool = False
    ) -> Float[Tensor, "animal context row"]:
        triples = zip(self.parts, statistics.split(self.widths, -1), rows.split(self.columns, -1), strict=True)
        return torch.stack([part.log_predictive(sums, own, members) for part, sums, own in triples]).sum(0)
