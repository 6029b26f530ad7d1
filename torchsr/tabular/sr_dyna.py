"""SR-Dyna (Russek et al. 2017, algorithm 3)."""

from typing import Literal, Self

import torch
from einops import reduce
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import put, put_where, take
from torchsr.core.population import Population
from torchsr.core.roles import Observation, Transition
from torchsr.core.settings import Share
from torchsr.core.spaces import Spaces
from torchsr.tabular import rules
from torchsr.tabular.base import PairAgent
from torchsr.tabular.features import Features, WeightSettings
from torchsr.tabular.outcomes import Replay, ReplaySettings, Sample, shares_of, usual_replay_rate


class SRDynaSettings(WeightSettings, ReplaySettings):
    weight_rule: Literal["td", "reward", "model"] | None = "model"  # type: ignore[assignment]
    """Learn w from the TD error (eq. 15), from each pair's reward, or take the mean reward that it remembers."""
    sr_rate: Share | None = None
    """The successor matrix's learning rate α_sr, on line and in replay. Default: 0.3; less in a stochastic world."""

    def resolve(self, spaces: Spaces) -> Self:
        if self.sr_rate is None:
            self.sr_rate = usual_replay_rate(spaces)
        self._explore_among_look_alikes(spaces)
        return super().resolve(spaces)

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        unused = {"weight_rate": "model.weight_rule = 'model'"} if self.weight_rule == "model" else {}
        return super().without_effect(spaces) | unused


class SRDyna(PairAgent):
    """A successor matrix H over state-action pairs, learned on policy as it goes and off policy in replay.

    With Q = Hw, and sa′ the pair taken next or, in replay, the greedy one::

        H(sa,:) += α_sr [1_sa + γH(sa′,:) − H(sa,:)]        (eqs. 17 and 18)

    The on-line rules need the pair taken next, so a move waits one step to be learned unless it ends the episode.
    """

    Settings = SRDynaSettings
    kernel = "torchsr.tabular.kernels.sr_dyna"

    sr_rate: Float[Tensor, " agent"]
    followed_by: Int[Tensor, "agent pair slot"]  # the action last taken after each remembered outcome
    waiting: Bool[Tensor, " agent"]
    waiting_pair: Int[Tensor, " agent"]
    waiting_reward: Float[Tensor, " agent"]

    def __init__(self, settings: SRDynaSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        assert settings.sr_rate is not None, "resolve the settings first"
        self.features = Features(settings, spaces.states * spaces.actions, population)
        self.memory = Replay(settings, spaces, population)
        self.by_model = settings.weight_rule == "model"
        self.width, self.slots = self.features.width, self.memory.outcomes.slots
        self.register_buffer("sr_rate", population.each(settings.sr_rate))
        self.register_buffer("followed_by", torch.zeros_like(self.memory.outcomes.next_state))
        self.register_buffer("waiting", torch.zeros(population.size, dtype=torch.bool))
        self.register_buffer("waiting_pair", torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("waiting_reward", torch.zeros(population.size))

    def pair_values(self) -> Float[Tensor, "agent state action"]:
        return self.features.values().unflatten(1, (self.spaces.states, self.spaces.actions))

    def successors(self) -> Float[Tensor, "agent state future"]:
        """Return the rows of H for each state's best action, summed over future actions."""
        best = self.among_offered(self.pair_values(), self.offered).argmax(2)
        pairs = torch.arange(self.spaces.states, device=best.device) * self.spaces.actions + best
        rows = take(self.features.successor, pairs)[..., : self.spaces.states * self.spaces.actions]
        return reduce(rows, "agent state (future action) -> agent state future", "sum", action=self.spaces.actions)

    def action_values(self, observation: Observation) -> Float[Tensor, "agent action"]:
        return self.features.value_at(self.pairs(observation.state))

    def learn(self, step: Transition) -> None:
        self.note_actions(step)
        seen, after = step.observation, step.next_observation
        pair, ended = seen.state * self.spaces.actions + step.action, step.terminated | step.truncated
        going_on, due = torch.zeros_like(ended), self.waiting & step.online
        self._learn_move(self.waiting_pair, self.waiting_reward, seen.state, step.action, going_on, due)
        # A truncated episode bootstraps from the action that the agent would have taken. Counters below zero are
        # free for that draw.
        imagined = self.policy(self.action_values(after), after.available, -after.time)
        self._learn_move(pair, step.reward, after.state, imagined, step.terminated, ended & step.online)
        self.waiting.copy_(torch.where(step.online, ~ended, self.waiting))
        self.waiting_pair.copy_(torch.where(step.online, pair, self.waiting_pair))
        self.waiting_reward.copy_(torch.where(step.online, step.reward, self.waiting_reward))
        for sample in self.memory.draw(step):
            self._replay(sample)

    def _learn_move(
        self,
        pair: Int[Tensor, " agent"],
        reward: Float[Tensor, " agent"],
        next_state: Int[Tensor, " agent"],
        next_action: Int[Tensor, " agent"],
        terminated: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        """Apply equations 15 and 17, and remember the move."""
        rows = rules.rows_of(
            self.features.successor, pair, next_state * self.spaces.actions + next_action, self.gamma * ~terminated
        )
        slot, outcomes = self.memory.add(pair, reward, next_state, terminated, where), self.memory.outcomes
        if self.by_model:
            mean = (shares_of(take(outcomes.weight, pair)) * take(outcomes.reward, pair)).sum(1)
            put_where(self.features.weights, pair, mean, where)
        else:
            self.features.learn_weights(rows, reward, where)
        rules.successor_td_update(self.features.successor, rows, self.sr_rate * where)
        put(self.followed_by, pair, torch.where(slot, next_action[:, None].int(), take(self.followed_by, pair)))

    def _replay(self, sample: Sample) -> None:
        """Move a row of H towards the greedy next pair (eq. 18); on a tie, towards the pair really taken."""
        state = sample.next_state
        q = self.among_offered(self.features.value_at(self.pairs(state)), take(self.offered, state))
        best, greedy = q.max(1)
        action = torch.where((q == best[:, None]).sum(1) == 1, greedy, take(self.followed_by.flatten(1), sample.entry))
        rows = rules.rows_of(
            self.features.successor, sample.pair, state * self.spaces.actions + action, self.gamma * ~sample.terminated
        )
        rules.successor_td_update(self.features.successor, rows, self.sr_rate * sample.valid)
