"""The agent of Vértes and Sahani (2019), over latent, inferred or observed states."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from torchsr.core.arena import Walker, Walks
from torchsr.core.figures import Preparation
from torchsr.core.geometry import FloorPlan
from torchsr.core.indexing import assign, select
from torchsr.core.population import Population, subset
from torchsr.core.products import surely_none
from torchsr.core.roles import Agent, Moment, Observation, Tallies, Transition, any_action
from torchsr.core.settings import Switch
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep, values_of
from torchsr.ddc.control import Controller, Move
from torchsr.ddc.dreams import blocks
from torchsr.ddc.features import Codes, Points
from torchsr.ddc.groups import in_groups
from torchsr.ddc.memory import DDC, REPORT, WAKE_SAMPLES
from torchsr.ddc.motion import fit_motion
from torchsr.ddc.planning import PlanningController
from torchsr.ddc.settings import ControlSettings

SCORES = ("tracking/error", "tracking/raw_error", "loss/wake", "loss/sleep")
SURVEY_SAMPLES = 2000  # that are multiplied at once
SURVEY = 1 << 30  # the number of its first walks; the cycles count theirs from 0


class DDCAgent(Agent):
    """Learns its filter, and a first policy, on random walks in ``prepare``. Its own steps then improve the policy."""

    Settings = ControlSettings
    kernel = "torchsr.ddc.kernels.agent"
    usual_steps, usual_agents = 100_000, 16
    accepts = DDC.accepts
    prepares_on_device = True
    cpu_chunk = 64  # no checkpoint is written while a chunk prepares

    latent: Bool[Tensor, " agent"]
    inferred: Bool[Tensor, " agent"]
    keep_learning: Bool[Tensor, " agent"]
    epsilon: Float[Tensor, " agent"]
    exploring: Bool[Tensor, " agent"]
    code: Float[Tensor, "agent feature 1"]  # x: ψ(s), μ or ψ(o)
    history: Float[Tensor, "agent cycle 4"]  # REPORT, of the cycles before the first step
    scores: Float[Tensor, "agent 5"]  # the sums of SCORES, and their count

    def __init__(self, settings: ControlSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.settings, self.population, agents = settings, population, population.size
        self.memory = DDC(settings, spaces, population)
        self.stream = population.stream("act")
        states = settings.states if isinstance(settings.states, Sweep) else Sweep([settings.states])
        for name in ("latent", "inferred"):
            chosen = Sweep([value == name for value in states.values], states.stride)
            self.register_buffer(name, population.each(chosen, torch.bool))
        self.infers, self.encodes = "inferred" in states.values, set(states.values) != {"inferred"}
        self.keeps_learning = any(values_of(settings.keep_learning))
        self.register_buffer("keep_learning", population.each(settings.keep_learning, torch.bool))
        self.register_buffer("epsilon", population.each(settings.epsilon))
        self.controller = (
            PlanningController(settings, self.memory.basis, population, self._among_dreamers(settings.plan_asleep))
            if settings.any_plan_asleep()
            else Controller(settings, self.memory.features, population)
        )
        self.register_buffer("exploring", torch.zeros(agents, dtype=torch.bool))
        self.register_buffer("code", self.memory.code.clone())
        self.register_buffer("history", torch.zeros(agents, settings.cycles, len(REPORT)))
        self.register_buffer("scores", torch.zeros(agents, len(SCORES) + 1, dtype=torch.float64))

    def _among_dreamers(self, switch: Switch) -> Bool[Tensor, " agent"]:
        """Return who has a setting switched on, and a model of a random walk, which ``keep_learning`` overwrites."""
        return self.population.each(switch, torch.bool).to(self.inferred.device) & self.inferred & ~self.keep_learning

    def prepare(self, report: Callable[[float], None]) -> None:
        settings, walker = self.settings, self.memory.arena.walker(self.population).to(self.code.device)
        work, done = len(self.code) + settings.cycles * int(self.inferred.sum()), []
        efferent = self._among_dreamers(settings.efference_copy)

        def count(members: Tensor) -> None:
            done.append(len(members))
            report(sum(done) / work)

        def wake_sleep(group: nn.ModuleList, members: Tensor) -> None:
            agent, walker = group
            assert isinstance(agent, DDCAgent) and isinstance(walker, Walker)
            numbers = itertools.count()
            for cycle in range(settings.cycles):
                agent.memory.sleep()
                agent.memory.wake(walks.observations for walks in self._walks(walker, settings.wake_chains, numbers))
                agent.history[:, cycle] = agent.memory.report
                count(members)

        def survey(group: nn.ModuleList, members: Tensor) -> None:
            agent, walker = group
            assert isinstance(agent, DDCAgent) and isinstance(walker, Walker)
            agent._survey(walker, efferent[members])
            count(members)

        in_groups(nn.ModuleList([self, walker]), self.inferred, wake_sleep)
        in_groups(nn.ModuleList([self, walker]), torch.ones_like(self.inferred), survey)

    def _survey(self, walker: Walker, efferent: Bool[Tensor, " agent"]) -> None:
        """Learn what headings do and where the rewards are, and find a first policy."""
        settings, motion = self.settings, None
        walks = self._walks(walker, settings.survey_chains, itertools.count(SURVEY))
        if (settings.any_efference_copy() or settings.any_plan_asleep()) and self.inferred.any():
            first = next(walks)
            walks = itertools.chain([first], walks)
            motion = fit_motion(self.memory.dreamer(), first.observations, first.headings)
            if self.memory.shifts.numel():
                assign(self.memory.shifts, motion.shifts, efferent)
        self.controller.survey(itertools.chain.from_iterable(map(self._moves, walks)))
        if motion and isinstance(self.controller, PlanningController):
            self.controller.adopt(motion)

    def show_preparation(self) -> Preparation:
        means = self.history[self.inferred].mean(0).T.tolist() if self.inferred.any() else []
        curves = zip(REPORT, means, strict=False)
        return Preparation({f"wake_sleep/{name}": dict(enumerate(curve, 1)) for name, curve in curves})

    def _walks(self, walker: Walker, chains: int, numbers: Iterator[int]) -> Iterator[Walks]:
        steps = self.settings.wake_steps
        return (walker(next(numbers), size, steps) for size in blocks(chains, steps, WAKE_SAMPLES))

    def _moves(self, walks: Walks) -> Iterator[Move]:
        """Yield the walks' steps in this agent's own features, a few thousand at a time."""
        chains = walks.rewards.shape[1]
        moves = zip(
            itertools.pairwise(self._codes(walks)), walks.headings.unbind(2), walks.rewards.unbind(2)[1:], strict=False
        )
        while some := list(itertools.islice(moves, max(SURVEY_SAMPLES // chains, 1))):
            parts = zip(*((before, heading, after, reward) for (before, after), heading, reward in some), strict=True)
            yield Move(*(torch.cat(part, -1) for part in parts))

    def _codes(self, walks: Walks) -> Iterator[Codes]:
        infers, encodes = self.inferred.any(), not self.inferred.all()
        beliefs = self.memory.filter_steps(walks.observations, walks.headings)
        for seen, position in zip(walks.observations.unbind(2), walks.positions.unbind(2), strict=True):
            belief = next(beliefs)[1] if infers else self.code
            yield self._code(belief, seen.mT, position.mT) if encodes else belief

    def _code(self, belief: Codes, seen: Points, position: Points) -> Codes:
        """Return μ, ψ(s) or ψ(o). Only here, and only for a latent agent, does the true position enter."""
        return select(self.inferred, belief, self.memory.basis.encode(select(self.latent, position, seen)))

    def _take_in(self, seen: Observation, action: Tensor, first: Tensor, where: Bool[Tensor, " agent"]) -> None:
        assert seen.position is not None
        if self.infers:
            observe = self.memory.observe_with_heading if self.memory.shifts.numel() else self.memory.observe
            observe(seen.state, action, first, where & self.inferred)
        code = self.memory.code
        if self.encodes:
            code = self._code(code, seen.state[..., None], seen.position[..., None])
        assign(self.code, code, where)

    def sense(self, observation: Observation, moment: Moment) -> None:
        assign(self.exploring, moment.online, moment.moving)
        if not surely_none(begins := moment.first & moment.moving):
            self._take_in(observation, torch.zeros_like(self.epsilon), moment.first, begins)

    def act(self, observation: Observation) -> Float[Tensor, " agent"]:
        whether, which = self.stream.pair(observation.time)
        at_random = self.exploring & (whether < self.epsilon)
        return torch.where(
            at_random, any_action(self.spaces, observation, which), self.controller.best_heading(self.code)
        )

    def learn(self, step: Transition) -> None:
        before = self.code.clone()
        self._take_in(step.next_observation, step.action, torch.zeros_like(step.moved), step.moved)
        if not surely_none(step.online):
            self.controller.learn(before, self.code, step.reward, step.online)
        if self.keeps_learning:
            self.memory.learn(step.online & self.inferred & self.keep_learning)
        if self.infers:
            self._score(step.next_observation, step.moved & self.inferred)

    def _score(self, seen: Observation, where: Bool[Tensor, " agent"]) -> None:
        assert seen.position is not None
        memory = self.memory
        guesses = torch.cat([memory.basis.locate(memory.code), memory.seen], 2)
        errors = (guesses - seen.position[..., None]).square().sum(1).sqrt()
        surprise = (memory.code - memory.prior).square().sum(1)
        self.scores.add_(
            torch.cat([errors, surprise, memory.report[:, :1], torch.ones_like(surprise)], 1) * where[:, None]
        )

    def values(self) -> Float[Tensor, "agent point"]:
        """Return wᵀUψ(s) on the lattice of ``dream_grid``, in reading order; 0 within solid walls."""
        members = torch.arange(len(self.code)).split(16)
        return torch.cat([self.controller.values[k] @ subset(self.memory.basis, k).on_lattice() for k in members])[:, 0]

    def values_plan(self, agent: int = 0) -> FloorPlan:
        arena = self.memory.arena
        rows, columns = arena.lattice_shape(self.settings.dream_grid)
        points = torch.where(self.memory.basis.floor[agent].cpu(), torch.arange(rows * columns), -1)
        one = replace(self.population, size=1, first=self.population.first + agent)
        ends = arena.walls(one).view(-1, 2) / torch.tensor(arena.size)
        walls = ends * torch.tensor([columns, -rows]) + torch.tensor([-0.5, rows - 0.5])
        return FloorPlan(points.view(rows, columns), walls=walls.view(-1, 4))

    def activity(self, observation: Observation) -> Float[Tensor, "agent unit"]:
        return self.code[..., 0]

    def tallies(self) -> Tallies:
        return {name: (self.scores[:, place], self.scores[:, -1]) for place, name in enumerate(SCORES)} | {
            "control/spectral_radius": (self.controller.radius, torch.ones_like(self.epsilon))
        }
