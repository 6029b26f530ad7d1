"""The supplement's test of a spatial map: to reach each well from each pose, with a clone graph or a plain HMM."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.active_inference import planner
from torchsr.active_inference.agent import GOAL_PREFERENCE
from torchsr.active_inference.conversion import entered, pomdp_of
from torchsr.active_inference.maps import Maps
from torchsr.active_inference.planner import POMDP
from torchsr.core.graph import Graph
from torchsr.core.indexing import one_hot
from torchsr.core.threads import torch_threads
from torchsr.envs.w_maze.guide import WMazeGuide
from torchsr.envs.w_maze.layout import ARMS, JUNCTION, NORTH, layout
from torchsr.trainers.papers.report import exceeds
from torchsr.trainers.papers.study import Study
from torchsr.trainers.papers.vandemaele2024.hmm import Estimate, baum_welch_step, random_hmm

ACTIONS, CLONES = 3, 20  # the HMM has as many states as the clone graph starts with
ITERATIONS, QUICK_ITERATIONS, PIECES = 60, 5, 300
DEPTH, PRECISION, STEPS, LEAST_CHANCE = 5, 16.0, 30, 1e-3  # the authors'


def learn_hmm(seed: int, iterations: int, report: Callable[[float], None]) -> Estimate:
    """Learn from the first agent's tour."""
    tour = WMazeGuide.tour(np.random.default_rng([seed, 0, 0]))
    kept = len(tour.actions) // PIECES * PIECES
    views, actions = (torch.from_numpy(part[:kept]).view(PIECES, -1).T for part in (tour.observations, tour.actions))
    model = random_hmm(WMazeGuide.views, ACTIONS, CLONES * WMazeGuide.views, torch.Generator().manual_seed(seed))
    for iteration in range(iterations):
        model = (learned := baum_welch_step(model, views, actions)).model
        report((iteration + 1) / iterations)
    return learned


def as_learned(learned: Estimate) -> POMDP:
    """A move that the tour never made keeps whatever outcomes EM left it."""
    transitions, emissions = learned.model
    views, states = emissions.shape
    first = torch.full((1, states), 1 / states)
    return POMDP(emissions[None], transitions.permute(2, 1, 0)[None], torch.zeros(1, views), first)


def with_dummy(learned: Estimate) -> POMDP:
    """Cast the HMM as a clone graph is cast: unused states go, and a move that was never made leads to a dummy."""
    emissions = learned.model.emissions
    graph = entered(Graph(torch.arange(emissions.shape[1]), emissions.argmax(0), learned.counts))
    model = pomdp_of(graph, len(emissions), len(graph.states) + 1)
    model.A[0, :-1, :-1] = emissions[:, graph.states]
    return model


def _goals(model: POMDP) -> Int[Tensor, " well"]:
    """Return the likeliest state after a shortest way from the junction to each well."""
    maze, goals = layout(), []
    moves = one_hot(torch.from_numpy(maze.next_pose.T.copy()).flatten(), len(maze.poses))
    poses = Graph(torch.arange(len(maze.poses)), torch.from_numpy(maze.view), moves.view(ACTIONS, len(maze.poses), -1))
    for well in maze.wells:
        route = poses.route(maze.poses.index((*JUNCTION, NORTH)), well)
        assert route is not None
        belief = planner.infer_states(model, poses.symbols[route.states[:1]], model.D)
        for action, pose in zip(route.actions, route.states[1:], strict=True):
            prior = planner.predict(model, belief[:, None])[:, action]
            belief = planner.infer_states(model, poses.symbols[[pose]], prior)
        goals.append(belief.argmax())
    return torch.stack(goals)


def _preferences(model: POMDP) -> Float[Tensor, "well state"]:
    states = torch.arange(model.D.shape[1])
    edges = Graph(states, states, (model.B[0].permute(2, 1, 0) > LEAST_CHANCE).float())
    near = GOAL_PREFERENCE - edges.distances()[:, _goals(model)].T
    return near.clamp(min=near[near.isfinite()].min() - 1)


def reaches(model: POMDP, noise: torch.Generator) -> Bool[Tensor, "well pose"]:
    """Plan with one agent's map as level 1 does, and return from where each well is reached within ``STEPS``."""
    maze, policies = layout(), planner.Policies(ACTIONS, DEPTH, WMazeGuide.opposites)
    model = model._replace(B=model.B.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2))  # as ``predict`` reads it
    reached = torch.zeros(len(maze.wells), len(maze.poses), dtype=torch.bool)
    for well, preferences in enumerate(_preferences(model)):
        for start in range(len(maze.poses)):
            pose, prior = start, model.D
            for _ in range(STEPS):
                if pose == maze.wells[well]:
                    break
                belief = planner.infer_states(model, torch.tensor([maze.view[pose]]), prior)
                here = one_hot(belief.argmax(1), len(preferences)) * (preferences < GOAL_PREFERENCE)
                energy = planner.expected_free_energy(model, belief, policies, preferences * (1 - here))
                posterior = planner.policy_posterior(energy, torch.tensor([PRECISION]))
                action = int(policies.sequences[posterior[0].multinomial(1, generator=noise), 0])
                pose, prior = maze.next_pose[pose, action], planner.predict(model, belief[:, None])[:, action]
            reached[well, start] = bool(pose == maze.wells[well])
    return reached


def run(study: Study, maps: Maps, report: Callable[[float], None]) -> None:
    seed, graph = study.results["seed"], maps.space.graph
    learned = learn_hmm(seed, QUICK_ITERATIONS if study.options.quick else ITERATIONS, report)
    models = {
        "clone graph": pomdp_of(graph, WMazeGuide.views, len(graph.states) + 1),
        "hmm": as_learned(learned),
        "hmm with a dummy state": with_dummy(learned),
    }
    with torch_threads(1):
        found = {name: reaches(model, torch.Generator().manual_seed(seed)) for name, model in models.items()}
    ours, plain, with_a_dummy = (reached.flatten().double().numpy() for reached in found.values())
    statement = "A clone graph leads to the goal more often than an HMM of as many states"
    study.claims += [
        exceeds("navigation/hmm", "Supplement", f"{statement}.", "1.00 against 0.12", ours, plain),
        exceeds(
            "navigation/hmm-dummy", "Supplement", f"{statement} and a dummy state.", "not tested", ours, with_a_dummy
        ).ours(),
    ]
    study.results["metrics"]["hmm_bits_per_step"] = learned.bits
    rows = (
        (name, ARMS[well], int(found[name][well].sum()), len(layout().poses), GOAL_PREFERENCE - float(near.median()))
        for name, model in models.items()
        for well, near in enumerate(_preferences(model))
    )
    study.save_table("navigation", ("map", "well", "reached", "starts", "median_distance_in_the_map"), rows)
