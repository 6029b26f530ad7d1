"""Ridge regression from running sums, and a watch on the dynamics that it gives."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from torchsr.core.products import times

SQUARINGS = 24


def ridge(
    gram: Float[Tensor, "agent input input"],
    cross: Float[Tensor, "agent output input"],
    strength: Float[Tensor, " agent"] | float,
    towards_identity: bool = False,
) -> Float[Tensor, "agent output input"]:
    """Return the weights from Σxxᵀ and Σyxᵀ. The ridge is ``strength`` times the mean of the first's diagonal.

    So the condition number is at most 1 + inputs / strength. Without data, or if the solution is not finite, the
    result is what the ridge pulls towards.
    """
    gram, cross = gram.double(), cross.double()
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    pull = (strength * gram.diagonal(dim1=1, dim2=2).mean(1))[:, None, None] * identity
    # Not Cholesky: with a small ridge, the rounding in the sums could make that fail.
    solution, failed = torch.linalg.solve_ex(gram + pull, (cross + pull if towards_identity else cross).mT)
    weights = solution.mT.float()
    sound = (failed == 0) & weights.isfinite().all((1, 2))
    return torch.where(sound[:, None, None], weights, identity.float() if towards_identity else 0.0).contiguous()


def spectral_radius(matrix: Float[Tensor, "agent feature feature"]) -> Float[Tensor, " agent"]:
    """Return the limit of ‖Aⁿ‖^(1/n), from above. Unlike ``eigvals``, repeated squaring stays on the device."""
    power, logarithm = matrix.double(), torch.zeros_like(matrix[:, 0, 0], dtype=torch.float64)
    for squaring in range(SQUARINGS):
        norm = torch.linalg.matrix_norm(power).clamp(min=1e-100)
        logarithm = logarithm + norm.log() / 2**squaring
        power = power / norm[:, None, None]
        power = power @ power
    return logarithm.exp().float()


def bounded(dynamics: Float[Tensor, "agent feature feature"]) -> tuple[Tensor, Float[Tensor, " agent"]]:
    """Return T, scaled down if its spectral radius is above 1, and that radius. Σ(γT)ᵏ then converges for any γ < 1."""
    dynamics = dynamics.nan_to_num(0, 0, 0)
    radius = spectral_radius(dynamics)
    return dynamics / radius.clamp(min=1)[:, None, None], radius


class Transitions(nn.Module):
    """The sums Σxxᵀ and Σx′xᵀ over successive features, which is all that eq. 13 needs of any number of samples."""

    sums: Float[Tensor, "agent both feature"]

    def __init__(self, agents: int, features: int) -> None:
        super().__init__()
        self.register_buffer("sums", torch.zeros(agents, 2 * features, features))

    def add(
        self,
        before: Float[Tensor, "agent feature sample"],
        after: Float[Tensor, "agent feature sample"],
        where: Bool[Tensor, " agent"] | None = None,
    ) -> None:
        both = torch.cat([before, after], 1)
        if where is None:
            self.sums.add_(times(both, before.mT))
        else:
            self.sums.addcmul_(both, before.mT * where[:, None, None])

    def dynamics(self, strength: Float[Tensor, " agent"]) -> Float[Tensor, "agent feature feature"]:
        """Return T. With features that sum to 1, a ridge towards the identity makes its columns sum to 1 too."""
        gram, cross = self.sums.chunk(2, 1)
        return ridge(gram, cross, strength, towards_identity=True)
