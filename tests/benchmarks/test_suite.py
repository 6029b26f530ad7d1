"""The benchmarks run and their contestants learn. Nothing here is timed."""

import json

import pytest

from torchsr import CSCG, Walk
from torchsr.benchmarks import baselines, release, suite, tuning
from torchsr.benchmarks.em import baseline_iteration
from torchsr.benchmarks.em_dynamax import dynamax_em
from torchsr.benchmarks.harness import SHORTEST, Figure, Machine
from torchsr.benchmarks.rooms import room_walk
from torchsr.tabular.sr_td import SRTDSettings


def test_the_baselines_have_our_agents_settings():
    ours = SRTDSettings()
    assert (ours.gamma, ours.epsilon, ours.sr_rate, ours.weight_rate) == (
        baselines.GAMMA,
        baselines.EPSILON,
        baselines.SR_RATE,
        baselines.WEIGHT_RATE,
    )


@pytest.mark.slow
def test_the_numpy_loop_and_our_agent_learn():
    assert SHORTEST <= baselines.numpy_loop(20_000).episode_steps < 1.5 * SHORTEST
    assert SHORTEST <= Machine().time(agents=16, steps=20_000).episode_steps < 1.5 * SHORTEST


def test_the_jax_agent_learns():
    pytest.importorskip("jax")
    assert SHORTEST <= baselines.jax_population(16, 20_000).episode_steps < 1.5 * SHORTEST


def test_a_missed_target_is_reported(cli, home, monkeypatch):
    figures = [Figure("slow", 2, "×", at_least=3), Figure("fast", 4, "×", at_least=3), Figure("large", 2, at_most=1.5)]
    monkeypatch.setitem(suite.BENCHMARKS, "contest", lambda machine: iter(figures))
    status, out, _ = cli("bench contest --out bench")
    results = json.loads((home / "bench/results.json").read_text())
    assert (status, out.count("NO"), results["missed"]) == (0, 2, ["contest/slow", "contest/large"])


def test_the_release_cannot_be_run_without_the_history(cli, home, monkeypatch):
    monkeypatch.setattr(release, "CHECKOUT", home)
    status, _, errors = cli("bench release --out bench")
    assert status == 2 and release.RELEASE in errors and "full clone" in errors


@pytest.mark.slow
def test_dynamax_computes_the_same_iterations():
    pytest.importorskip("dynamax")
    room = room_walk(0, 300, 3, 3, 2)
    walk, model = Walk(room.colours, room.actions), CSCG(2, 4, 5, pseudocount=0.1)
    assert dynamax_em(model, walk, 4)() == pytest.approx(model.em(walk, 4)[0].numpy(), rel=1e-4)


@pytest.mark.slow
def test_the_em_baseline_computes_the_same_iteration():
    room = room_walk(0, 300, 3, 3, 2)
    walk, model = Walk(room.colours, room.actions), CSCG(2, 4, 5, pseudocount=0.1)
    transitions, bits = baseline_iteration(model.transitions()[0].numpy(), walk, 5, 0.1)
    assert float(model.em(walk, 1)) == pytest.approx(bits, rel=1e-5)
    assert transitions == pytest.approx(model.transitions()[0].numpy(), abs=1e-5)


def test_tuning_tries_two_values_of_a_setting_and_pairs_them_with_the_defaults(monkeypatch):
    monkeypatch.setattr(tuning, "RATES", {"dhtm": ("linear_rate",)})
    monkeypatch.setattr(tuning, "POLICY", ("value_floor",))
    monkeypatch.setattr(tuning, "TASKS", (tuning.TASKS[0] | {"steps": 7},))
    usual, *gains = tuning.tuning(Machine(backend="torch"))
    tries = ["value_floor × 0.5", "value_floor × 2", "linear_rate × 0.5", "linear_rate × 0.25"]
    assert [gain.name.removeprefix("dhtm: gain from ") for gain in gains] == tries
    assert 0 < usual.value < 1 and all(gain.value == 0 for gain in gains)  # one trial, before any reward
