"""The DDC state-space model, learned by wake-sleep (algorithm 1)."""

from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.indexing import assign
from torchsr.core.kinds import Accepts, Heading, Position
from torchsr.core.memory import Imagined, Memory, checked_epochs
from torchsr.core.population import Population
from torchsr.core.products import times
from torchsr.core.roles import Periodic
from torchsr.core.sequences import Sequences
from torchsr.core.spaces import Spaces
from torchsr.ddc.dreams import Dreamer, blocks
from torchsr.ddc.features import Codes, Features, Points
from torchsr.ddc.groups import in_groups
from torchsr.ddc.motion import Headings, Shifts, shift_of
from torchsr.ddc.recognition import inputs_of, recognition_for
from torchsr.ddc.regression import Transitions, bounded
from torchsr.ddc.settings import BURN_IN, DDCSettings

Chains = Float[Tensor, "agent chain step 2"]

REPORT = ("sleep_loss", "wake_loss", "noise", "spectral_radius")
WAKE_SAMPLES = 30_000  # the observations that are held at once
LEAST_NOISE, LEAST_CHANCE = 1e-3, 1e-12
CYCLES = 20
LARGEST_NORM = 5.0  # of a belief, whose sum is 1. A sound filter's ripples stay well below this


class DDC(Memory, Periodic):
    """A filter whose beliefs are distributed distributional codes, learned by wake-sleep.

    A belief is μ = E[ψ(s)], given the observations so far. The model is of the dynamics under a policy, so it
    takes no notice of actions, unless an agent adds an efference copy. Nothing here is ever given the true state.

    It learns from whole walks through ``fit``, or from its own stream: ``learn`` is the wake phase, and every
    ``period`` steps that ends and the agent sleeps.
    """

    Settings = DDCSettings
    accepts = Accepts((Position,), (Heading,), "Use --env noisy-box; --set env.maze=FILE gives it a maze's walls.")

    dynamics: Float[Tensor, "agent feature feature"]  # T
    shifts: Shifts  # S, which an agent may fill in; it has no entries if none will
    noise: Float[Tensor, " agent"]  # σ̂
    report: Float[Tensor, "agent 4"]  # REPORT, of the last cycle
    dreams: Int[Tensor, " agent"]  # the blocks dreamt so far
    evidence: Float[Tensor, "agent 3"]  # over this wake phase: Σ‖μ′ − Tμ‖², ΣE‖o − s‖² and their count
    code: Float[Tensor, "agent feature 1"]  # μ
    last_code: Float[Tensor, "agent feature 1"]
    prior: Float[Tensor, "agent feature 1"]  # what was expected of μ
    seen: Float[Tensor, "agent 2 1"]
    age: Int[Tensor, " agent"]  # the steps since the episode began
    dream_cut: Float[Tensor, " agent"]
    dynamics_ridge: Float[Tensor, " agent"]
    dynamics_rate: Float[Tensor, " agent"]
    retention: Float[Tensor, " agent"]
    learn_noise: Bool[Tensor, " agent"]

    def __init__(self, settings: DDCSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        assert spaces.arena, "it lives in an arena"
        self.settings, self.online, agents = settings, settings.learning == "online", population.size
        self.arena = spaces.arena
        self.basis = Features(settings, spaces.arena, population)
        self.features, self.period = self.basis.count, settings.wake_chains * settings.wake_steps
        self.recognition = recognition_for(settings, self.features, population)
        self.transitions = Transitions(agents, 0 if self.online else self.features)
        self.stream = population.stream("dream")
        for name in ("dream_cut", "dynamics_ridge", "dynamics_rate", "retention"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        self.register_buffer("learn_noise", population.each(settings.learn_noise, torch.bool))
        self.register_buffer("noise", population.each(settings.first_noise))
        forgetful, still = self.basis.mean.repeat(1, 1, self.features), torch.eye(self.features).repeat(agents, 1, 1)
        self.register_buffer("dynamics", still if self.online else forgetful)
        shifted = self.features * settings.any_efference_copy()
        self.register_buffer("shifts", torch.zeros(agents, shifted, 2 * shifted))
        for name in ("code", "last_code", "prior"):
            self.register_buffer(name, self.basis.mean.clone())
        self.register_buffer("seen", torch.zeros(agents, 2, 1))
        self.register_buffer("report", torch.zeros(agents, len(REPORT)))
        self.register_buffer("evidence", torch.zeros(agents, 3, dtype=torch.float64))
        for name in ("dreams", "age"):
            self.register_buffer(name, torch.zeros(agents, dtype=torch.int64))

    # Inference

    def _recognise(self, prior: Codes, observations: Points) -> Codes:
        belief: Tensor = self.recognition(inputs_of(prior, self.basis.sense(observations)))  # eq. 11
        return _sound(belief)

    def _ahead(self, belief: Codes, headings: Headings | None) -> Codes:
        ahead = times(self.dynamics, belief)
        if headings is None or not self.shifts.numel():
            return ahead
        # With long steps, S would amplify a code's negative ripples until the filter diverged.
        return ahead + shift_of(self.shifts, _chances(belief.mT).mT, headings)

    def filter_steps(
        self, observations: Chains, headings: Float[Tensor, "agent chain step"] | None = None
    ) -> Iterator[tuple[Codes, Codes]]:
        """Yield, step by step, what was expected of every chain and what is then believed."""
        prior = self.basis.mean.expand(-1, -1, observations.shape[1])
        for step, seen in enumerate(observations.permute(2, 0, 3, 1)):
            belief = self._recognise(prior, seen)
            yield prior, belief
            prior = self._ahead(belief, None if headings is None else headings[..., step])

    def filter(self, observations: Chains) -> Float[Tensor, "agent chain step feature"]:
        """Return μ along whole walks, and change nothing."""
        steps = self.filter_steps(self.checked(observations, 1))
        return torch.stack([belief for _, belief in steps]).permute(1, 3, 0, 2)

    def locate(self, beliefs: Float[Tensor, "agent *any feature"]) -> Float[Tensor, "agent *any 2"]:
        """Return the mean position under each belief."""
        codes = beliefs.reshape(len(beliefs), -1, self.features).mT
        return self.basis.locate(codes).mT.reshape(*beliefs.shape[:-1], 2)

    def observe(
        self,
        symbols: Float[Tensor, "agent 2"],
        action: Tensor,
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent 1 feature"]:
        return self.observe_with_heading(symbols, None, first, where)

    def observe_with_heading(
        self,
        symbols: Float[Tensor, "agent 2"],
        heading: Float[Tensor, " agent"] | None,
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent 1 feature"]:
        """Like ``observe``, with an efference copy of the step that led here."""
        ahead = self._ahead(self.code, None if heading is None else heading[:, None])
        prior = torch.where(first[:, None, None], self.basis.mean, ahead)
        belief = self._recognise(prior, symbols[..., None])
        assign(self.last_code, self.code, where)
        assign(self.code, belief, where)
        assign(self.prior, prior, where)
        assign(self.seen, symbols[..., None], where)
        assign(self.age, (self.age + 1).masked_fill(first, 0), where)
        return _chances(prior.mT)

    def _sequences(self, observations: Any, actions: Any, lengths: Any, starts: Any) -> Sequences:
        data = super()._sequences(observations, actions, lengths, starts)
        _check_units(data.observations)
        return data._replace(observations=data.observations.to(self.noise))

    def _expected(self, data: Sequences) -> Float[Tensor, "agent step 1 feature"]:
        """Gradients reach the recognition network's weights, and the observations."""
        sensed, belief, priors = self.basis.sense(data.observations.mT), self.basis.mean, []
        for features, first in zip(sensed.split(1, 2), data.first.unbind(1), strict=True):
            priors.append(torch.where(first[:, None, None], self.basis.mean, times(self.dynamics, belief)))
            belief = _sound(self.recognition(inputs_of(priors[-1], features), attached=True))
        return _chances(torch.cat(priors, 2).mT[:, :, None])

    def present(self) -> Float[Tensor, "agent state"]:
        return self.code[..., 0].clone()

    def imagine(self, state: Float[Tensor, "agent branch state"], action: Tensor) -> Imagined:
        ahead = times(self.dynamics, state.mT).mT
        return Imagined(ahead, _chances(ahead[:, :, None]))

    # Learning

    def _note(self, before: Codes, prior: Codes, belief: Codes, seen: Points, where: Tensor | None = None) -> None:
        """Take in steps of the wake phase: one per agent if ``where`` is given, and otherwise one of each chain."""
        error, weight = belief - prior, torch.ones_like(self.noise) if where is None else where.float()
        if self.online:
            rate = weight * self.dynamics_rate / max(self.settings.wake_chains, before.shape[2])
            self.dynamics.baddbmm_(error * rate[:, None, None], before.mT)  # eq. 14
        else:
            self.transitions.add(before, belief, where)
        residual = self.basis.squared_error(belief, seen)
        sums = torch.stack([error.square().sum(1), residual, torch.ones_like(residual)], 1).sum(2)
        self.evidence.add_(sums * weight[:, None])

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        self._note(self.last_code, self.prior, self.code, self.seen, where & (self.age > BURN_IN))

    def _end_wake(self) -> None:
        dynamics = self.dynamics if self.online else self.transitions.dynamics(self.dynamics_ridge)  # eq. 13
        dynamics, radius = bounded(dynamics)
        self.dynamics.copy_(dynamics)
        self.transitions.sums.mul_(self.retention[:, None, None])
        loss, squared_error = (self.evidence[:, :2] / self.evidence[:, 2:]).float().unbind(1)
        assign(self.noise, (squared_error / 2).clamp(LEAST_NOISE**2, 1).sqrt(), self.learn_noise)
        self.report[:, 1:] = torch.stack([loss, self.noise, radius], 1)
        self.evidence.zero_()

    def wake(self, walks: Iterable[Chains]) -> None:
        """Infer along real observations, and fit T and the noise to those beliefs."""
        for observations in walks:
            before = self.code
            for step, (prior, belief) in enumerate(self.filter_steps(observations)):
                if step > BURN_IN:
                    self._note(before, prior, belief, observations[:, :, step].mT)
                before = belief
        self._end_wake()

    def dreamer(self) -> Dreamer:
        return Dreamer(self.basis, self.dynamics, self.noise, self.dream_cut, self.stream)

    def sleep(self) -> None:
        """Dream from the model as it stands, and fit W to the dreams."""
        dreamer, steps = self.dreamer(), self.settings.sleep_steps
        dreams = (dreamer.dream(self.dreams.add_(1), n, steps) for n in blocks(self.settings.sleep_chains, steps))
        self.report[:, 0] = self.recognition.sleep(dreams, self.basis, self.dynamics)

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        def turn(group: DDC, _members: Tensor) -> None:
            group._end_wake()
            group.sleep()

        in_groups(self, alive & (self.evidence[:, 2] > 0), turn)

    def fit(
        self,
        observations: Any,
        actions: Any = None,
        epochs: int | None = None,
        *,
        cycles: int = CYCLES,
        lengths: Any = None,
        starts: Any = None,
    ) -> Float[Tensor, "agent cycle 4"]:
        """Run wake-sleep on each agent's walks; return each cycle's two losses, noise and spectral radius of T.

        The observations are points [x, y], as [agent, chain, step, 2] or in any form that ``forward`` takes. Many
        short chains are much quicker than one long one. An epoch is a cycle, and a number in place of the actions,
        which the model does not use, is the cycles too.
        """
        cycles, actions = (int(actions), None) if isinstance(actions, Integral) else (cycles, actions)
        cycles = cycles if epochs is None else checked_epochs(epochs)
        history = self.report.new_zeros(len(self.report), cycles, len(REPORT))
        if getattr(observations, "ndim", 0) == 4 and lengths is None and starts is None:
            chains = self.checked(observations, BURN_IN + 2).detach()
            walks = chains.split(list(blocks(chains.shape[1], chains.shape[2], WAKE_SAMPLES)), 1)
            self._wake_sleep(
                torch.ones_like(self.learn_noise), lambda members: [own[members] for own in walks], history
            )
            return history
        data = self._sequences(observations, actions, lengths, starts)
        ragged, agents = [_walks_of(data, k) for k in range(len(history))], torch.arange(len(history)).to(data.led)
        # A CPU's groups are single agents. Elsewhere each must be chosen alone, since their walks differ in shape.
        for chosen in [agents >= 0] if agents.device.type == "cpu" else agents[:, None] == agents:
            self._wake_sleep(chosen, lambda members: ragged[int(members)], history)
        return history

    def _wake_sleep(
        self, chosen: Bool[Tensor, " agent"], walks_of: Callable[[Tensor], list[Chains]], history: Tensor
    ) -> None:
        def run(group: DDC, members: Tensor) -> None:
            for cycle in range(history.shape[1]):
                group.sleep()
                group.wake(walks_of(members))
                history[members, cycle] = group.report

        in_groups(self, chosen, run)

    def checked(self, observations: Chains, steps: int) -> Chains:
        observations, agents = torch.as_tensor(observations).to(self.noise), len(self.noise)
        shape = list(observations.shape)
        if len(shape) != 4 or shape[0] != agents or not shape[1] or shape[2] < steps or shape[3] != 2:
            raise UserError(
                f"observations have shape {shape}, not [{agents} agents, chains, {steps} or more steps, 2]."
            )
        _check_units(observations)
        return observations


def _check_units(observations: Float[Tensor, "*any 2"]) -> None:
    for place in (~((observations - 0.5).abs() < 100)).nonzero()[:1].tolist():
        raise UserError(
            f"observations{place} is {float(observations[*place]):g}. "
            "They must be numbers, in units in which the arena's longer edge has length 1."
        )


def _walks_of(data: Sequences, k: int) -> list[Chains]:
    """Return one agent's sequences, with those of equal length side by side."""
    points = data.observations[k][data.valid[k]].detach()
    by_length: dict[int, list[Tensor]] = {}
    for walk in points.tensor_split(data.first[k].nonzero()[1:, 0].tolist()):
        by_length.setdefault(len(walk), []).append(walk)
    if max(by_length) < BURN_IN + 2:
        raise UserError(f"agent {k} has no sequence of {BURN_IN + 2} or more steps to learn from.")
    return [torch.stack(walks)[None] for length, walks in by_length.items() if length >= BURN_IN + 2]


def _sound(beliefs: Codes) -> Codes:
    """Replace a belief that no distribution could have by its positive part, scaled to sum to 1.

    A code is the mean of features that are never negative and sum to 1. A linear filter's belief has negative ripples,
    and with much noise it can feed on them until it diverges.
    """
    return torch.where(beliefs.abs().sum(1, keepdim=True) > LARGEST_NORM, _chances(beliefs.mT).mT, beliefs)


def _chances(codes: Float[Tensor, "*any feature"]) -> Float[Tensor, "*any feature"]:
    """A code may dip below zero, which a prediction of symbols may not."""
    weights = codes.clamp(min=LEAST_CHANCE)
    return weights / weights.sum(-1, keepdim=True)
