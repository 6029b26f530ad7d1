import json
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from torchsr.trainers.train import plan


def test_list(cli):
    status, out, _ = cli("list --json")
    names = json.loads(out)
    assert status == 0 and list(names) == ["models", "envs", "papers", "configs"]
    assert "sr-td" in names["models"] and "four-rooms" in names["envs"] and "russek2017-detour" in names["configs"]


@pytest.mark.parametrize("command", ["--help", "list", "train --help"])
def test_help_and_list_import_nothing_slow(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "torchsr", *command.split()]
    imported = subprocess.run(arguments, cwd=ROOT, check=True, capture_output=True, text=True).stderr
    assert "typer" in imported and not re.search(r"\| +(torch|numpy|numba)$", imported, re.MULTILINE)


def test_a_tabular_run_imports_nothing_slow_that_it_does_not_need(home):
    arguments = [sys.executable, "-X", "importtime", "-m", "torchsr", "train", "--env", str(home / "room.txt")]
    arguments += ["--agents", "8", "--steps", "500", "--out", str(home / "run")]
    log = subprocess.run(arguments, cwd=ROOT, check=True, capture_output=True, text=True).stderr
    imported = set(re.findall(r"\| +([\w.]+)$", log, re.MULTILINE))
    slow = {"torch._dynamo", "sympy", "pandas", "networkx", "gymnasium", "scipy.optimize", "scipy.stats"}
    assert "torch" in imported and not imported & slow
    figures = {path.stem for path in (home / "run/figures").iterdir()}
    assert figures == {"learning", "by_episode", "values", "sr_fields", "film"}


def test_train_ends_with_the_tensorboard_command(cli, home):
    status, out, _ = cli("train --env room.txt --agents 4 --steps 300")
    (folder,) = (home / "runs").iterdir()
    assert status == 0 and out.strip().endswith(f"tensorboard --logdir runs/{folder.name}")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train --model sr-tdd", "unknown model 'sr-tdd'. Did you mean 'sr-td'?"),
        ("train --env four-room", "Did you mean 'four-rooms'?"),
        ("train --env nowhere.txt", "'nowhere.txt' is neither a known world nor a file"),
        ("train --env .", "Is a directory"),
        ("train --env ragged.txt", "ragged.txt: line 2 has 2 cells"),
        ("train --env huge.txt", "larger than the limit of 1 MiB"),
        ("train --env picture.png", "not a text file"),
        ("train russek2017-detor", "Did you mean 'russek2017-detour'?"),
        ("train room.txt", "A maze file goes after --env"),
        ("train --set model.gama=0.9", "unknown key 'model.gama'. Did you mean 'gamma'?"),
        ("train --set modle.gamma=0.9", "unknown key 'modle'. Did you mean 'model'?"),
        ("train --set log.episode=false", "Did you mean 'episodes'?"),
        ("train --set model.gamma", "expected KEY=VALUE"),
        ("train --set model.gamma=1", "model.gamma = 1: should be less than 1"),
        ("train --set model.gamma=[0.5,-0.1]", "model.gamma = -0.1: should be greater than or equal to 0"),
        ("train --set model.gamma=nan", "model.gamma = nan"),
        ("train --set model.gamma=high", "model.gamma = 'high'"),
        ("train --set model.gamma=true", "model.gamma = True"),
        ("train --set model.gamma=[]", "at least one value"),
        ("train --set model.gamma=[0.1,0.2,0.3] --agents 4", "(3 values) cannot be shared out among agents = 4"),
        ("train --set env.slip=0.1 --set model.one_step=given", "this world slips"),
        ("train --model sr-mb --set model.gamma=0.9999", "sr-mb takes at most 0.999"),
        ("train --set protocol.2.steps=4", "protocol's 0 phases"),
        ("train --set format=3", "format = 3"),
        ("train --agents 0", "agents = 0"),
        ("train --seed -1", "seed = -1"),
        ("train --backend fast", "backend = 'fast'"),
        ("train --device cuda:99", "device = 'cuda:99' is not available"),
        ("train --device gpu", "device = 'gpu' is not supported"),
        ("train --agents 1000000000000", "of disk space"),
        (
            "train --model sr-dyna --env random-maze --set env.height=256 --set env.width=256 --set env.per_agent=true",
            "GB of memory",
        ),
        ("train --model active-inference --env pinball", "shows images"),
        ("train --env w-maze --set env.rule=LXR", "env.rule: a rule is two or more of the letters L, C and R"),
        ("train --resume", "--resume needs --out"),
        ("train --out room.txt", "is a file"),
        ("train --out room.txt/run", "cannot write"),
        ("reproduce rusek2017", "Did you mean 'russek2017'?"),
        ("reproduce russek2017 --device cuda:99", "is not available"),
        ("bench contst", "Did you mean 'contest'?"),
        ("bench --device cuda:99", "is not available"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(cli, home, monkeypatch, command, message):
    monkeypatch.setattr(plan, "free_memory", lambda *_: 16 << 30)
    (home / "ragged.txt").write_text("S..\n..\n..G\n")
    (home / "huge.txt").write_text("." * 2**20 + "S")
    (home / "picture.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\0")
    status, out, error = cli(command)
    assert (status, out) == (2, "") and message in error and error.count("\n") == 1
    assert not (home / "runs").exists()
