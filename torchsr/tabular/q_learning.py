"""Q-learning, alone and with replay."""

from typing import Any, ClassVar, Self

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import one_hot, stored, take
from torchsr.core.population import Population
from torchsr.core.roles import Observation, Transition
from torchsr.core.settings import Reward, Share
from torchsr.core.spaces import Spaces
from torchsr.tabular import rules
from torchsr.tabular.base import PairAgent, TabularSettings
from torchsr.tabular.outcomes import Replay, ReplaySettings, usual_replay_rate
from torchsr.tabular.traces import TraceSettings, traces_for


class QTableSettings(TabularSettings):
    initial_value: Reward = 0.001
    """The value of an untried action. Anything above 0 draws the agent to what it has tried least."""


class QTable(PairAgent):
    """Keeps Q as a table."""

    q: Float[Tensor, "agent pair"]

    def __init__(self, settings: QTableSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        initial = population.each(settings.initial_value)
        self.register_buffer("q", initial[:, None].repeat(1, spaces.states * spaces.actions))

    def pair_values(self) -> Float[Tensor, "agent state action"]:
        return self.q.unflatten(1, (self.spaces.states, self.spaces.actions))

    def action_values(self, observation: Observation) -> Float[Tensor, "agent action"]:
        return take(self.q, self.pairs(observation.state))


class QLearningSettings(TraceSettings, QTableSettings):
    rate: Share | None = None
    """The learning rate α. Default: 0.5, or 0.1 in a stochastic world."""

    def resolve(self, spaces: Spaces) -> Self:
        if self.rate is None:
            self.rate = 0.1 if spaces.first.stochastic else 0.5
        return super().resolve(spaces)


class QLearning(QTable):
    """Model-free action values (Watkins 1989), with the eligibility traces of Peng and Williams (1996)."""

    Settings: ClassVar[Any] = QLearningSettings
    kernel = "torchsr.tabular.kernels.q_learning"

    rate: Float[Tensor, " agent"]

    def __init__(self, settings: QLearningSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        assert settings.rate is not None, "resolve the settings first"
        self.register_buffer("rate", population.each(settings.rate))
        self.lambda_traces = traces_for(settings, self.q.shape[1], population)

    def learn(self, step: Transition) -> None:
        self.note_actions(step)
        pair = step.observation.state * self.spaces.actions + step.action
        if self.lambda_traces is None:
            self.back_up(pair, step.reward, step.next_observation.state, step.terminated, step.online)
            return
        target = step.reward + self.gamma * ~step.terminated * self._best_value(step.next_observation.state)
        error = target - self._best_value(step.observation.state)  # the earlier moves counted on the best action
        earlier = self.lambda_traces.visit(pair, self.gamma, step) * (1 - one_hot(pair, self.q.shape[1]))
        self.back_up(pair, step.reward, step.next_observation.state, step.terminated, step.online)
        self.q.addcmul_(earlier, stored(self.rate * error)[:, None])

    def _best_value(self, state: Int[Tensor, " agent"]) -> Float[Tensor, " agent"]:
        return self.among_offered(take(self.q, self.pairs(state)), take(self.offered, state)).amax(1)

    def back_up(
        self,
        pair: Int[Tensor, " agent"],
        reward: Float[Tensor, " agent"],
        next_state: Int[Tensor, " agent"],
        terminated: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        """Q(s,a) += α[r + γ max Q(s′,·) − Q(s,a)]."""
        rules.td_update(self.q, pair, reward, self.gamma * ~terminated, self._best_value(next_state), self.rate * where)


class DynaQSettings(QLearningSettings, ReplaySettings):
    rate: Share | None = None
    """The learning rate α, on line and in replay. Default: 0.3; 0.1 where places pay by chance; and in other
    stochastic worlds 0.005 to 0.05, by their size."""

    def resolve(self, spaces: Spaces) -> Self:
        if self.rate is None:
            self.rate = usual_replay_rate(spaces)
        return super().resolve(spaces)


class DynaQ(QLearning):
    """Q-learning that also replays remembered moves (Sutton 1991)."""

    Settings = DynaQSettings
    kernel = "torchsr.tabular.kernels.dyna_q"

    def __init__(self, settings: DynaQSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.memory = Replay(settings, spaces, population)
        self.slots = self.memory.outcomes.slots

    def learn(self, step: Transition) -> None:
        super().learn(step)
        pair = step.observation.state * self.spaces.actions + step.action
        self.memory.add(pair, step.reward, step.next_observation.state, step.terminated, step.online)
        for sample in self.memory.draw(step):
            self.back_up(sample.pair, sample.reward, sample.next_state, sample.terminated, sample.valid)
