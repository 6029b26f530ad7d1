"""The efference copy, and planning on the dreams."""

import numpy as np
import pytest
import torch

import torchsr
from tests.conformance.cases import SMALL
from tests.helpers import advance, assert_same, configure
from torchsr.core.population import Population
from torchsr.ddc.motion import Motion, shift_of
from torchsr.ddc.planning import PlanningController
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.papers.vertes2019 import measures

BRIEF = {"cycles": 7, "sleep_chains": 200, "wake_chains": 200, "survey_chains": 200}
PAPERS = {"efference_copy": False, "plan_asleep": False}


@pytest.fixture(scope="module")
def agent():
    return configure("ddc", "noisy-box", settings=BRIEF).build(0, 1)[1]


def codes_at(agent, x, y):
    return agent.memory.basis.encode(torch.stack(torch.broadcast_tensors(torch.tensor(x), y))[None])


@pytest.mark.parametrize("heading", [0.0, 1.0, 2.5, 4.7])
def test_a_heading_shifts_beliefs_by_the_worlds_mean_step(agent, heading):
    basis, laws, headings = agent.memory.basis, agent.memory.arena.walker(Population(1)), torch.full((1, 1600), heading)
    moved = basis.moments[:, :2] @ shift_of(agent.memory.shifts, basis.on_lattice(), headings)
    steps = laws.move(basis.lattice[None], headings) - basis.lattice
    assert (moved - steps).mean(2).norm() < 0.2 * steps.mean(2).norm()


def test_a_belief_is_shifted_past_the_wall_but_not_through_it(agent):
    def crossing(y):
        shift = shift_of(agent.memory.shifts, codes_at(agent, 0.47, y), torch.zeros(1, len(y)))
        return float(shift[0, agent.memory.basis.centres[0, 0] > 0.5].sum(0).mean())

    assert abs(crossing(torch.linspace(0.1, 0.5, 20))) < 0.2 * crossing(torch.linspace(0.82, 0.92, 20))


def test_an_efference_copy_tracks_better_than_any_filter_without_one(agent):
    memory, walks = agent.memory, agent.memory.arena.walker(Population(1))(7, 100, 100)
    beliefs = torch.stack([belief for _, belief in memory.filter_steps(walks.observations, walks.headings)])
    assert measures.error(memory.locate(beliefs.permute(1, 3, 0, 2)), walks.positions) < 0.07  # particles: 0.078

    yes = torch.ones(1, dtype=torch.bool)
    for step in range(10):
        memory.observe_with_heading(
            walks.observations[:, 0, step], walks.headings[:, 0, step - 1], yes & (step == 0), yes
        )
    assert_same(memory.code[..., 0], beliefs[9, ..., 0])
    for step in range(10):  # a caller of the plain method may pass any action
        memory.observe(walks.observations[:, 0, step], torch.zeros(1), yes & (step == 0), yes)
    assert_same(memory.code[..., 0], memory.filter(walks.observations[:, :1, :10])[:, 0, -1])


def test_long_steps_do_not_make_the_filter_diverge():
    memory = configure("ddc", {"name": "noisy-box", "step": 0.3}, settings=BRIEF).build(0, 1)[1].memory
    walks = memory.arena.walker(Population(1))(7, 20, 200)
    beliefs = torch.stack([belief for _, belief in memory.filter_steps(walks.observations, walks.headings)])
    assert measures.error(memory.locate(beliefs.permute(1, 3, 0, 2)), walks.positions) < 0.3  # a guess: 0.41


def test_planning_finds_the_values_of_value_iteration():
    """On a 4 × 4 grid whose features are its cells, and whose four headings move up to half a cell on average."""
    config = configure("ddc", "noisy-box", settings=SMALL["ddc"] | {"headings": 4, "dream_grid": 4})
    control, cells = config.build(0, 1, None)[1].controller, np.arange(16)
    assert isinstance(control, PlanningController)
    x, y, moves = cells % 4, cells // 4, []
    for right, up in ((1, 0), (0, 1), (-1, 0), (0, -1)):
        moves.append(np.eye(16)[np.clip(x + right, 0, 3) + 4 * np.clip(y + up, 0, 3)].T)
    walk, shifts = np.mean(moves, 0), [(moves[0] - moves[2]) / 4, (moves[1] - moves[3]) / 4]
    rewards, values = np.random.default_rng(0).random(16) ** 8, np.zeros(16)
    for _ in range(300):
        values = rewards + 0.9 * (values @ walk + 0.8 * np.abs([values @ shift for shift in shifts]).max(0))

    control.rewards.copy_(torch.tensor(rewards))
    control.adopt(Motion(*(torch.tensor(part).float()[None] for part in (walk, np.hstack(shifts), np.eye(16)))))
    for _ in range(3):
        control.fresh.fill_(True)
        control.consolidate(torch.ones(1, dtype=torch.bool))
    assert control.values[0, 0].numpy() == pytest.approx(values, rel=2e-3)


def test_each_switch_acts_on_its_own_agents_alone():
    def state_of(settings):
        env, agent = configure("ddc", "noisy-box", settings=SMALL["ddc"] | settings).build(0, 4)
        advance(env, agent, 60)
        return torch.cat([agent.code[..., 0], agent.controller.values[:, 0]], 1)

    swept, papers = state_of({key: [False, True] for key in PAPERS}), state_of(PAPERS)
    assert torch.isclose(swept, papers, rtol=1e-3, atol=1e-5).all(1).tolist() == [True, False, False, False]
    assert_same(swept[3], state_of({})[3])
    for settings in ({"states": ["latent", "observed"]}, {"keep_learning": True}, {"cycles": 0}):
        assert_same(state_of(settings), state_of(settings | PAPERS))


def test_a_stored_config_and_the_papers_preset_keep_the_papers_agent():
    table = configure("ddc", "noisy-box").table()
    older = table | {"format": 1, "model": {key: value for key, value in table["model"].items() if key not in PAPERS}}
    for source, new in ((table, True), (older, False), ("vertes2019-control", False)):
        model = resolve(gather([source])).model
        assert model.efference_copy == model.plan_asleep == new


@pytest.mark.slow
def test_at_high_noise_it_beats_a_binned_successor_representation(home):
    ddc, binned = (
        torchsr.train(model=model, env="noisy-box", agents=16, steps=100_000, set={"env.noise": 0.2}).results["metrics"]
        for model in ("ddc", "sr-td")
    )
    assert ddc["return"] > binned["return"]
