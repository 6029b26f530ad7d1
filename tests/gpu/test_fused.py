"""The CUDA entry point gives what the CPU's loop gives. The stand-in runs its PTX, with threads interleaved."""

import copy
import functools
import signal

import numpy as np
import pytest
import torch

from tests.conformance.cases import BOX, CASES, SMALL, STATES
from tests.gpu.common import moved, needs_compiler, train
from tests.helpers import assert_same, configure, snapshot, trained
from torchsr.benchmarks.ptx.comparison import ROUNDING
from torchsr.conformance import driving
from torchsr.conformance.rules import ANY_WORLD
from torchsr.core import disk
from torchsr.trainers.config import registry
from torchsr.trainers.train.backends import trial
from torchsr.trainers.train.backends.cuda import build, compiler, driver, first_contact, runner
from torchsr.trainers.train.interrupts import Interrupted

pytestmark = [pytest.mark.promise, needs_compiler]

FREE = [
    {"steps": 900, "max_steps": 150},
    {"rest": True, "steps": 3},
    {"episodes": 2, "max_steps": 9, "learn": False},
    {},
]


@pytest.fixture(autouse=True)
def few_records(monkeypatch):
    monkeypatch.setattr(runner, "MOST_RECORDS", 2)


def advance(env, agent, steps, team):
    now = int(env.schedule.time.max())
    counts, records = runner.CudaRunner(env, agent, team).advance(now, now + steps)
    return [own.tolist() for own in np.split(records, counts.cumsum()[:-1])]


def rows_of(history):
    return torch.tensor([[k, *episode] for k, own in enumerate(history) for episode in own], dtype=torch.float64)


