"""SR-TD (Dayan 1993; Russek et al. 2017, algorithm 1)."""

from typing import Literal, Self

from jaxtyping import Float
from torch import Tensor

from torchsr.core.indexing import add_at, take
from torchsr.core.population import Population
from torchsr.core.roles import Transition
from torchsr.core.settings import Share
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.tabular import rules
from torchsr.tabular.sr_states import StateSR, StateSRSettings
from torchsr.tabular.state_values import Backup
from torchsr.tabular.traces import TraceSettings, traces_for

HIGHEST_TD_GAMMA = 0.95


class SRTDSettings(TraceSettings, StateSRSettings):
    sr_rate: Share = 0.3
    """The successor matrix's learning rate α_sr."""
    weight_rule: Literal["td", "reward"] | None = None
    """Learn w from the TD error (eq. 8), or from each state's reward. Default: td; but reward in a stochastic world,
    and if any γ is above 0.95."""

    def resolve(self, spaces: Spaces) -> Self:
        # With a long horizon, the TD errors that come from M's own changes give w peaks where there is no reward.
        if self.weight_rule is None and max(values_of(self.gamma)) > HIGHEST_TD_GAMMA:
            self.weight_rule = "reward"
        return super().resolve(spaces)


class SRTD(StateSR):
    """A successor representation M and reward weights w, both learned by temporal differences.

    On a move from s to s′ that pays r, in this order::

        V = Mw                                         (eq. 7)
        δ = r + γV(s′) − V(s)                          (eq. 4)
        w += α_w δ M(s,:) / ‖M(s,:)‖²                  (eq. 8)
        M(s,:) += α_sr [1ₛ + γM(s′,:) − M(s,:)]        (eq. 10)

    It chooses by Q(s,a) = r(s,a) + γV(s′), looking one step ahead. With eligibility traces e, every state x of the
    episode takes the place of s on the left of the last two rules, at e(x) times the rate.
    """

    Settings = SRTDSettings
    kernel = "torchsr.tabular.kernels.sr_td"

    sr_rate: Float[Tensor, " agent"]

    def __init__(self, settings: SRTDSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.register_buffer("sr_rate", population.each(settings.sr_rate))
        self.lambda_traces = traces_for(settings, spaces.states, population)

    def back_up(self, move: Backup, step: Transition) -> None:
        successor = self.features.successor  # M
        if not self.spaces.fixed_goals:
            rules.make_terminal(successor, move.next_state, move.arrived)  # M(goal,:) = 1_goal
        rows = rules.rows_of(successor, move.state, move.next_state, move.discount)  # M(s,:) and γM(s′,:) − M(s,:)
        if self.lambda_traces is not None:
            self._back_up_traces(rows, move, step, self.lambda_traces.visit(move.state, self.gamma, step))
            return
        self.learn_weights(rows, move, step)  # w += α_w δ M(s,:) / ‖M(s,:)‖²
        rules.successor_td_update(
            successor, rows, self.sr_rate * step.online
        )  # M(s,:) += α_sr [1ₛ + γM(s′,:) − M(s,:)]

    def _back_up_traces(
        self, rows: rules.Rows, move: Backup, step: Transition, traces: Float[Tensor, "agent state"]
    ) -> None:
        assert self.lambda_traces is not None
        features = self.features
        if features.by_reward:
            self.learn_weights(rows, move, step)
        else:
            goal_error = move.arrived * (step.reward - take(features.weights, move.next_state))
            reward = move.reward + self.gamma * self.lambda_traces.decay * goal_error  # which comes a move later
            rules.weight_trace_update(features.weights, features.successor, rows, traces, reward, features.weight_rate)
            add_at(features.weights, move.next_state, features.weight_rate * goal_error)
        rules.successor_trace_update(features.successor, rows, traces, self.sr_rate)
