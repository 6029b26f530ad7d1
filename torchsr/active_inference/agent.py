"""The hierarchical active inference agent (Van de Maele et al. 2024)."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.linalg import vecdot

from torchsr.active_inference import planner
from torchsr.active_inference.conversion import pomdp_of
from torchsr.active_inference.flat.agent import FlatActiveInference
from torchsr.active_inference.kernels.tables import tabulate
from torchsr.active_inference.maps import Maps, Recipe, learn_maps, task_symbol
from torchsr.active_inference.planner import POMDP, FreeEnergy
from torchsr.active_inference.settings import ActiveInferenceSettings
from torchsr.core.figures import GraphFigure, Preparation
from torchsr.core.graph import Graph
from torchsr.core.indexing import one_hot, take
from torchsr.core.kinds import Accepts, Discrete
from torchsr.core.population import Population
from torchsr.core.random import choose
from torchsr.core.roles import Agent, Observation, Tallies, Transition
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import value_of, values_of
from torchsr.core.threads import each_agent, torch_threads
from torchsr.cscg.placement import scan_pays

GOAL_PREFERENCE = 15.0  # a state's is this, less its distance from the goal
SPACE_FLOOR, TASK_FLOOR = 1e-4, 1e-16  # they let a belief recover from what it thought impossible


class Level(nn.Module):
    """One level's generative model, and its belief before the next observation."""

    likelihood: Float[Tensor, "agent symbol state"]
    transitions: Float[Tensor, "agent state action next"]  # B, laid out for a matrix product
    preferences: Float[Tensor, "agent symbol"]
    initial: Float[Tensor, "agent state"]
    prior: Float[Tensor, "agent state"]
    precision: Float[Tensor, " agent"]

    def __init__(self, symbols: int, actions: int, states: int, precision: Float[Tensor, " agent"]) -> None:
        """Both a dummy symbol and a dummy state are added."""
        super().__init__()
        agents, symbols, states = len(precision), symbols + 1, states + 1
        self.register_buffer("likelihood", torch.zeros(agents, symbols, states))
        self.register_buffer("transitions", torch.zeros(agents, states, actions, states))
        self.register_buffer("preferences", torch.zeros(agents, symbols))
        self.register_buffer("initial", torch.zeros(agents, states))
        self.register_buffer("prior", torch.zeros(agents, states))
        self.register_buffer("precision", precision)

    def model(self) -> POMDP:
        return POMDP(self.likelihood, self.transitions.permute(0, 3, 1, 2), self.preferences, self.initial)

    def adopt(self, k: int, graph: Graph) -> None:
        learned = pomdp_of(graph, self.likelihood.shape[1] - 1, self.likelihood.shape[2])
        for own, array in zip(self.model(), learned, strict=True):
            own[k] = array[0]

    def invent(self, noise: torch.Generator) -> None:
        """Take a random model: a deterministic one for even agents, and for odd ones two outcomes of everything."""
        for chances in (self.likelihood.mT, self.transitions):
            first, second = torch.randint(chances.shape[-1], (2, *chances.shape[:-1], 1), generator=noise)
            share = torch.rand(first.shape, generator=noise)
            share[::2] = 1
            chances.zero_().scatter_add_(-1, first, share).scatter_add_(-1, second, 1 - share)
        self.preferences.normal_(generator=noise)
        self.initial[:, :-1].uniform_(generator=noise)
        self.initial /= self.initial.sum(1, keepdim=True)


