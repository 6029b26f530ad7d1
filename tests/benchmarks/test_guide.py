"""The guide, on one of its tasks."""

import csv
import shutil

from tests.helpers import ROOT
from torchsr.benchmarks import guide
from torchsr.benchmarks.tasks import TASKS


def test_a_users_model_joins_and_a_refused_one_is_explained(cli, home, monkeypatch):
    task = TASKS["aliasing"]
    monkeypatch.setattr(guide, "TASKS", {"cue": task._replace(protocol=[task.protocol[-1] | {"episodes": 10}])})
    shutil.copy(ROOT / "examples/my_model.py", home)
    status, _, error = cli("bench guide --models random,ddc --add my_model:ExpectedSarsa --backend torch --out g")
    assert status == 0, error
    with (home / "g/guide.csv").open(encoding="utf-8") as file:
        rows = {row["model"]: row for row in csv.DictReader(file)}
    assert list(rows) == ["my_model:ExpectedSarsa", "random"]
    # Ten fair choices have a standard deviation of 0.32 on this scale, so ±0.1 takes about 40 agents.
    assert abs(float(rows["random"]["score"])) < 0.15 and float(rows["random"]["margin"]) <= 0.1
    assert 16 < int(rows["random"]["agents"]) < 80
    assert "cannot live in" in (home / "g/report.html").read_text("utf-8")


def test_bad_choices_of_models_are_refused_at_once(cli):
    assert "unknown model 'dthm'" in cli("bench guide --models dthm")[2]
    assert "of no other benchmark" in cli("bench em --add dhtm")[2]
