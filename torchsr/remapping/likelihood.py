"""How probable a context's rows are, with its parameters integrated out."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsr.core.errors import UserError

Rows = Float[Tensor, "animal row feature"]
Statistics = Float[Tensor, "animal *any statistic"]
PerAnimal = float | Float[Tensor, " animal"]

SMALL = 7  # up to this size, eliminating by hand across the batch is quicker than a call to LAPACK for each matrix


def positive(name: str, value: Any) -> Tensor:
    """Return a number, or one per animal, as a tensor; raise ``UserError`` unless all are positive and finite."""
    numbers = torch.as_tensor(value, dtype=torch.float64)
    if not numbers.is_meta and not (sound := (numbers > 0) & numbers.isfinite()).all():
        raise UserError(f"{name} = {float(numbers[~sound][0]):g}, but it must be above 0.")
    return numbers


class Likelihood(nn.Module, ABC):
    """A context is summed up by ``width`` statistics that add over its rows. The first is their number."""

    features: int
    width: int

    @abstractmethod
    def statistics(self, rows: Float[Tensor, "animal *any row feature"], weights: Tensor | None = None) -> Statistics:
        """Return the sum over rows, with each counted ``weights`` times."""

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


def _log_det(matrix: Float[Tensor, "*any side side"], diagonal: Float[Tensor, "*#any side"]) -> Float[Tensor, "*any"]:
    """Return the log-determinant of a matrix plus a diagonal, which are together positive definite."""
    if matrix.shape[-1] > SMALL:
        factor = torch.linalg.cholesky_ex(matrix + torch.diag_embed(diagonal)).L
        return 2 * factor.diagonal(dim1=-2, dim2=-1).abs().maximum(diagonal.sqrt()).log().sum(-1)
    rest, product = matrix.movedim((-2, -1), (0, 1)).contiguous(), matrix.new_ones(())
    for least in diagonal.unbind(-1):
        pivot = rest[0, 0].clamp(min=0) + least  # rounding must not take it below the prior's share
        product, rest = product * pivot, torch.addcmul(rest[1:, 1:], rest[1:, :1], rest[:1, 1:] / pivot, value=-1)
    return product.log()


class NormalWishart(Likelihood):
    """Gaussian contexts, under a prior with mean μ₀, κ₀ = ``kappa``, ν₀ = ``nu`` and T₀ = ``scale`` · I.

    The defaults are the paper's, except that ν₀ = D − 1 + 0.02, since its own 0.02 is improper beyond one feature.
    With z = [1, y − μ₀], the statistics are Σzzᵀ. Adding diag(κ₀, T₀) gives a matrix whose determinant is κ det T.
    """

    mean: Float[Tensor, " #animal"]
    nu: Float[Tensor, " #animal"]
    diagonal: Float[Tensor, "#animal side"]

    def __init__(
        self,
        features: int,
        mean: PerAnimal = 0.0,
        kappa: PerAnimal = 0.001,
        nu: PerAnimal | None = None,
        scale: PerAnimal = 0.02,
    ) -> None:
        super().__init__()
        self.features, self.width = features, (features + 1) ** 2
        self.register_buffer("mean", torch.as_tensor(mean, dtype=torch.float64).view(-1))
        self.register_buffer("nu", positive("nu", features - 0.98 if nu is None else nu).view(-1))
        prior = torch.broadcast_tensors(positive("kappa", kappa).view(-1), *[positive("scale", scale)] * features)
        self.register_buffer("diagonal", torch.stack(prior, 1))
        self._refuse_improper()

    def _refuse_improper(self) -> None:
        if not self.nu.is_meta and self.nu.min() <= self.features - 1:
            raise UserError(
                f"nu = {float(self.nu.min()):g} is an improper prior for {self.features} features: "
                f"it must be above {self.features - 1}."
            )

    def _lifted(self, rows: Float[Tensor, "animal *any feature"]) -> Float[Tensor, "animal *any side"]:
        return nn.functional.pad(rows - self.mean.view(-1, *[1] * (rows.dim() - 1)), (1, 0), value=1.0)

    def statistics(self, rows: Float[Tensor, "animal *any row feature"], weights: Tensor | None = None) -> Statistics:
        lifted = self._lifted(rows)
        return (lifted.mT @ (lifted if weights is None else lifted * weights[..., None])).flatten(-2)

    def _from_determinant(self, count: Tensor, log_det: Tensor) -> Tensor:
        features, each = self.features, (-1, *[1] * (count.dim() - 1))
        first_nu, first_kappa, scale = (
            self.nu.view(each),
            self.diagonal[:, 0].view(each),
            self.diagonal[:, -1].view(each),
        )
        nu, log_kappa = first_nu + count, (first_kappa + count).log()
        gammas = sum(((nu - d) / 2).lgamma() - ((first_nu - d) / 2).lgamma() for d in range(features))  # log |Γ|
        per_feature = first_kappa.log() + first_nu * scale.log() - log_kappa - count * math.log(math.pi)
        return gammas + features / 2 * per_feature - nu / 2 * (log_det - log_kappa)

    def log_marginal(self, statistics: Statistics) -> Float[Tensor, "animal *any"]:
        diagonal = self.diagonal.view(len(self.diagonal), *[1] * (statistics.dim() - 2), -1)
        log_det = _log_det(statistics.unflatten(-1, (self.features + 1, -1)), diagonal)
        return self._from_determinant(statistics[..., 0], log_det)

    def log_predictive(
        self, statistics: Float[Tensor, "animal context statistic"], rows: Rows, members: bool = False
    ) -> Float[Tensor, "animal context row"]:
        """This is Student's t: a row z multiplies the determinant of A by 1 + zᵀA⁻¹z."""
        prior, sign = torch.diag_embed(self.diagonal)[:, None], -1 if members else 1
        factor = torch.linalg.cholesky_ex(statistics.unflatten(-1, prior.shape[2:]) + prior).L
        identity = torch.eye(self.features + 1, dtype=factor.dtype, device=factor.device)
        whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitened = (whitening.flatten(1, 2) @ self._lifted(rows).mT).unflatten(1, whitening.shape[1:3])
        change = whitened.square_().sum(2).mul_(sign).clamp_(min=1e-15 - 1).log1p_()
        count, log_det = statistics[..., :1], 2 * factor.diagonal(dim1=2, dim2=3).log().sum(2, keepdim=True)
        unchanged = self._from_determinant(count + sign, log_det) - self._from_determinant(count, log_det)
        return sign * (unchanged - (self.nu.view(-1, 1, 1) + count + sign) / 2 * change)


