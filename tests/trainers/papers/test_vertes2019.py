"""The ddc agent as a user runs it, and the paper's reproduction."""

import json

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.conformance.cases import SMALL
from tests.helpers import assert_same

TINY = {f"model.{key}": value for key, value in SMALL["ddc"].items()}


def test_inference_closes_most_of_the_gap_and_the_board_shows_it(cli, home):
    sizes = "model.cycles=6 model.sleep_chains=200 protocol.0.episodes=600 protocol.1.episodes=10"
    status, out, _ = cli(f"train vertes2019-control --agents 3 --out run --set {sizes.replace(' ', ' --set ')}")
    run, board = torchsr.load("run"), EventAccumulator("run").Reload()
    latent, inferred, observed = run.episodes()["return"].reshape(3, -1)[:, -10:].mean(1)
    assert (status, run.results["backend"]) == (0, "fused") and "from the truth" in out
    assert latent > 400 and observed < 100 and inferred > (latent + observed) / 2
    assert run.results["metrics"]["tracking_error"] < 0.8 * run.results["metrics"]["tracking_raw_error"]
    assert {"wake_sleep/wake_loss", "wake_sleep/sleep_loss", "tracking/error", "return/mean"} <= set(
        board.Tags()["scalars"]
    )
    assert "maps/value" in board.Tags()["images"] and (home / "run/figures/values.png").exists()
    row, column = divmod(int(run.values()[0].argmax()), 40)
    assert (column / 40, 1 - row / 40) == pytest.approx((0.3, 0.3), abs=0.1)


@pytest.mark.parametrize(
    "more", [{}, pytest.param({"model.keep_learning": True}, marks=pytest.mark.slow)], ids=["fused", "keeps-learning"]
)
def test_a_run_in_a_maze_in_chunks_that_is_resumed_is_the_unbroken_run(home, more):
    settings = TINY | more | {"env.maze": "room.txt", "env.max_steps": 30}
    options = {"model": "ddc", "env": "noisy-box", "agents": 2, "threads": 1, "progress": False}
    whole = torchsr.train(**options, set=settings, steps=90)
    torchsr.train(**options, set=settings | {"chunk": 1}, steps=37, out="run")
    resumed = torchsr.train(out="run", resume=True, steps=90)
    assert_same(resumed.agent.state_dict(), whole.agent.state_dict(), 1e-3 if more else 0)
    assert len(EventAccumulator("run").Reload().Scalars("wake_sleep/noise")) == SMALL["ddc"]["cycles"]


@pytest.mark.slow
def test_the_quick_reproduction(cli, home):
    assert cli("reproduce vertes2019 --quick --out run")[0] == 0
    claims = {claim["id"]: claim["holds"] for claim in json.loads((home / "run/results.json").read_text())["claims"]}
    assert all(claims[name] for name in ("tracking", "tracking-kalman", "leak-observed-1", "return-gap", "stability"))
    assert {f"figure{number}.png" for number in (1, 2, 3)} <= {path.name for path in (home / "run/figures").iterdir()}
