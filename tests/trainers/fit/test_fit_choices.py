"""``fit choices`` and ``analyse``, from files as labs keep them."""

import json

import numpy as np
import openpyxl
import pytest

import torchsr
from tests.conformance.cases import SMALL
from tests.trainers.tables import choices_in
from tests.trainers.test_compare import rows_of
from torchsr import UserError
from torchsr.trainers.analyse import readouts, sessions

CELLS = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 3), (2, 3)]
ROWS = [("a", trial, *cell) for trial in (2, 10) for cell in CELLS]
HEAD = "subject,trial,row,col"


def table(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def read(home, text, columns=(), one_based=False, extent=None, skip=False, mazes="room.txt"):
    return choices_in(home, text, mazes, columns=columns, one_based=one_based, extent=extent, skip_invalid=skip)[0]


def workbook(home):
    book = openpyxl.Workbook()
    for row in [["Rat A"], [], HEAD.title().split(","), *ROWS]:
        book.active.append(row)
    book.save(home / "book.xlsx")
    return (home / "book.xlsx").read_bytes()


SAMPLES = [
    (5, 25),
    (9.9, 25),
    (10.2, 25),
    (9.9, 25),
    (15, 25),
    (15, 15),
    ("", ""),
    ("NaN", "NaN"),
    (35, 25),
    (35, 15),
    (35, 5),
]
SPELLINGS = {
    "semicolons in UTF-16": lambda _: [table(HEAD.upper(), ROWS).replace(",", ";").encode("utf-16")],
    "xlsx": lambda home: [workbook(home)],
    "own names": lambda _: [table("Rat_ID,trial,y,row", ROWS), ["subject=rat_id", "row=y", "col=row"]],
    "one-based": lambda _: [table(HEAD, [(s, t, r + 1, c + 1.0) for s, t, r, c in ROWS]), (), True],
    "repeated": lambda _: [table(HEAD, [row for row in ROWS for _ in range(2)])],
    "merged cells": lambda _: [table(HEAD, [row if row[2:] == (0, 0) else ("", "", *row[2:]) for row in ROWS])],
    "unsorted": lambda _: [table(HEAD + ",step", [(*row, n % 6) for n, row in enumerate(ROWS)][::-1])],
    "after the goal": lambda _: [table(HEAD, [*ROWS, ("a", 10, 1, 3), ("a", 10, 9, 9)])],
    "tracked": lambda _: [
        table("subject,trial,time,x,y", [("a", t, n, *xy) for t in (2, 10) for n, xy in enumerate(SAMPLES)]),
        (),
        False,
        [0, 30, 40, 0],
    ],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_alike(home, spelling):
    found = read(home, *SPELLINGS[spelling](home))
    made = found.subjects["a"]
    assert (made.state.tolist(), made.action.tolist()) == ([0, 1, 2, 3, 7] * 2, [1, 1, 1, 2, 2] * 2)
    assert (made.reward.tolist(), made.first.tolist(), found.trials) == (
        [0, 0, 0, 0, 1] * 2,
        [1, 0, 0, 0, 0] * 2,
        {"a": ["2", "10"]},
    )
    assert spelling != "after the goal" or found.left_out["after_goal"] == 2


@pytest.mark.parametrize(
    ("row", "message", "skipped"),
    [
        (("a", 2, 1, 2), r"line 4, subject a, trial 2: \(1, 2\) is a wall", 2),
        (("a", 2, 2, 1), r"line 4, subject a, trial 2: \(0, 1\) to \(2, 1\) is a jump", 2),
        (("a", 2, 0, 4), r"line 4, .*\(0, 4\) is no cell of the 3×4 maze, counting from 0", 2),
    ],
)
def test_an_invalid_move_is_named_or_skipped_and_counted(home, row, message, skipped):
    text = table(HEAD, [*ROWS[:2], row, *ROWS[3:]])
    with pytest.raises(UserError, match=message):
        read(home, text)
    found = read(home, text, skip=True)
    assert found.left_out["invalid"] == skipped and found.subjects["a"].first[:3].tolist() == [1, 1, 0]


def test_an_unknown_maze_and_a_missing_column_are_named(home):
    text = table(HEAD + ",maze", [(*row, "Room" if row[1] == 2 else "rooom") for row in ROWS])
    with pytest.raises(UserError, match="line 8, subject a, trial 10: there is no maze 'rooom'"):
        read(home, text)
    assert read(home, text, skip=True).left_out["invalid"] == 5
    for text, message in (
        (table("rat,trial,row,col", [*ROWS, ("b", 1, 0, 0)]), "'subject'.*--column subject=rat"),
        (table("subject,trial,r,c", ROWS), "lacks the columns 'row'"),
    ):
        with pytest.raises(UserError, match=message):
            read(home, text)


def test_a_task_that_is_no_maze(home):
    (home / "data.csv").write_text(
        "subject,trial,state,action,reward\nx,1,top,L,\nx,1,red,up,1\ny,1,top,R,0\nx,2,top,R,-2\n"
    )
    found = choices_in(home, (home / "data.csv").read_text())[0]
    assert (found.states, found.actions, found.task.moves.tolist()) == (
        ["red", "top"],
        ["L", "R", "up"],
        [[[-1, -1, 0], [0, 0, -1]]],
    )
    assert (found.subjects["x"].after.tolist(), found.subjects["x"].reward.tolist()) == ([0, -1, -1], [0, 1, -2])


def test_labels_that_may_be_one_are_asked_about(home):
    text = "subject,trial,state,action,reward\nx,1,top,L,0\nx,2,Top,R,1\nx.,1,top,L,0\n"
    with pytest.raises(UserError, match=r"subjects 'x' and 'x\.'.*--case ignore .* --case keep"):
        choices_in(home, text)
    assert choices_in(home, text, case="keep", actions="all")[0].states == ["Top", "top"]
    found = choices_in(home, text, case="ignore")[0]
    assert found.states == ["top"] and list(found.subjects) == ["x"]


def test_a_runs_trajectories_are_fitted_and_read_out(cli, home):
    soft = "--set model.policy=softmax --set model.temperature=0.1 --set log.trajectories=true"
    assert cli(f"train --env room.txt --agents 2 --steps 400 {soft} --out run")[0] == 0
    status, out, error = cli(
        "fit choices run/trajectories.csv --mazes run/mazes --models sr-td,q-learning+lookahead --out fit"
    )
    fits, found = rows_of(home / "fit/fits.csv"), torchsr.load("fit")
    assert status == 0 and "repeated positions" in error and "sr-td" in out
    assert list(fits[0])[:5] == ["subject", "model", "log_likelihood", "held_out_log_likelihood", "bic"]
    episodes = torchsr.load("run").episodes()
    assert [made.ends.sum() for made in found.data.subjects.values()] == np.bincount(episodes["agent"]).tolist()
    totals = {
        row["model"]: float(row["log_likelihood"]) + float(row["held_out_log_likelihood"])
        for row in fits
        if row["subject"] == "0"
    }
    assert (
        totals["random"] == pytest.approx(-np.log(2) * len(found.data.subjects["0"].state))
        and totals["sr-td"] > totals["random"]
    )
    steps = [row for row in rows_of(home / "fit/regressors.csv") if (row["subject"], row["model"]) == ("0", "sr-td")]
    assert sum(float(row["surprise"]) for row in steps) == pytest.approx(-totals["sr-td"], abs=1e-3)
    assert (home / "fit/figures/paths.png").exists() and cli("analyse fit --agents 1")[0] == 0
    assert np.load(home / "fit/analysis/arrays/000-0-sr-td.npz")["rate_maps"].shape == (12, 3, 4)


@pytest.mark.slow
def test_recovery_warns_of_a_design_that_is_too_short(home):
    (home / "data.csv").write_text(table(HEAD, [("a", trial, *cell) for trial in range(10) for cell in CELLS]))
    found = torchsr.fit_choices("data.csv", "room.txt", recover=10, out="fit")
    assert (
        "cannot tell the models apart" in found.results["warnings"][0] and len(rows_of(home / "fit/confusion.csv")) == 3
    )


@pytest.mark.parametrize(("maze", "splits"), [("S..\n...\n..G\n", False), ("G.G\n...\n.S.\n", True)])
def test_a_splitter_index_needs_two_goals_however_one_is_entered(home, maze, splits):
    (home / "maze.txt").write_text(maze)
    torchsr.train(env="maze.txt", agents=1, steps=50, backend="torch", out="run")
    session = next(sessions.of_run(torchsr.load("run"), 1, 300, False))
    assert len(set(session.rewarded.tolist()) - {-1}) == 1 + splits
    assert np.isfinite(readouts.read_out(session)["splitter_index"]).any() == splits


def test_sr_fields_skew_against_the_direction_of_travel(home):
    track = {"name": "graph", "next_state": [[min(state + 1, 29)] for state in range(30)], "goals": [29]}
    torchsr.train(
        {"env": track, "model": {"gamma": 0.8, "sr_rate": 1.0}}, agents=1, steps=400, backend="torch", out="run"
    )
    found = torchsr.analyse("run", steps=40)["agent-0"]
    assert (found["skew_right"][8:28] < -0.3).all() and (found["field_size"][8:28] == 8).all()
    assert json.loads((home / "run/analysis/results.json").read_text())["metrics"]["skew_right"] < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "env"),
    [
        ("ddc", "noisy-box"),
        ("dhtm", "pinball"),
        ("lstm", "corridors"),
        ("cscg", "aliased-room"),
        ("active-inference", "w-maze"),
    ],
)
def test_any_model_with_a_belief_is_read_out(home, model, env):
    torchsr.train({"model": {"name": model, **SMALL[model]}}, env=env, agents=2, steps=30, backend="torch", out="run")
    found = torchsr.analyse("run", steps=200)["agent-1"]
    assert found["visits"].sum() == 200 and found["spatial_information"].max() > 0