class Independent(Likelihood):
    """Groups of features that are independent within a context. Each part takes the next columns."""

    def __init__(self, *parts: Likelihood) -> None:
        super().__init__()
        self.parts = parts
        self.owned = nn.ModuleList(parts)
        self.columns, self.widths = [part.features for part in parts], [part.width for part in parts]
        self.features, self.width = sum(self.columns), sum(self.widths)

    def statistics(self, rows: Float[Tensor, "animal *any row feature"], weights: Tensor | None = None) -> Statistics:
        pairs = zip(self.parts, rows.split(self.columns, -1), strict=True)
        return torch.cat([part.statistics(own, weights) for part, own in pairs], -1)

    def log_marginal(self, statistics: Statistics) -> Float[Tensor, "animal *any"]:
        pairs = zip(self.parts, statistics.split(self.widths, -1), strict=True)
        return torch.stack([part.log_marginal(own) for part, own in pairs]).sum(0)

    def log_predictive(
        self, statistics: Float[Tensor, "animal context statistic"], rows: Rows, members: bool = False
    ) -> Float[Tensor, "animal context row"]:
        triples = zip(self.parts, statistics.split(self.widths, -1), rows.split(self.columns, -1), strict=True)
        return torch.stack([part.log_predictive(sums, own, members) for part, sums, own in triples]).sum(0)
