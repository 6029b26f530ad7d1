import csv
import json

import numpy as np
import pytest

import torchsr
from torchsr.trainers.config import registry
from torchsr.trainers.papers.russek2017.demo import run_demo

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


@pytest.mark.slow
def test_the_quick_reproduction_finds_the_papers_matrix(cli, home, monkeypatch):
    monkeypatch.delitem(registry.PAPERS, "vandemaele2024")  # it has a test of its own
    assert cli("reproduce all --quick --out all")[0] == 0
    folder = home / "all/russek2017"
    claims = {claim["id"]: claim for claim in json.loads((folder / "results.json").read_text())["claims"]}
    assert len(claims) == 45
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
