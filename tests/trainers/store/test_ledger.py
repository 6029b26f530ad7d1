"""No command replaces or deletes one of its inputs, or a file that torchsr did not write."""

import shutil
from pathlib import Path

import pytest

import torchsr
from tests.helpers import ROOM, ROOT
from torchsr import UserError
from torchsr.trainers.store import expected, ledger
from torchsr.trainers.store import folder as files

pytestmark = pytest.mark.usefixtures("undrawn")

STORED = ROOT / "tests/stored/4419d93"
TABLE = "trial,observation,action,reward\n" + "".join(f"{n},{n % 3},{n % 2},1\n" for n in range(10)) + "10,NA,NA,NA\n"
SMALL = "--env room.txt --agents 2 --steps 20 --backend torch"
COMMANDS = {
    "train": f"train {SMALL} --set log.trajectories=true --set model.gamma=[0.5,0.9]",
    "compare": f"compare --models random {SMALL}",
    "graph": "fit graph data.csv --clones 1 --iterations 1",
    "contexts": "fit contexts data.csv --skip-invalid",
    "choices": "fit choices data.csv --models random",
    "analyse": f"analyse {ROOT / 'tests/stored/format1/choices'}",
}


def contents(folder):
    found = (path for path in Path(folder).rglob("*") if path.is_file() and ledger.HIDDEN not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found if path.name != files.LOCK}


def plant(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.mark.parametrize("kind", COMMANDS)
def test_every_name_that_a_command_writes_is_recorded_and_refused_before_the_work(cli, home, kind):
    plant(home / "data.csv", TABLE)
    plant(home / "whole/unrelated.csv")
    assert cli(f"{COMMANDS[kind]} --out whole")[0] == 0
    written = contents("whole")
    assert written.pop("unrelated.csv") == b"mine"
    for number, name in enumerate(written):
        place, inner = ("whole/random", name.removeprefix("random/")) if "random/" in name else ("whole", name)
        assert ledger.objection(Path(place), inner) is None, name
        plant(home / f"out{number}" / name)
        status, _, error = cli(f"{COMMANDS[kind]} --out out{number}")
        assert status == 2 and inner in error and contents(f"out{number}") == {name: b"mine"}


def test_a_name_that_no_table_lists_is_as_safe(home):
    files.write_text(home, "new.kind", "first")
    files.write_text(home, "new.kind", "second")
    (home / "new.kind").write_text("secont")
    (home / "link.kind").symlink_to("nowhere")
    for name, reason in (("new.kind", "has been changed"), ("room.txt", "not written by"), ("link.kind", "link")):
        with pytest.raises(UserError, match=f"{name}.*{reason}"):
            files.write_text(home, name, "third")
    files.remove(home, "*")
    assert contents(home) == {"new.kind": b"secont", "room.txt": ROOM.encode()}


@pytest.mark.parametrize("data", ["fit/simulated.csv", "link.csv"])
def test_a_file_of_ours_that_is_now_the_input_is_kept(cli, home, data):
    (home / "fit").mkdir()
    files.write_text(home / "fit", files.UNFINISHED, "")
    files.write_text(home / "fit", "simulated.csv", TABLE)
    (home / "link.csv").symlink_to("fit/simulated.csv")
    status, _, error = cli(f"fit choices {data} --models random --out fit")
    assert status == 2 and "simulated.csv is an input" in error
    assert cli(f"fit graph {data} --clones 1 --iterations 1 --out fit")[0] == 0
    assert (home / "fit/simulated.csv").read_text() == TABLE


@pytest.mark.parametrize("release", ["this", "earlier"])
def test_resuming_keeps_what_the_user_has_added_or_replaced(cli, home, release):
    if release == "this":
        torchsr.train(STORED / "sweep/config.toml", out="run")
    else:
        shutil.copytree(STORED / "sweep", "run")
    for name in ("episodes.csv", "results.json", "sweep.csv", "figures/learning.png", "mazes/m0.txt", "report.html"):
        copy = Path(shutil.copytree("run", f"copy-{Path(name).name}"))
        plant(copy / name)
        before = contents(copy)
        status, _, error = cli(f"train --out {copy} --resume --steps 70")
        assert status == 2 and name in error and contents(copy) == before

    added = ["notes.csv", "figures/mine.png", "sweep-settings/mine.txt", ".partial/mine", "events.out.tfevents.1.host"]
    for name in added:
        plant(home / "run" / name)
    assert cli("train --out run --resume --steps 70")[0] == 0
    assert all((home / "run" / name).read_text() == "mine" for name in added)
    assert len(list(home.glob("run/events*"))) == 2 and len(list(home.glob("run/sweep-settings/*/events*"))) == 2


def test_an_edited_config_is_obeyed_and_not_rewritten(cli, home):
    cli(f"train {SMALL} --out run")
    config = home / "run/config.toml"
    config.write_text(edited := "# mine\n" + config.read_text().replace("steps = 20", "steps = 30"))
    assert "has been changed" in cli("train --out run --resume --steps 40")[2]
    assert torchsr.load("run").results["steps"] == 20
    assert torchsr.train(out="run", resume=True).results["steps"] == 30 and config.read_text() == edited


def test_a_film_replaces_only_a_film_of_ours(cli, home):
    shutil.copytree(STORED / "sweep", "run")
    shutil.copy("run/figures/film.gif", "run/watch.gif")  # as the earlier release left it
    shutil.copy("run/figures/film.gif", "theirs.gif")
    for out, status in (("run/watch.gif", 0), ("new.gif", 0), ("new.gif", 0), ("theirs.gif", 2)):
        assert cli(f"watch run --steps 1 --agents 1 --out {out}")[0] == status
    assert ledger.objection(Path("run"), "episodes.csv") is None


def test_a_sent_folder_cannot_reach_outside_itself(cli, home):
    cli(f"train {SMALL} --out run")
    shutil.move("run/figures", "pictures")
    (home / "run/figures").symlink_to("../pictures")
    before = contents("pictures")
    assert "symbolic link" in cli("train --out run --resume --steps 30")[2] and contents("pictures") == before


@pytest.mark.parametrize("name", [files.LOCK, files.UNFINISHED])
def test_hidden_names_are_the_users_too(cli, home, name):
    plant(home / "data.csv", TABLE)
    plant(home / "out" / name)
    assert cli(f"{COMMANDS['contexts']} --out out")[0] == 2 and (home / "out" / name).read_text() == "mine"


def test_every_stored_file_is_known_as_ours():
    for config in (ROOT / "tests/stored").rglob("results.json"):
        inner = tuple(f"{path.parent.name}/" for path in config.parent.glob("*/results.json"))
        names = {name for name in contents(config.parent) if not name.startswith(inner)}
        assert names == set(expected.of_earlier_release(config.parent)), config
