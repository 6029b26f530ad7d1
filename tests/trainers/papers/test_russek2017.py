import csv
import json

import numpy as np
import pytest
import torch

import torchsr
from torchsr.trainers.config import registry
from torchsr.trainers.papers.russek2017.barrier import lesioned
from torchsr.trainers.papers.russek2017.branches import run_grid
from torchsr.trainers.papers.russek2017.demo import run_demo
from torchsr.trainers.papers.russek2017.design import LEARNERS, RATES, TASKS, config_of
from torchsr.trainers.papers.russek2017.probe import run_task
from torchsr.trainers.papers.russek2017.robustness import Outcome, robustness_claim
from torchsr.trainers.papers.study import Options

# The paper's matrix: latent learning, detour, policy revaluation.
MATRIX = {
    "lookahead": "fail fail fail",
    "sr-td": "pass fail fail",
    "sr-mb": "pass pass fail",
    "sr-dyna-10000": "pass pass pass",
    "dyna-q-10000": "pass pass pass",
    "sr-dyna-10": "pass fail fail",
    "dyna-q-10": "fail fail fail",
}


@pytest.mark.parametrize("model", RATES)
def test_a_branch_of_the_shared_exploration_is_the_run_that_its_setting_gives(model):
    learners = {name: learner for name, learner in LEARNERS.items() if learner.model == model}
    grid = {"epsilon": [0.1, 0.5], **{rate: [0.3, 0.7] for rate in RATES[model]}}
    task = TASKS["detour"]._replace(changes={"protocol.0.steps": 3000, "chunk": 2})
    found = list(run_grid(Options(), learners, task, grid, 3))
    assert len({probe.values.sum().item() for *_, probe in found}) > len(found) / 2, "most settings end differently"
    for name, setting, probe in found[1::3]:
        alone = run_task(task, config_of(Options(), learners[name], task, 3, dict(zip(grid, setting, strict=True))))
        assert torch.equal(probe.values, alone.values)


def test_waiting_at_the_barrier_changes_nothing_but_a_lesion_there_does():
    task = TASKS["detour"]
    config = config_of(Options(), LEARNERS["sr-dyna-10"], task, 4, {})
    intact = run_task(task, config).values
    assert torch.equal(lesioned(config, ()).values, intact)
    for part in ("replay", "weights"):
        assert (lesioned(config, (part,)).values != intact).any(1).all()


def test_a_verdict_is_borderline_when_resampling_its_runs_turns_it():
    task = TASKS["detour"]
    good, bad = (
        run_task(task, config_of(Options(), LEARNERS[name], task, 1, {})) for name in ("dyna-q-10000", "sr-td")
    )

    def claim(passing):
        mixed = good._replace(values=torch.cat([good.values] * passing + [0 * bad.values] * (101 - passing)))
        found = robustness_claim("sr-td", "detour", [Outcome.of(bad), Outcome.of(mixed)])
        return found.holds, found.borderline

    assert [claim(passing) for passing in (20, 48, 53, 80)] == [
        (True, False),
        (True, True),
        (False, True),
        (False, False),
    ]


@pytest.mark.slow
def test_the_quick_reproduction_finds_the_papers_matrix(cli, home, monkeypatch):
    monkeypatch.delitem(registry.PAPERS, "vandemaele2024")  # it has a test of its own
    assert cli("reproduce all --quick --out all")[0] == 0
    folder = home / "all/russek2017"
    claims = {claim["id"]: claim for claim in json.loads((folder / "results.json").read_text())["claims"]}
    assert [claim["source"] for claim in claims.values()] == ["paper"] * 45 + ["ours"] * 2
    assert all(claim.keys() >= {"id", "figure", "statement", "paper", "measured", "holds"} for claim in claims.values())
    with (folder / "figures4-6.csv").open() as file:
        runs = list(csv.DictReader(file))
    for learner, verdicts in MATRIX.items():
        for task, verdict in zip(("latent", "detour", "revaluation"), verdicts.split(), strict=True):
            claim = claims[f"{learner}/{task}"]
            assert (claim["paper"], claim["measured"], claim["holds"]) == (verdict, verdict, True)
            assert claim["share_of_agents"] == np.mean(
                [int(run["passes"]) for run in runs if (run["model"], run["task"]) == (learner, task)]
            )
    assert (folder / "report.html").read_text().count("data:image/png") == 5
    assert torchsr.load(folder).values().shape == (64, 100)
    assert cli("reproduce russek2017 --quick --out all/russek2017")[0] == 2


@pytest.mark.slow
def test_the_demo_tells_who_finds_the_detour(home, capsys):
    folder = run_demo(None, agents=64)
    finders = {line.split()[0] for line in capsys.readouterr().out.splitlines() if " yes " in line}
    assert finders == {"dyna-q", "value-iteration", "sr-mb", "sr-dyna"} and len(list(folder.iterdir())) == 8