class ActiveInference(Agent):
    """An agent that plans by expected free energy, on two levels of clone graphs.

    Level 2 knows the task, and passes a well down as the goal. Level 1 knows space, goes there, and passes up
    which well it is at. The maps are learned in ``prepare``; after that, ``learn`` only updates beliefs.
    """

    Settings = ActiveInferenceSettings
    kernel = "torchsr.active_inference.kernels.agent"
    usual_steps = 600
    accepts = Accepts((Discrete,))
    takes_lessons, class_without_guide = True, FlatActiveInference

    goal_preferences: Float[Tensor, "agent well state"]
    well_at: Int[Tensor, "agent state"]  # -1 away from the wells
    log_habit: Float[Tensor, "agent from well"]  # ln E; the last row is for no well
    blind_prior: Float[Tensor, "agent well task"]  # what follows a uniform belief
    sharpness: Float[Tensor, " agent"]
    threshold: Float[Tensor, " agent"]
    disrupt: Bool[Tensor, " agent"]
    cut_bottom_up: Bool[Tensor, " agent"]
    ablate_information: Bool[Tensor, " agent"]
    goal: Int[Tensor, " agent"]
    rewarded: Bool[Tensor, " agent"]  # at the present observation
    task_belief: Float[Tensor, "agent task"]
    tries: Int[Tensor, " agent"]
    exact: Bool[Tensor, " agent"]
    planned: Float[Tensor, "agent 2"]  # the last act's expected utility and information, kept only to be tallied
    term_sums: Float[Tensor, "agent level 3"]  # of utility, information and plans

    def __init__(self, settings: ActiveInferenceSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        guide, size = spaces.guide, population.size
        assert guide is not None and settings.task_clones is not None, "resolve the settings first"
        self.settings, self.population = settings, population
        self.views, self.cues, self.wells = guide.views, guide.cues, guide.wells
        self.pool: dict[int, Maps] = {}
        task_states = guide.wells * (1 + guide.cues) * settings.task_clones  # a reward shows one cue only
        self.space = Level(
            guide.views, spaces.actions, settings.space_states, population.each(settings.space_precision)
        )
        self.task = Level(
            2 * guide.wells * guide.cues, guide.wells, task_states, population.each(settings.task_precision)
        )
        self.policies = planner.Policies(spaces.actions, settings.depth, guide.opposites)
        self.action_stream, self.goal_stream = population.stream("act"), population.stream("goal")
        for name in ("sharpness", "threshold"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        for name in ("disrupt", "cut_bottom_up", "ablate_information"):
            self.register_buffer(name, population.each(getattr(settings, name), torch.bool))
        self.register_buffer("goal_preferences", torch.zeros(size, guide.wells, settings.space_states + 1))
        self.register_buffer("well_at", torch.full((size, settings.space_states + 1), -1))
        self.register_buffer("log_habit", torch.zeros(size, guide.wells + 1, guide.wells))
        self.register_buffer("blind_prior", torch.zeros(size, guide.wells, task_states + 1))
        self.register_buffer("task_belief", torch.zeros(size, task_states + 1))
        for name, dtype in (
            ("goal", torch.int64),
            ("rewarded", torch.bool),
            ("tries", torch.int64),
            ("exact", torch.bool),
        ):
            self.register_buffer(name, torch.zeros(size, dtype=dtype))
        self.register_buffer("planned", torch.zeros(size, 2), persistent=False)
        self.register_buffer("term_sums", torch.zeros(size, 2, 3, dtype=torch.float64))

    @property
    def kernel_tables(self) -> nn.Module:
        """The maps of space as the kernel reads them. Each run or rollout takes them anew, and so sees any edits."""
        space, wanted = self.space, self.goal_preferences
        penalty = wanted * (wanted < GOAL_PREFERENCE)
        return tabulate(space.likelihood, space.transitions, space.initial, wanted, penalty, self.policies.sequences)

    def _scans(self, device: torch.device, threads: int) -> bool:
        """Return whether the spatial maps' EM should run on a device, which takes them one at a time."""
        maps, steps = min(self.settings.maps, self.population.size), min(values_of(self.settings.space_steps))
        return scan_pays(device, maps, steps, self.settings.space_clones, threads, at_once=1)

    def host_work(self, device: torch.device, threads: int) -> list[str]:
        if not self.pool:  # the maps came from a checkpoint
            return []
        if self._scans(device, threads):
            return ["learning the task maps, and merging and splitting the spatial maps' states"]
        return [f"learning the maps, which {threads} thread(s) do sooner than the card"]

    def prepare(self, report: Callable[[float], None]) -> None:
        settings, ids, threads = self.settings, self.population.ids.tolist(), torch.get_num_threads()
        device, threads = (
            (self.run_device, 1) if self._scans(self.run_device, threads) else (torch.device("cpu"), threads)
        )

        def lesson(k: int) -> tuple[Any, ...]:
            effort = value_of(settings.space_steps, k), value_of(settings.space_tries, k)
            recipe = Recipe(
                settings.space_clones, settings.space_states, *effort, self.population.seed, k % settings.maps, device
            )
            visits = value_of(settings.task_visits, k), value_of(settings.task_accuracy, k)
            return (
                self.spaces.guide,
                self.spaces.actions,
                recipe,
                settings.task_clones,
                self.task_belief.shape[1] - 1,
                *visits,
            )

        lessons = list(dict.fromkeys(map(lesson, ids)))
        learned: dict[tuple[Any, ...], Maps] = {}

        def learn(number: int) -> None:
            learned[lessons[number]] = learn_maps(*lessons[number])
            report(len(learned) / len(lessons))

        with torch_threads(1):
            each_agent(learn, len(lessons), threads)
            for place, k in enumerate(ids):
                maps = learned[lesson(k)]
                self.pool.setdefault(k % settings.maps, maps)
                self._adopt(place, maps, value_of(settings.reward_preference, k), value_of(settings.habit, k))
        self._begin()

    def invent_preparation(self, noise: torch.Generator) -> None:
        self.space.invent(noise)
        self.task.invent(noise)
        self.goal_preferences.uniform_(GOAL_PREFERENCE - 4, GOAL_PREFERENCE + 1, generator=noise)
        self.well_at.random_(-1, self.wells, generator=noise)
        self.log_habit.uniform_(-1, 0, generator=noise)
        self._begin()

    def _begin(self) -> None:
        self.blind_prior.copy_(planner.predict(self.task.model(), self.task.initial[:, None]))
        self.forget(torch.ones_like(self.rewarded), torch.zeros_like(self.goal))

    def show_preparation(self) -> Preparation:
        """Show the first agent's two graphs, and the EM behind each."""
        maps, curves, figures = self.pool[0], {}, {}
        for name, graph, bits in (
            ("space", maps.space.graph, maps.space.bits),
            ("task", maps.task_graph, maps.task_bits),
        ):
            curves[f"em/{name}_bits_per_step"] = dict(enumerate(bits.tolist()))
            title = f"The first agent's map of {name}: {len(graph.states)} states, coloured by symbol"
            figures[f"graphs/{name}"] = GraphFigure(graph.renumbered(), title, file=f"{name}_graph")
        inexact = sum(not maps.space.exact for maps in self.pool.values())
        notice = f"{inexact} of {len(self.pool)} spatial maps are not exact. Raise model.space_tries."
        return Preparation(curves, figures, [notice] * bool(inexact))

    def _adopt(self, k: int, maps: Maps, reward_preference: float, habit: float) -> None:
        self.space.adopt(k, maps.space.graph)
        self.task.adopt(k, maps.task_graph)
        self.task.preferences[k, :-1].view(self.wells, 2, self.cues)[:, 1] = reward_preference
        self.task.preferences[k, -1] = -1
        near = GOAL_PREFERENCE - maps.distances.T
        lowest = near[near.isfinite()].min() - 1
        self.goal_preferences[k] = lowest
        self.goal_preferences[k, :, : near.shape[1]] = near.clamp(min=lowest)
        self.well_at[k, maps.goals] = torch.arange(self.wells)
        moves = 1 + torch.cat([maps.rewarded_moves, maps.rewarded_moves.sum(0, keepdim=True)])
        self.log_habit[k] = habit * (moves / moves.sum(1, keepdim=True)).log()
        self.tries[k], self.exact[k] = maps.space.tries, maps.space.exact

    def _locate(self, observation: Observation) -> Float[Tensor, "agent state"]:
        space = self.space
        joint = take(space.likelihood, observation.state % self.views) * space.prior
        return planner.normalised(joint + SPACE_FLOOR * (space.initial > 0), space.initial)

    def _posterior(self, level: Level, energy: FreeEnergy, log_habit: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Return Q(π), and the two terms' means under it."""
        felt = energy._replace(information=energy.information * ~self.ablate_information[:, None])
        posterior = planner.policy_posterior(felt, level.precision, log_habit)
        return posterior, torch.stack([vecdot(posterior, term) for term in felt], 1)

    def act(self, observation: Observation) -> Int[Tensor, " agent"]:
        belief, preferences = self._locate(observation), take(self.goal_preferences, self.goal)
        # Staying put is made unattractive, except at the goal.
        here = one_hot(belief.argmax(1), belief.shape[1]) * (preferences < GOAL_PREFERENCE)
        energy = planner.expected_free_energy(self.space.model(), belief, self.policies, preferences * (1 - here))
        posterior, terms = self._posterior(self.space, energy)
        self.planned.copy_(terms)
        first_actions = posterior @ one_hot(self.policies.sequences[:, 0], self.spaces.actions).to(posterior)
        return choose(first_actions, self.action_stream.pair(observation.time)[0])

    def learn(self, step: Transition) -> None:
        seen, moved, space, task = step.observation, step.moved, self.space, self.task
        belief, ended = self._locate(seen), step.terminated | step.truncated
        free_energy = -planner.entropy(belief, 1) - vecdot(belief, take(self.goal_preferences, self.goal))
        reporting = moved & (free_energy < self.threshold) & ~self.cut_bottom_up
        well = take(self.well_at, belief.argmax(1))
        symbol = task_symbol(well.clamp(min=0), self.rewarded, seen.state // self.views, self.cues)
        evidence = torch.where(well[:, None] >= 0, take(task.likelihood, symbol) + TASK_FLOOR, 1.0)
        task_belief = planner.normalised(evidence * (task.prior + TASK_FLOOR) * (task.initial > 0), task.initial)

        following = take(planner.predict(space.model(), belief[:, None]), step.action)
        space.prior.copy_(torch.where(moved[:, None], following, space.prior))
        self.rewarded.copy_(torch.where(moved, step.reward > 0, self.rewarded))
        self._tally(0, self.planned, moved)
        self._choose_goal(task_belief, well, reporting, ended, step.next_observation.time)

    def forget(self, which: Bool[Tensor, " agent"], time: Int[Tensor, " agent"]) -> None:
        """Reset both levels' beliefs, as at an episode's start."""
        self._choose_goal(self.task.initial, self.goal, torch.zeros_like(which), which, -1 - time)

    def _choose_goal(
        self,
        belief: Float[Tensor, "agent task"],
        well: Int[Tensor, " agent"],
        reporting: Bool[Tensor, " agent"],
        afresh: Bool[Tensor, " agent"],
        counter: Int[Tensor, " agent"],
    ) -> None:
        """Run level 2 on its ``belief`` where ``reporting``, and on its initial one where ``afresh``."""
        space, task, running = self.space, self.task, reporting | afresh
        space.prior.copy_(torch.where(afresh[:, None], space.initial, space.prior))
        self.rewarded.logical_and_(~afresh)
        belief = torch.where(afresh[:, None], task.initial, belief)
        following = planner.predict(task.model(), belief[:, None])
        habit = take(self.log_habit, torch.where(afresh | (well < 0), self.wells, well))
        posterior, terms = self._posterior(task, planner.score(task.model(), following), habit)
        sharpened = (posterior / posterior.amax(1, keepdim=True)) ** self.sharpness[:, None]
        self.goal.copy_(torch.where(running, choose(sharpened, self.goal_stream.pair(counter)[0]), self.goal))
        prior = take(torch.where(self.disrupt[:, None, None], self.blind_prior, following), self.goal)
        task.prior.copy_(torch.where(running[:, None], prior, task.prior))
        self.task_belief.copy_(torch.where(running[:, None], belief, self.task_belief))
        self._tally(1, terms, running)

    def _tally(self, level: int, terms: Float[Tensor, "agent 2"], where: Bool[Tensor, " agent"]) -> None:
        self.term_sums[:, level] += nn.functional.pad(terms, (0, 1), value=1.0) * where[:, None]

    def activity(self, observation: Observation) -> Float[Tensor, "agent unit"]:
        """The clones of space, and then those of the task."""
        return torch.cat([self._locate(observation), self.task_belief], 1)

    def tallies(self) -> Tallies:
        ones = torch.ones_like(self.tries)
        return {"maps/tries": (self.tries, ones), "maps/exact": (self.exact, ones)} | {
            f"free_energy/{level}_{term}": (sums[:, place], sums[:, 2])
            for level, sums in zip(("space", "task"), self.term_sums.unbind(1), strict=True)
            for place, term in enumerate(FreeEnergy._fields)
        }
