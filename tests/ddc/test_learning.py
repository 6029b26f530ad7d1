"""Wake-sleep, the four routes and control."""

import itertools

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.conformance.cases import SMALL
from tests.ddc.test_parts import memory_of
from tests.helpers import advance, assert_same, configure
from torchsr.benchmarks.ddc_baseline import PlainDDC
from torchsr.conformance.driving import GpuRules
from torchsr.core.errors import UserError
from torchsr.core.population import Population
from torchsr.ddc import by_closed_form, by_dynamics, by_sleep_td, by_wake_td
from torchsr.ddc.control import Move
from torchsr.envs.box.laws import BoxLaws
from torchsr.envs.box.world import NoisyBox
from torchsr.trainers.papers.vertes2019 import filters, measures

HALF = {"cycles": 7, "sleep_chains": 200, "wake_chains": 200, "survey_chains": 100}


def walks_of(memory, chains, steps, number=0):
    return memory.arena.walker(Population(1))(number, chains, steps)


@pytest.fixture(scope="module")
def subject():
    return measures.subjects(configure("ddc", "noisy-box", settings=HALF).build(0, 1)[1])[0]


def test_a_cycle_is_that_of_plain_numpy():
    memory = memory_of(grid=5, width=0.16, sensory_width=0.24, dream_grid=12, sleep_chains=30, sleep_steps=9)
    seen = walks_of(memory, 20, 30).observations
    memory.fit(seen, 2)
    plain, dream = PlainDDC(memory), memory.dreamer().dream(memory.dreams + 1, 30, 9)
    plain.sleep(*(list(part[0].view(-1, 9, 30).permute(2, 1, 0).flatten(0, 1).double().numpy()) for part in dream[:2]))
    plain.wake(seen[0].double().numpy())
    memory.fit(seen, 1)
    assert memory.recognition.weights[0].detach().numpy() == pytest.approx(plain.weights, abs=1e-3)
    assert memory.dynamics[0].numpy() == pytest.approx(plain.dynamics, abs=1e-3)
    assert float(memory.noise) == pytest.approx(plain.noise, rel=1e-3)


def test_the_filter_is_near_the_best_and_learns_the_noise_and_the_wall(subject):
    found = measures.measure(subject.agent, with_particles=True)[0]
    assert found["particle_error"] < found["error"] < 1.1 * found["particle_error"] < 0.65 * found["raw_error"]
    assert found["noise"] == pytest.approx(0.1, rel=0.1) and found["leak"][0] < 0.25
    assert found["radius"] == pytest.approx(0.99, abs=1e-3)


def test_in_a_linear_world_it_is_near_the_kalman_filter():
    memory, population = memory_of(cuts=[], **HALF), Population(1)
    memory.fit(filters.linear_walks(population, "train", 200, 100)[1], 7)
    positions, seen = filters.linear_walks(population, "test", 100, 100)
    best = measures.error(filters.kalman_filter(seen), positions)
    variance = np.roots([0.95**2, 0.01 + 0.04**2 - 0.95**2 * 0.01, -(0.04**2) * 0.01]).max()  # Riccati's equation
    assert float(best) == pytest.approx((2 * variance) ** 0.5, rel=0.03)
    assert best < measures.error(memory.locate(memory.filter(seen)), positions) < 1.1 * best


@pytest.mark.parametrize("form", [{"learning": "online"}, pytest.param({"recognition": "mlp"}, marks=pytest.mark.slow)])
def test_the_other_forms_learn_to_track(form):
    memory = memory_of(**form, **HALF)
    history, walks = memory.fit(walks_of(memory, 200, 100).observations, 6), walks_of(memory, 50, 100, 1)
    assert measures.error(memory.locate(memory.filter(walks.observations)), walks.positions) < 0.65 * 0.1 * 2**0.5
    assert history[0, -1, 0] < history[0, 0, 0]


@pytest.mark.parametrize("learning", ["batch", "online"])
def test_learning_from_the_stream_is_learning_from_that_walk(learning):
    streamed, whole = (memory_of(**SMALL["ddc"] | {"learning": learning}) for _ in range(2))
    seen, yes = walks_of(whole, 1, 40).observations, torch.ones(1, dtype=torch.bool)
    for step, point in enumerate(seen[0, 0]):
        streamed.observe(point[None], None, yes & (step == 0), yes)
        streamed.learn(yes)
    streamed.consolidate(yes)
    whole.wake([seen])
    whole.sleep()
    assert not torch.equal(whole.dynamics, memory_of(**SMALL["ddc"] | {"learning": learning}).dynamics)
    for name in ("dynamics", "noise", "report"):
        assert_same(getattr(streamed, name), getattr(whole, name), 1e-3)


def test_the_routes_agree(subject):
    memory = subject.agent.memory
    dynamics, seen = memory.dynamics, walks_of(memory, 300, 100).observations
    series = sum(torch.linalg.matrix_power(0.9 * dynamics.double(), power) for power in range(150))
    assert_same(by_closed_form(dynamics, 0.9), series.float())
    beliefs = memory.filter(subject.walks().observations[:, :5])[0, :, 5:].flatten(0, 1)
    weights = memory.basis.weights_for(measures.reward_at(measures.PLACES[0], memory.basis.lattice))[0, 0]
    exact = beliefs @ series[0].float().T @ weights
    for features, bound in (
        (by_dynamics(dynamics, 0.9, beliefs[None], 300, dt=0.5)[0], 0.001),
        (beliefs @ by_wake_td(memory, 0.9, seen, passes=4)[0].T, 0.1),
        (beliefs @ by_sleep_td(memory, 0.9, 120_000)[0].T, 0.25),
    ):
        assert (features @ weights - exact).norm() < bound * exact.norm()
    with pytest.raises(UserError, match="diverged at rate = 100"):
        by_sleep_td(memory, 0.9, 1, rate=100)


