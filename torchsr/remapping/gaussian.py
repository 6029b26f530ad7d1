"""Gaussian contexts."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsr.core.allocation import check_allocation
from torchsr.core.errors import UserError
from torchsr.core.products import eager_on_cpu
from torchsr.remapping.kernels import gaussian as kernels
from torchsr.remapping.likelihood import Likelihood, PerAnimal, Rows, Statistics, if_shared, positive

SMALL = 8  # the most features for which the kernels are quicker than LAPACK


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
        check_allocation(8 * (features + 1) ** 2, features=features)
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

    def _by_kernel(self, tensor: Tensor) -> bool:
        plain = not any(part.requires_grad for part in (tensor, self.mean, self.diagonal))
        return plain and self.features <= SMALL and eager_on_cpu(tensor) and tensor.dtype == torch.float64

    def statistics(self, rows: Float[Tensor, "animal *any row feature"]) -> Statistics:
        if self._by_kernel(rows) and rows.dim() == 3:
            return self.grouped(rows, torch.zeros(1, rows.shape[1], dtype=torch.int64), 1)[:, 0]
        lifted = self._lifted(rows)
        return (lifted.mT @ lifted).flatten(-2)

    def grouped(self, rows: Rows, labels: Int[Tensor, "#animal row"], contexts: int) -> Statistics:
        if not self._by_kernel(rows):
            return super().grouped(rows, labels, contexts)
        side, animals = self.features + 1, torch.broadcast_shapes(rows.shape[:1], self.mean.shape, labels.shape[:1])
        sums = rows.new_zeros(*animals, contexts, side, side)
        kernels.add_rows(*(part.contiguous().numpy() for part in (rows, self.mean, labels, sums, rows.new_empty(side))))
        return sums.flatten(2)

    def _log_det(self, matrices: Float[Tensor, "animal any side side"]) -> Float[Tensor, "animal any"]:
        """Return the log-determinant of each with the prior added. Rounding may not take a pivot below the prior's."""
        if self._by_kernel(matrices):
            animals = torch.broadcast_shapes(matrices.shape[:1], self.diagonal.shape[:1])
            found, scratch = matrices.new_empty(*animals, matrices.shape[1]), matrices.new_empty(matrices.shape[2:])
            kernels.determinants(*(part.contiguous().numpy() for part in (matrices, self.diagonal, found, scratch)))
            return found.log_()
        factor: Tensor = torch.linalg.cholesky_ex(matrices + torch.diag_embed(self.diagonal)[:, None]).L
        return factor.diagonal(dim1=2, dim2=3).square().fmax(self.diagonal[:, None]).log().sum(2)

    def _from_determinant(self, count: Tensor, log_det: Tensor) -> Tensor:
        features, each = self.features, (-1, *[1] * (count.dim() - 1))
        first_nu, first_kappa, scale = (
            self.nu.view(each),
            self.diagonal[:, 0].view(each),
            self.diagonal[:, -1].view(each),
        )
        nu, log_kappa = first_nu + count, (first_kappa + count).log()
        steps = torch.arange(features, device=nu.device).view(-1, *[1] * nu.dim())
        gammas = (((nu - steps) / 2).lgamma() - ((first_nu - steps) / 2).lgamma()).sum(0)  # log |Γ|
        per_feature = first_kappa.log() + first_nu * scale.log() - log_kappa - count * math.log(math.pi)
        return gammas + features / 2 * per_feature - nu / 2 * (log_det - log_kappa)

    def log_marginal(self, statistics: Statistics) -> Float[Tensor, "animal *any"]:
        log_det = self._log_det(statistics.reshape(len(statistics), -1, self.features + 1, self.features + 1))
        return self._from_determinant(
            if_shared(statistics[..., 0]), log_det.view(len(log_det), *statistics.shape[1:-1])
        )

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
