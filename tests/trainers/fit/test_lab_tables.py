"""Made-up tables with the faults of real ones. The log likelihoods come from a separate program."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchsr
from tests.trainers.tables import advice_in, choices_in, moves
from torchsr import UserError

TABLES = Path(__file__).parent / "tables"
BOX = {"mazes": TABLES / "box.txt", "extent": [0, 0, 500, 500]}


def counts(found):
    return len(found.subjects), sum(len(made.state) for made in found.subjects.values())


def advised(home, data, option, **options):
    """Return what a refusal advises, without the option's name."""
    with pytest.raises(UserError) as refusal:
        choices_in(home, data, **options)
    return advice_in(str(refusal.value), option).split()[1::2]


@pytest.mark.parametrize(
    ("name", "model", "options", "expected", "log_likelihood"),
    [
        ("one_miss", "q-learning", {}, (4, 237), -109.941),
        ("text_sorted", "q-learning", {}, (1, 120), -49.947),
        ("blocks", "q-learning", {"reset_at": "session"}, (1, 144), -74.863),
        ("joined", "q-learning", {}, (2, 120), -39.753),
        ("pictures", "random", {}, (1, 144), -144 * np.log(3)),
        ("three", "random", {"offers": "left,middle,right"}, (1, 30), -30 * np.log(3)),
        ("colours", "hybrid", {"fix": {"second_repeat": 0}}, (1, 300), -93.05),
    ],
)
def test_a_table_gives_its_log_likelihood(home, name, model, options, expected, log_likelihood):
    fit = torchsr.fit_choices(TABLES / f"{name}.csv", models=model, held_out=0, progress=False, **options)
    assert counts(fit.data) == expected
    assert fit.results["metrics"][f"{model}/log_likelihood"] == pytest.approx(log_likelihood, abs=0.01)


def test_numbers_that_restart_in_each_condition_are_asked_about(cli, home):
    shutil.copy(TABLES / "by_condition.csv", home)
    command = "fit choices by_condition.csv --held-out 0 --models q-learning --out fit"
    status, _, error = cli(f"{command} --column subject=id")
    assert status == 2 and cli(f"{command} {advice_in(error.partition('error:')[2], '--column')}")[0] == 0
    fit = torchsr.load("fit")
    assert counts(fit.data) == (4, 160)
    assert fit.results["metrics"]["q-learning/log_likelihood"] == pytest.approx(-48.782, abs=0.01)


@pytest.mark.parametrize("change", [lambda t: t, lambda t: t.sort_values("subject"), lambda t: t.drop(columns="trial")])
def test_the_column_that_parts_subjects_may_have_any_name(home, change):
    table = pd.read_csv(TABLES / "by_condition.csv").drop(columns="code")
    table = change(table.rename(columns={"id": "subject", "arm_of_study": "cage"}).sort_index())
    columns = advised(home, table, "--column")
    assert counts(choices_in(home, table, columns=columns, order="numbers")[0]) == (4, 160)


def test_subjects_may_be_numbered_within_groups_whose_case_varies(home):
    found = choices_in(home, TABLES / "numbered-in-groups.csv")[0]
    assert sorted(found.groups.values()) == ["control"] * 3 + ["lesion"] * 3
    groups = choices_in(home, TABLES / "group-case.csv")[0].groups
    assert len(groups) == 3 and groups["Anna"] == "controls"


def test_a_reward_of_minus_999_stops_the_fit(home):
    missing = advised(home, TABLES / "code-999.csv", "--missing")
    found = choices_in(home, TABLES / "code-999.csv", missing=missing)[0]
    assert counts(found) == (2, 238) and min(made.reward.min() for made in found.subjects.values()) == 0


@pytest.mark.parametrize(("code", "centre"), [(0, 0), (-1, 0), (499, 0), (999, 0), (0, 250)])
def test_lost_frames_are_no_moves(home, code, centre):
    track = pd.read_csv(TABLES / "zeros.csv")
    lost = track.x == 0
    options = BOX | {"extent": [edge - centre for edge in BOX["extent"]]}
    found, account = choices_in(home, (track - centre).mask(lost, code), **options)
    assert counts(found) == (1, 40) and moves(found) == moves(choices_in(home, track[~lost], **BOX)[0])
    assert account.summary()["left_out"]["where the tracker lost the animal"] == 6