def test_the_bilinear_model_is_a_regression_on_the_outer_product():
    control = configure("ddc", "noisy-box", settings=SMALL["ddc"]).build(0, 1, None)[1].controller
    generator = torch.Generator().manual_seed(0)
    before, after = torch.randn(2, 1, 16, 500, generator=generator).softmax(2)
    heading, reward = 6.28 * torch.rand(2, 1, 500, generator=generator)
    control.survey(
        Move(*parts) for parts in zip(*(x.chunk(3, -1) for x in (before, heading, after, reward)), strict=True)
    )
    ring = np.exp(2 * np.cos(heading[0, :, None].numpy() - np.arange(4) * np.pi / 2))
    pairs = np.stack([np.kron(phi / phi.sum(), x) for phi, x in zip(ring, before[0].T.double().numpy(), strict=True)])
    gram, moved = pairs.T @ pairs, (after - control.walk_dynamics @ before)[0].double().numpy()
    expected = np.linalg.solve(gram + 0.1 * gram.diagonal().mean() * np.eye(64), pairs.T @ moved.T).T
    assert control.effects[0].numpy() == pytest.approx(expected, abs=1e-3)
    values = [
        control.values @ control.effects @ torch.kron(phi, before[0, :, 0].contiguous())
        for phi in control.candidates[0]
    ]
    assert float(control.best_heading(before[..., :1])) == pytest.approx(
        int(torch.stack(values).argmax()) * control.turn
    )


@pytest.mark.parametrize(
    "form",
    [{}, {"learning": "online", "recognition": "mlp"}, {"keep_learning": False}],
    ids=["batch", "online-mlp", "efference-copy"],
)
def test_the_true_state_never_reaches_the_learner(form, monkeypatch):
    """With every true position that leaves the world made NaN, only the latent agent and the scores change."""
    settings = SMALL["ddc"] | {"states": ["inferred", "observed", "latent"], "keep_learning": True} | form

    def run():
        env, agent = configure("ddc", "noisy-box", settings=settings).build(0, 3)
        advance(env, agent, 70)
        return {name: tensor for name, tensor in agent.state_dict().items() if name != "scores"}

    honest, observe, walk, nan = run(), NoisyBox.observe, BoxLaws.forward, torch.full((3, 2), torch.nan)
    monkeypatch.setattr(NoisyBox, "observe", lambda env: observe(env)._replace(position=nan))
    monkeypatch.setattr(
        BoxLaws, "forward", lambda *call: (w := walk(*call))._replace(positions=w.positions * torch.nan)
    )
    blind = run()
    assert all(torch.equal(honest[name][:2], blind[name][:2]) for name in honest)
    assert blind["code"][2].isnan().all()
    assert honest["memory.dreams"].tolist() == [4 if settings["keep_learning"] else 2, 0, 0]


def test_memory_does_not_grow_with_the_samples():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **kwargs or {})
            self.size = max(self.size, result.nbytes if isinstance(result, torch.Tensor) else 0)
            return result

    sizes = []
    for chains in (3000, 9000):
        many = {"cycles": 1, "sleep_chains": chains, "wake_chains": chains, "survey_chains": chains}
        config = configure("ddc", "noisy-box", settings=SMALL["ddc"] | many, threads=1)
        with Largest() as largest:
            config.build(0, 1)
        sizes.append(largest.size)
    assert sizes[0] == sizes[1] > 100_000


@pytest.mark.parametrize(("learning", "recognition"), list(itertools.product(["batch", "online"], ["linear", "mlp"])))
def test_a_group_learns_as_its_agents_do_alone_and_never_touches_the_host(learning, recognition):
    """A GPU takes agents in groups."""
    config = configure("ddc", "noisy-box", settings=SMALL["ddc"] | {"learning": learning, "recognition": recognition})
    alone, group = (config.build(0, 2, None)[1].memory for _ in range(2))
    walker = group.arena.walker(Population(2))
    alone.fit(walker(0, 20, 12).observations, 1)
    group.sleep()
    group.wake([walker(0, 20, 12).observations])
    assert_same(group.report, alone.report, 1e-3)
    assert_same(group.dynamics, alone.dynamics, 1e-3)
    group, walker = group.to("meta"), walker.to("meta")
    with GpuRules():
        group.sleep()
        group.wake([walker(0, 20, 12).observations])


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        (torch.zeros(5, 20, 2), "5 rows, and the memory has 1"),
        (torch.zeros(1, 5, 3, 2), "7 or more steps"),
        (np.full((1, 5, 20, 2), np.nan), r"observations\[0, 0, 0, 0\] is nan"),
        (torch.full((1, 5, 20, 2), 480.0), "is 480.*length 1"),
    ],
)
def test_bad_observations_are_named(observations, message):
    with pytest.raises(UserError, match=message):
        memory_of(**SMALL["ddc"]).fit(observations)
