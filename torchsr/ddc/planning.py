"""Policy iteration on the agent's model of the world, where the paper's is on its own steps."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsr.core.indexing import assign
from torchsr.core.population import Population
from torchsr.core.products import times
from torchsr.ddc.control import Controller
from torchsr.ddc.features import LATTICE_RIDGE, Features, duals_of
from torchsr.ddc.groups import in_groups
from torchsr.ddc.motion import Motion, Shifts, shift_of, unit_vectors
from torchsr.ddc.regression import bounded, ridge
from torchsr.ddc.routes import by_closed_form
from torchsr.ddc.settings import ControlSettings

ITERATIONS = 10  # in a round
DAMPING = 0.3  # the weight of each new policy. Whole steps oscillate, since the values are approximate


class PlanningController(Controller):
    """Evaluates the policy from every point of the lattice, as if the position there were known.

    The agent's own steps crowd round the reward, and say little of the way there. Noisy beliefs also let value leak
    through a wall. Agents that do not plan are left to ``Controller``.
    """

    plans: Bool[Tensor, " agent"]
    epsilon: Float[Tensor, " agent"]
    places: Float[Tensor, "agent feature point"]  # Ψ
    shifts: Shifts  # S

    def __init__(
        self, settings: ControlSettings, basis: Features, population: Population, plans: Bool[Tensor, " agent"]
    ) -> None:
        super().__init__(settings, basis.count, population)
        self.register_buffer("plans", plans)
        self.register_buffer("epsilon", population.each(settings.epsilon))
        self.register_buffer("places", torch.zeros(population.size, basis.count, basis.floor.shape[1]))
        self.register_buffer("shifts", torch.zeros(population.size, basis.count, 2 * basis.count))

    def adopt(self, motion: Motion) -> None:
        """Replace the survey's T and P by those of the dreams, and plan."""
        headings = self.turn * torch.arange(self.candidates.shape[1], device=self.plans.device)
        ring = self.candidates
        readout = ridge(ring.mT @ ring, unit_vectors(headings[None]) @ ring, LATTICE_RIDGE)  # u from φ
        effects = torch.einsum("knuf,kur->knrf", motion.shifts.unflatten(2, (2, -1)), readout).flatten(2)
        assign(self.effects, effects, self.plans)
        assign(self.walk_dynamics, motion.dynamics, self.plans)
        assign(self.dynamics, motion.dynamics, self.plans)
        assign(self.places, motion.places, self.plans)
        assign(self.shifts, motion.shifts, self.plans)
        self._plan(self.plans)

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        in_groups(self, alive & self.fresh & self.plans, lambda group, _: group._plan(group.plans))
        super().consolidate(alive)

    def _plan(self, where: Bool[Tensor, " agent"]) -> None:
        """Move T towards that of the ε-greedy policy, step by step."""
        dynamics, places = self.dynamics, self.places
        duals = duals_of(places)
        for _ in range(ITERATIONS):
            values = self.rewards @ by_closed_form(bounded(dynamics)[0], self.gamma)
            right, up = ((values @ self.shifts).unflatten(2, (2, -1))[:, 0] @ places).unbind(1)
            best = self.turn * (up.atan2(right) / self.turn).round()  # the candidate nearest to the values' gradient
            moved = times(shift_of(self.shifts, places, best), duals)
            dynamics = dynamics.lerp(self.walk_dynamics + (1 - self.epsilon[:, None, None]) * moved, DAMPING)
        self._evaluate(dynamics, where)