def assert_as_on_the_cpu(config, steps, size=5, tolerance=0, teams=(16, 128, 1)):
    """The teams take turns, since they all give the same."""
    *host, expected = trained(config, steps, "fused", size, first=5)
    device = moved(config, size, first=5)
    lengths = (steps // 2, steps // 6, steps - steps // 2 - steps // 6)
    blocks = [advance(*device, some, team) for some, team in zip(lengths, teams, strict=True)]
    found = [[episode for block in blocks for episode in block[k]] for k in range(size)]
    assert_same(rows_of(found), rows_of(expected), tolerance)
    assert max(map(len, expected)) > 2 * runner.MOST_RECORDS, "the records never filled up"
    assert_same(snapshot(*device), snapshot(*host), tolerance)


def check(config, team):
    first_contact.check(config, torch.device("cuda"), functools.partial(runner.CudaRunner, team=team))


@pytest.mark.parametrize("model", registry.TABULAR)
def test_a_tabular_model_is_the_same_bit_for_bit_in_a_maze_of_100_states(card, model):
    assert_as_on_the_cpu(configure(model, "open-field", FREE), 1100, size=3)


def test_and_in_several_warps_and_in_launches_that_are_cut_short(card, monkeypatch):
    monkeypatch.setattr(runner, "MOST_RECORDS", 1)
    monkeypatch.setattr(runner, "LAUNCH_CYCLES", 2000)
    assert_as_on_the_cpu(configure("q-learning", "open-field", [{"max_steps": 60}]), 200, size=35)
    assert card.counts["fused launches"] > 20


@pytest.mark.parametrize(
    "case",
    [
        "model:sr-td:slippery",
        "model:sr-mb:slippery",
        "model:sr-td:traces",
        "model:q-learning:traces",
        "env:gym:minigrid",
        "env:gym:door-key",
        "env:corridors",
        "env:t-maze:elements",
        "env:noisy-box:binned",
        "model:flat-active-inference:aliased",
    ],
)
def test_and_with_other_rules_and_worlds(card, case):
    exact = "noisy-box" not in case and "active-inference" not in case and "elements" not in case
    assert_as_on_the_cpu(CASES[case](), 170, tolerance=0 if exact else ROUNDING)


@pytest.mark.parametrize("plans", [False, True])
def test_and_ddc(card, plans):
    config = configure("ddc", BOX, ANY_WORLD, SMALL["ddc"] | STATES | {"plan_asleep": plans})
    assert_as_on_the_cpu(config, 170, size=3, tolerance=ROUNDING)


def test_and_active_inference_with_maps_of_both_kinds(card):
    world = {"name": "w-maze", "switch_steps": 7, "light": True}
    host = configure("active-inference", world, FREE).build(0, 2, None)
    host[1].invent_preparation(torch.Generator().manual_seed(0))
    device = [module.cuda() for module in copy.deepcopy(host)]
    for team in (16, 128):
        assert advance(*device, 100, team) == driving.advance(*host, 100, "fused")
    assert_same(snapshot(*device), snapshot(*host), ROUNDING)


@pytest.mark.parametrize("case", ["model:dhtm", "model:dhtm:pinball"])
def test_and_dhtm(card, case):
    assert_as_on_the_cpu(CASES[case](), 170, size=3, tolerance=ROUNDING)


@pytest.mark.parametrize("model", ["cscg", "lstm", "rwkv"])
def test_and_its_rivals(card, monkeypatch, model):
    """As a card's first contact checks them, with their periodic work."""
    monkeypatch.setattr(first_contact, "AGENTS", 3)
    check(CASES[f"model:{model}"](), 16)


def test_and_its_rivals_fail_that_check_if_their_learning_is_not_launched(card, monkeypatch):
    monkeypatch.setattr(runner.CudaRunner, "consolidate", lambda *_: None)
    monkeypatch.setattr(first_contact, "AGENTS", 3)
    with pytest.raises(trial.Mismatch, match="after a batch of learning"):
        check(CASES["model:lstm"](), 16)


def too_few_blocks(patch, launch=driver.launch):
    patch.setattr(
        driver, "launch", lambda entry, words, grid, card: launch(entry, words, grid._replace(blocks=1), card)
    )


def records_left_on_the_card(patch, take=runner.Launch.take_records):
    patch.setattr(runner.Launch, "take_records", lambda launch: [column[1:] for column in take(launch)])


@pytest.mark.parametrize("plant", [too_few_blocks, records_left_on_the_card])
def test_that_check_fails_on_a_planted_fault(card, monkeypatch, plant):
    plant(monkeypatch)
    with pytest.raises(AssertionError):
        assert_as_on_the_cpu(configure("q-learning", "open-field", FREE), 1100, size=3, teams=(1, 16, 128))


def test_a_run_in_chunks_moves_between_the_devices_and_stays_the_same_run(gpu, home, capsys):
    options = {"env": "open-field", "agents": 50, "set": {"chunk": 30, "env.max_steps": 200}}
    for steps, device in ((400, "cuda"), (900, "cpu"), (2000, "cuda")):
        run = train(**options, steps=steps, device=device, out="run", resume=True)
        assert (run.results["backend"], run.results["device"]) == ("fused", device)
    whole = train(**options, steps=2000)
    assert np.array_equal(run.episodes(), whole.episodes()) and torch.equal(run.successors(), whole.successors())
    assert run.results["metrics"] == whole.results["metrics"]


def test_ctrl_c_between_launches_loses_nothing(gpu, home, monkeypatch):
    options, launch, launches = {"env": "open-field", "steps": 3000}, driver.launch, []

    def interrupted(*given):
        launch(*given)
        launches.append(1)
        if len(launches) == 3:
            signal.raise_signal(signal.SIGINT)

    train(**options | {"steps": 1}, device="cuda")  # its first contact
    monkeypatch.setattr(driver, "launch", interrupted)
    with pytest.raises(Interrupted):
        train(**options, device="cuda", out="run")
    assert np.array_equal(train(**options, out="run", resume=True).episodes(), train(**options).episodes())


def test_the_build_has_every_kernel_of_a_model_and_of_a_world():
    def kernels(kind, known):
        return {vars(registry.find(kind, name, known)).get("kernel") for name in known} - {None}

    configs = [pairing.config() for pairing in build.pairings()]
    assert {config.model_class.kernel for config in configs} == kernels("model", registry.MODELS)
    assert {config.env_class.kernel for config in configs} == kernels("env", registry.ENVS) | {
        f"torchsr.envs.{name}" for name in ("gym.kernel", "gym.minigrid.kernel", "box.binned_kernel")
    }


def test_the_build_fails_on_a_rule_that_cuda_lacks(monkeypatch, capsys, tmp_path):
    from torchsr.core.kernels.jit import inline
    from torchsr.tabular.kernels import random_agent

    monkeypatch.setattr(disk, "folder", lambda: tmp_path)
    monkeypatch.setattr(compiler.Program, "_translations", {})
    monkeypatch.setattr(build, "TEAMS", [1])
    monkeypatch.setattr(random_agent, "act", inline(lambda m, k, seen, sizes, scratch: int(np.exp(scratch[0]))))
    assert build.report(iter([build.build(build.Pairing("random", "open-field"))])) == 1
    assert capsys.readouterr().out.count("FAILED") == 2


def test_the_build_fails_on_a_spill(monkeypatch, capsys):
    from cuda import core

    monkeypatch.setattr(build, "ARCHITECTURES", ["sm_90"])
    monkeypatch.setattr(core, "LinkerOptions", functools.partial(core.LinkerOptions, max_register_count=24))
    assert build.report(iter([build.build(build.Pairing("random", "open-field"))])) == 1
    assert "bytes spilled  FAILED" in capsys.readouterr().out
