"""The CUDA entry point gives what the CPU's loop gives. The stand-in runs its threads in a shuffled order."""

import copy
import functools
import signal

import numpy as np
import pytest
import torch

from tests.conformance.cases import BOX, CASES, SMALL, STATES
from tests.gpu.common import moved, needs_compiler, train
from tests.helpers import advance, assert_same, configure, snapshot, trained
from torchsr.conformance.rules import ANY_WORLD
from torchsr.trainers.config import registry
from torchsr.trainers.train.backends import trial
from torchsr.trainers.train.backends.cuda import build, driver, first_contact, runner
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


def assert_as_on_the_cpu(config, steps, size=21, tolerance=0):
    *host, expected = trained(config, steps, "fused", size, first=5)
    device = moved(config, size, first=5)
    blocks = [advance(*device, some, "fused") for some in (1, steps // 3, steps - steps // 3 - 1)]
    assert [[episode for block in blocks for episode in block[k]] for k in range(size)] == expected
    assert max(map(len, expected)) > 2 * runner.MOST_RECORDS, "the records never filled up"
    assert_same(snapshot(*device), snapshot(*host), tolerance)


@pytest.mark.parametrize("model", [*registry.TABULAR, "context-sr"])
def test_a_tabular_model_is_the_same_bit_for_bit_in_a_maze_of_100_states(card, model):
    assert_as_on_the_cpu(configure(model, "open-field", FREE), 1500)


@pytest.mark.parametrize(
    "case",
    [
        "model:sr-td:slippery",
        "model:sr-mb:slippery",
        "env:gym:minigrid",
        "env:gym:door-key",
        "env:corridors",
        "env:t-maze:elements",
        "env:noisy-box:binned",
        "model:flat-active-inference:aliased",
    ],
)
def test_and_with_other_rules_and_worlds(card, case):
    assert_as_on_the_cpu(CASES[case](), 170)


@pytest.mark.parametrize(("plans", "tolerance"), [(False, 0), (True, 1e-4)])
def test_and_ddc_whose_planning_in_groups_rounds_otherwise(card, plans, tolerance):
    config = configure("ddc", BOX, ANY_WORLD, SMALL["ddc"] | STATES | {"plan_asleep": plans})
    assert_as_on_the_cpu(config, 170, tolerance=tolerance)


def test_and_active_inference_with_maps_of_both_kinds(card):
    world = {"name": "w-maze", "switch_steps": 7, "light": True}
    host = configure("active-inference", world, FREE).build(0, 6, None)
    host[1].invent_preparation(torch.Generator().manual_seed(0))
    device = [module.cuda() for module in copy.deepcopy(host)]
    assert advance(*device, 1000, "fused") == advance(*host, 1000, "fused")
    assert_same(snapshot(*device), snapshot(*host), 0)


@pytest.mark.parametrize("case", ["model:dhtm", "model:dhtm:pinball"])
def test_and_dhtm(card, case):
    assert_as_on_the_cpu(CASES[case](), 170, size=9)


@pytest.mark.parametrize("model", ["cscg", "lstm", "rwkv"])
def test_and_its_rivals(card, model):
    """As a card's first contact checks them, with their periodic work."""
    first_contact.check(CASES[f"model:{model}"](), torch.device("cuda"))


def test_and_its_rivals_fail_that_check_if_their_learning_is_not_launched(card, monkeypatch):
    monkeypatch.setattr(runner.CudaRunner, "consolidate", lambda *_: None)
    with pytest.raises(trial.Mismatch, match="after a batch of learning"):
        first_contact.check(CASES["model:lstm"](), torch.device("cuda"))


def too_few_threads(patch, launch=driver.launch):
    patch.setattr(driver, "launch", lambda entry, words, threads, *rest: launch(entry, words, threads - 3, *rest))


def no_second_launch(patch):
    def once(self, now, until):
        driver.launch(self.entry, self.launch.words(until), len(self.time), self.block, self.device)
        return self.launch.episodes()

    patch.setattr(runner.CudaRunner, "_stretch", once)


def misaligned_scratch(patch, words=runner.Launch.words):
    def shifted(self, until):
        self.shared = self.shared._replace(scratch_bytes=4)
        return words(self, until)

    patch.setattr(runner.Launch, "words", shifted)


@pytest.mark.parametrize("plant", [too_few_threads, no_second_launch, misaligned_scratch])
def test_that_check_fails_on_a_planted_fault(card, monkeypatch, plant):
    plant(monkeypatch)
    with pytest.raises((AssertionError, RuntimeError), match="misaligned" if plant is misaligned_scratch else None):
        assert_as_on_the_cpu(configure("sr-mb", "open-field", FREE), 1500)


def test_each_thread_works_in_its_own_scratch(card):
    """Threads that take turns would get the right results from a shared one too."""
    launched = runner.CudaRunner(*moved(configure("sr-td", "open-field"), 5))
    launched.launch.blank.fill_(255)
    launched.advance(0, 1)
    written = (launched.launch.room != 255).cpu()
    assert written[0].any() and (written == written[0]).all()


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


def test_the_build_fails_on_a_rule_that_cuda_lacks(monkeypatch, capsys):
    from torchsr.core.kernels.jit import inline
    from torchsr.tabular.kernels import random_agent

    monkeypatch.setattr(random_agent, "act", inline(lambda m, k, seen, sizes, scratch: int(np.exp(scratch[0]))))
    assert build.report(iter([build.build(build.Pairing("random", "four-rooms"))])) == 1
    assert capsys.readouterr().out.count("FAILED") == 2


def test_the_build_fails_on_a_spill(monkeypatch, capsys):
    from cuda import core

    monkeypatch.setattr(build, "ARCHITECTURES", ["sm_90"])
    monkeypatch.setattr(core, "LinkerOptions", functools.partial(core.LinkerOptions, max_register_count=24))
    assert build.report(iter([build.build(build.Pairing("random", "four-rooms"))])) == 1
    assert "bytes spilled  FAILED" in capsys.readouterr().out
