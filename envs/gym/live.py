"""Gymnasium's own environments, one for each agent, stepped in Python."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import gymnasium
import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.indexing import take
from torchsr.core.kinds import Discrete
from torchsr.core.population import Population
from torchsr.core.random import split_mix
from torchsr.core.roles import Observation, Tallies
from torchsr.core.schedule import Phase
from torchsr.core.settings import MAX_COUNT
from torchsr.core.spaces import Spaces
from torchsr.envs.gym.masks import mask_of
from torchsr.envs.gym.observations import Fingerprints, Parts
from torchsr.envs.gym.settings import GymSettings

LONGEST = 10_000  # an episode with no limit of its own is cut here


class Known(nn.Module):
    """The fingerprint behind each number; 0 while it is free."""

    known: Int[Tensor, "agent state"]

    def __init__(self, agents: int, states: int) -> None:
        super().__init__()
        self.register_buffer("known", torch.zeros(agents, states, dtype=torch.int64))


class LiveWorld(Env):
    """A Gymnasium environment that steps in Python, with an original for each agent.

    Each episode begins with a ``reset`` of ours, so no autoreset can pass a new start off as a move's outcome.

    An original's state cannot be stored. Instead the episode's seed and actions are, and a restored world replays them.
    Observations that are not ``Discrete`` are numbered as each agent first meets them.
    """

    Settings: ClassVar[Any] = GymSettings
    steps_on_host = True
    usual_agents, most_at_once = 16, 256

    seeds: Int[Tensor, " agent"]
    actions: Int[Tensor, "agent step"]
    state: Int[Tensor, " agent"]
    parts: Int[Tensor, "agent part"]
    overflow: Int[Tensor, " agent"]  # the steps on which there was no number left
    cut: Bool[Tensor, " agent"]
    allowed: Bool[Tensor, "agent action"]

    def __init__(self, settings: GymSettings, protocol: Sequence[Phase], population: Population) -> None:
        super().__init__(settings, protocol, population)
        self.originals, agents = [settings.make(agent) for agent in population.ids.tolist()], population.size
        first, space = self.originals[0], self.originals[0].observation_space
        assert isinstance(first.action_space, gymnasium.spaces.Discrete)
        self.first_action, self.stream, self.name = (
            int(first.action_space.start),
            population.stream("reset"),
            settings.id,
        )
        numbered = isinstance(space, gymnasium.spaces.Discrete)
        self.first_state = int(getattr(space, "start", 0)) if numbered else 0
        self.fingerprints = None if numbered else Fingerprints(settings, first)
        states = int(getattr(space, "n", 0)) if numbered else settings.states
        self.split = Parts(settings, first, self.fingerprints) if self.fingerprints else None
        parts = self.split.sizes if self.split else ()
        self.numbers = Known(agents, 0 if numbered else states)
        self.shares_numbers = settings.share_numbers
        actions = Discrete(int(first.action_space.n))
        labels = None if numbered else self.numbers
        self.spaces = Spaces.of(Discrete(states), actions, stochastic=True, parts=parts, labels=labels)
        self.register_buffer("parts", torch.zeros(agents, len(parts), dtype=torch.int64))
        self.remark = f"'gym:{settings.id}' runs as the original, in Python, because {settings.compiled}."
        limit = first.spec.max_episode_steps if first.spec else None
        self.own_limits = limit is None and settings.revision > 1  # as BabyAI sets one for each episode
        own = getattr(first.unwrapped, "max_steps", None) or LONGEST
        limit = min(limit or (max(own, LONGEST) if self.own_limits else own), MAX_COUNT)
        self.masked = bool(settings.action_mask)
        self.register_buffer("allowed", torch.ones(agents, self.spaces.actions, dtype=torch.bool))
        self.schedule.limits[..., 2].clamp_(max=limit)
        self.register_buffer("actions", torch.zeros(agents, limit, dtype=torch.int8))
        for name in ("seeds", "state", "overflow"):
            self.register_buffer(name, torch.zeros(agents, dtype=torch.int64))
        self.register_buffer("cut", torch.zeros(agents, dtype=torch.bool), persistent=False)
        self.reached = [(-1, 0)] * agents  # the seed and the steps that each original has been through

    def _show(self, seen: dict[int, Any], infos: dict[int, Any]) -> None:
        agents = torch.tensor(list(seen), dtype=torch.int64, device=self.state.device)
        if self.masked and seen:
            masks = (mask_of(self.originals[k], seen[k], infos[k]) for k in seen)
            every = np.ones(self.spaces.actions, dtype=bool)
            self.allowed[agents] = self.allowed.new_tensor(
                np.stack([every if mask is None else mask for mask in masks])
            )
        if self.fingerprints is None:
            self.state[agents] = agents.new_tensor([int(one) - self.first_state for one in seen.values()])
            return
        if self.split and self.spaces.parts and seen:
            self.parts[agents] = self.parts.new_tensor(np.stack([self.split(one) for one in seen.values()]))
        prints = agents.new_tensor([self.fingerprints(one, self.originals[k].unwrapped) for k, one in seen.items()])
        self._number(agents, prints)

    def _number(self, agents: Int[Tensor, " some"], prints: Int[Tensor, " some"]) -> None:
        known = self.numbers.known[agents]
        fits, number = ((known == prints[:, None]) | (known == 0)).max(1)
        self.state[agents] = number = torch.where(fits, number, prints % known.shape[1])
        self.numbers.known[agents[fits], number[fits]] = prints[fits]
        self.overflow[agents] += ~fits

    def adopt_labels(self, labels: nn.Module) -> None:
        assert isinstance(labels, Known)
        prints = take(self.numbers.known, self.state)
        self.numbers = labels.to(self.state.device)
        self.spaces = replace(self.spaces, labels=labels)
        self._number(torch.arange(len(prints), device=prints.device), prints)

    def has_run_out(self) -> bool:
        return not self.shares_numbers and bool(self.overflow.any())

    def observe(self) -> Observation:
        parts = self.parts.clone() if self.spaces.parts else None
        return Observation(self.state.clone(), self.schedule.time.clone(), self.allowed.clone(), parts=parts)

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        seeds, ages, chosen = self.seeds.tolist(), self.schedule.episode_steps.tolist(), action.tolist()
        outcomes, seen, infos = np.zeros((3, len(seeds)), dtype=np.float32), {}, {}
        for k in moving.nonzero()[:, 0].tolist():
            original = self.originals[k]
            if self.reached[k] != (seeds[k], ages[k]):
                original.reset(seed=seeds[k])
                for earlier in self.actions[k, : ages[k]].tolist():
                    original.step(earlier + self.first_action)
            seen[k], *outcomes[:, k], infos[k] = original.step(chosen[k] + self.first_action)
            if self.own_limits and ages[k] + 1 >= (getattr(original.unwrapped, "max_steps", None) or MAX_COUNT):
                outcomes[2, k] = True
            self.reached[k] = seeds[k], ages[k] + 1
        if not np.isfinite(outcomes[0]).all():
            raise UserError(f"'gym:{self.name}' paid a reward of {outcomes[0][~np.isfinite(outcomes[0])][0]}.")
        self.actions[moving, self.schedule.episode_steps[moving]] = action[moving].to(torch.int8)
        self._show(seen, infos)
        reward, terminated, truncated = torch.from_numpy(outcomes).to(action.device)
        self.cut.copy_(truncated > 0)
        return reward, terminated > 0

    def cut_short(self) -> Bool[Tensor, " agent"]:
        return self.cut

    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        if not which.any():
            return
        self.seeds[which] = split_mix(self.stream.key, self.schedule.time)[which] & 0x7FFFFFFF
        seeds, seen, infos = self.seeds.tolist(), {}, {}
        for k in which.nonzero()[:, 0].tolist():
            (seen[k], infos[k]), self.reached[k] = self.originals[k].reset(seed=seeds[k]), (seeds[k], 0)
        self._show(seen, infos)

    def sketch_frame(self, agent: int = 0) -> None:
        """Its observations are numbered as they come, so they make no picture."""

    def tallies(self) -> Tallies:
        return {} if self.fingerprints is None else {"observations/unnumbered": (self.overflow, self.schedule.time)}