@pytest.mark.parametrize("name", ["track", "blob"])
@pytest.mark.parametrize("stacked", [False, True])
def test_two_animals_in_one_file_are_asked_about(home, name, stacked):
    tracks = pd.read_csv(TABLES / "tracks.csv").set_axis([name, "time", "x", "y"], axis=1)
    tracks = tracks.sort_values([name, "time"]) if stacked else tracks
    columns = advised(home, tracks, "--column", **BOX)
    assert counts(choices_in(home, tracks, columns=columns, **BOX)[0]) == (2, 80)
    with pytest.raises(UserError, match="leaps to and fro"):
        choices_in(home, tracks.sort_index().drop(columns=name), **BOX)


def test_an_extent_is_not_guessed_from_a_corner_of_the_maze(home):
    with pytest.raises(UserError, match="--extent LEFT,TOP,RIGHT,BOTTOM"):
        choices_in(home, TABLES / "ext.csv", TABLES / "ext-maze.txt")
    found = choices_in(home, TABLES / "ext.csv", TABLES / "ext-maze.txt", extent=[0, 0, 100, 80])[0]
    assert counts(found) == (1, 30) and found.subjects["1"].reward.sum() == 10


def test_an_option_that_was_often_passed_over_is_asked_about(home):
    table = pd.read_csv(TABLES / "pictures.csv")
    table = pd.concat([table.assign(subject=subject) for subject in "abc"])
    (actions,) = advised(home, table, "--actions")[:1]
    assert (choices_in(home, table, actions=actions)[0].task.moves == 0).all()
    assert (choices_in(home, table, actions="taken")[0].task.moves == 0).sum() == len(
        table.groupby(["state", "action"])
    )


@pytest.mark.parametrize(
    "labels",
    ["1 3 2 4", "cat dog ant eel", "left_b right_b left_r right_r", "circle_blue star_blue circle_red star_red"],
)
def test_second_options_are_paired_by_their_names_or_by_the_data(home, labels):
    labels = labels.split()
    table = pd.read_csv(TABLES / "colours.csv")
    table["choice2"] = table.choice2.replace(["blue_left", "blue_right", "red_left", "red_right"], labels)
    assert f"{labels[0]} and {labels[1]}" in choices_in(home, table)[0].states


def test_second_options_that_nothing_pairs_are_asked_about(home):
    table = pd.read_csv(TABLES / "colours.csv")[:40]
    table["choice2"] = table.choice2.map(
        {"blue_left": "cat", "blue_right": "dog", "red_left": "ant", "red_right": "eel"}
    )
    with pytest.raises(UserError, match="--pair A,B"):
        choices_in(home, table)
    assert "ant and eel" in choices_in(home, table, pair="dog,cat")[0].states


def test_places_may_have_any_names_and_no_advice_drops_one(home):
    table = pd.read_csv(TABLES / "three.csv")
    chosen = [row[2 + row.action + 1] for row in table.itertuples(index=False)]
    for responses, places in (([1, 2, 3], None), ("LMR", None), ("fgh", "f,g,h")):
        other = table.assign(action=table.action.map(dict(zip([-1, 0, 1], responses, strict=True))))
        found = choices_in(home, other, offers="left,middle,right", places=places)[0]
        assert [found.actions[action] for action in found.subjects["1"].action] == chosen
    assert advised(home, table, "--missing", offers="left,right") == ["CODE"]


def test_options_may_differ_in_case_and_be_many(home):
    found = choices_in(home, TABLES / "offer-case.csv", offers="left,right")[0]
    assert found.actions == ["apple", "pear", "plum"]
    assert len(choices_in(home, TABLES / "offer-case.csv", offers="left,right", case="keep")[0].actions) == 4
    left = np.arange(200) % 40
    table = pd.DataFrame(
        {"left": left, "right": (left + 7) % 40, "action": ["left", "right"] * 100, "reward": left % 2}
    )
    fit = torchsr.fit_choices(table, offers="left,right", models="q-learning", held_out=0, progress=False)
    assert fit.results["metrics"]["random/log_likelihood"] == pytest.approx(-200 * np.log(2))


def test_the_notice_of_a_table_without_trials_is_true(home, capsys):
    assert len(choices_in(home, TABLES / "no_trial.csv")[0].trials["m1"]) == 30
    assert "so each row is one" in capsys.readouterr().err
