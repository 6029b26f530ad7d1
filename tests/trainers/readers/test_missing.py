"""A missing value means the same in every command, column and spelling, and every row is accounted for."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchsr
from tests.trainers.tables import advice_in, choices_in, features_in, moves, walk_in
from tests.trainers.test_compare import rows_of
from torchsr import UserError

SPELLINGS = [
    "",
    "NA",
    '"NA"',
    "NaN",
    "nan",
    "<NA>",
    "None",
    "NULL",
    "#N/A",
    "#DIV/0!",
    "n/a",
    "<missing>",
    "<undefined>",
]
spellings = pytest.mark.parametrize("gone", [*SPELLINGS, "-999", "-999.0", "timeout"])
CODES = {"missing": [-999, "timeout"]}


def bandit(*cells, trials=40, arms=("1", "2")):
    """Return a table in which the given (trial, action, reward) replace those rows."""
    rows = {trial: (arms[trial // 3 % 2], trial % 2) for trial in range(trials)} | {n: rest for n, *rest in cells}
    return "subject,trial,action,reward\n" + "".join(f"a,{n},{action},{paid}\n" for n, (action, paid) in rows.items())


@spellings
def test_a_missed_response_is_no_arm(home, gone):
    found, account = choices_in(home, bandit((5, gone, 0), (7, gone, gone), (9, "1", gone)), **CODES)
    assert found.actions == ["1", "2"] and found.subjects["a"].row.tolist() == sorted(set(range(40)) - {5, 7, 9})
    left_out = {"with a missed response": 2, "with no reward": 1}
    assert account.summary() == {"read": 40, "used": 37, "left_out": left_out}


@spellings
def test_a_missing_position_is_a_gap_and_no_jump(home, gone):
    found, account = choices_in(home, f"row,col\n0,0\n0,1\n{gone},2\n0,3\n1,3\n", "room.txt", **CODES)
    assert moves(found) == {"1": [(0, 1, 1, 0, True), (3, 2, 7, 0, True)]}
    assert account.summary()["left_out"] == {"with no position": 1}


@spellings
def test_a_walk_begins_afresh_after_a_missing_value(home, gone):
    found = walk_in(home, f"observation,action\na,l\n{gone},l\nb,{gone}\na,l\nb,l\n", **CODES)
    assert found.labels == (["a", "b"], ["l"]) and found.walk.first.tolist() == [True, True, True, False]
    assert found.account.kept.tolist() == [True, False, True, True, True]


@spellings
def test_a_missing_feature_is_named_or_skipped(home, gone):
    text = f"x,y\n1.5,2\n{gone},{gone}\n3,{gone}\n5,6\n"
    with pytest.raises(UserError, match=r"line 4, column 'y' .*\(row 2 .*--skip-invalid leaves out the 1 row"):
        features_in(home, text, **CODES)
    features, account = features_in(home, text, skip_invalid=True, **CODES)
    assert features.values.tolist() == [[1.5, 2], [5, 6]] and account.kept.tolist() == [True, False, False, True]


@pytest.mark.parametrize("gone", ["", "NA", "nan"])
def test_a_missing_group_is_a_merged_cell_or_leaves_its_row_out(home, gone):
    merged = f"subject,trial,state,action,reward\nA,1,s,l,0\n{gone},{gone},t,l,1\nB,1,s,r,0\n{gone},{gone},t,l,0\n"
    assert [len(own) for own in moves(choices_in(home, merged)[0]).values()] == [2, 2]
    found, account = choices_in(home, bandit().replace("a,7,", f"a,{gone},"))
    assert found.subjects["a"].ends.all() and account.summary()["left_out"] == {"with no trial": 1}


def test_a_subject_called_na_is_not_joined_to_another(home):
    text = bandit() + bandit().partition("\n")[2].replace("a,", "NA,")
    found, account = choices_in(home, text)
    assert len(found.subjects["a"].state) == 40 and advice_in(account.text(), "--not-missing") == "--not-missing NA"
    assert list(choices_in(home, text, not_missing="NA")[0].subjects) == ["a", "NA"]


def test_a_trial_that_lacks_a_response_is_left_out_whole(home):
    found, account = choices_in(home, "trial,state,action,reward\n1,s,l,NA\n1,t,NA,NA\n2,s,r,NA\n2,t,l,1\n")
    assert found.subjects["1"].row.tolist() == [2, 3] and found.subjects["1"].reward.tolist() == [0, 1]
    assert account.summary()["left_out"] == {"in a trial that lacks a value": 1, "with a missed response": 1}


def test_a_table_that_marks_only_its_rewards_keeps_its_other_trials(home):
    marked = bandit().replace(",0\n", ",\n")
    assert moves(choices_in(home, marked)[0]) == moves(choices_in(home, bandit())[0])
    assert choices_in(home, marked, missing_reward="skip")[1].summary()["used"] == 20
    assert moves(choices_in(home, bandit((2, "1", "NA")), missing_reward="zero")[0]) == moves(
        choices_in(home, bandit())[0]
    )


@pytest.mark.parametrize(
    ("code", "count"), [("0", 1), ("0", 6), ("-999", 2), ("-1", 5), ("3", 1), ("x", 1), ("255", 9), ("too_slow", 9)]
)
def test_a_timeouts_code_stops_the_fit_and_the_advice_works(cli, home, code, count):
    (home / "data.csv").write_text(bandit(*((trial, code, 0) for trial in range(count))))
    status, _, error = cli("fit choices data.csv --models random --held-out 0")
    assert status == 2 and f"has '{code}', which would count as one more option, in {count} row(s)" in error
    assert cli(f"fit choices data.csv --models random --held-out 0 --out fit {advice_in(error, '--missing')}")[0] == 0
    floor = rows_of(home / "fit/fits.csv")[0]  # the rewards and the trial of the same number are still there
    assert float(floor["log_likelihood"]) == pytest.approx(-(40 - count) * np.log(2))


@pytest.mark.parametrize("arms", [("0", "1"), ("-1", "1"), ("left", "none")])
def test_real_options_raise_no_alarm(home, capsys, arms):
    assert choices_in(home, bandit(arms=arms))[0].actions == sorted(arms) and "warning" not in capsys.readouterr().err


def test_a_code_among_numbers_stops_the_fit_and_one_column_can_be_named(home, capsys):
    with pytest.raises(UserError, match="add --missing reward=-999. If it is real, add --not-missing -999"):
        choices_in(home, bandit((3, "1", -999)))
    assert choices_in(home, bandit((3, "1", -999)), not_missing=-999)[0].subjects["a"].reward[3] == -999
    assert choices_in(home, bandit((3, "1", -1)), missing={"reward": -1})[1].summary()["used"] == 39
    with pytest.raises(UserError, match="line 3, column 'x' has '-999'.* --missing -999"):
        features_in(home, "x,y\n1.5,2\n-999,3\n")
    with pytest.raises(UserError, match="line 4, column 'observation' has '999'.* --missing 999"):
        walk_in(home, "observation\n1\n2\n999\n1\n")
    features_in(home, "x,y\n1.5,2\n4,3\n", missing="7")
    assert "--missing 7 has no effect" in capsys.readouterr().err


def test_outputs_join_back_to_the_input_row_by_row(cli, home):
    (home / "x.csv").write_text("a,b\n0.1,0.2\n,\n0.3,0.5\n\n0.7,0.9\n,\n")
    (home / "walk.csv").write_text("observation,action\na,left\nNA,Left\nb,NA\na,left\n")
    status, _, said = cli("fit contexts x.csv --out contexts")
    assert status == 0 and "5 rows read, 3 used, 2 left out.\n  2 empty (the first on line 3)" in said
    assert [row["row"] for row in rows_of(home / "contexts/contexts.csv")] == ["0", "2", "3"]
    assert (torchsr.load("contexts").contexts >= 0).tolist() == pd.read_csv("x.csv").notna().all(axis=1).tolist()
    status, _, said = cli("fit graph walk.csv --out graph")
    assert status == 0 and "'left' and 'Left'" in said
    assert [row["row"] for row in rows_of(home / "graph/states.csv")] == ["0", "2", "3"]
    assert rows_of(home / "graph/left_out.csv") == [{"row": "1", "line": "3", "reason": "with no observation"}]
    assert json.loads((home / "graph/results.json").read_text())["rows"]["used"] == 3
    assert torchsr.load("graph").apply("walk.csv").states.tolist() == [0, -1, 1, 0]


def test_a_graph_that_was_fitted_with_the_label_na_still_reads_it(home):
    fit = torchsr.fit_graph(["NA", "b"] * 10, not_missing="NA", clones=1)
    assert torchsr.load(fit.path).apply(["b", "NA"]).states.tolist() == [1, 0]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.sampled_from("112"), *[st.sampled_from(["0", "0", "1", "2", "3", "NA"])] * 2), max_size=30)
)
def test_a_row_of_a_path_is_used_just_if_a_choice_rests_on_it(home, rows):
    text = "trial,row,col\n0,0,0\n0,0,1\n" + "".join(f"{','.join(row)}\n" for row in rows)
    found, account = choices_in(home, text, "room.txt", skip_invalid=True, one_based=False, order="table")
    made, summary = found.subjects["1"], account.summary()
    assert account.kept[made.row].all() and summary["used"] == len(made.row) + made.first.sum()
    assert summary["read"] == len(rows) + 2 == summary["used"] + sum(summary["left_out"].values())


def test_a_row_of_no_known_trial_does_not_leave_half_of_one(home):
    rows = "".join(f"{trial},s,l,0\n{trial},t,r,1\n" for trial in range(6)).replace("2,t", "NA,t")
    made = choices_in(home, "trial,state,action,reward\n" + rows)[0].subjects["1"]
    assert made.row.tolist() == [0, 1, 2, 3, 8, 9, 10, 11] and made.reward[made.ends].all()


def test_a_code_counts_among_large_rewards_and_a_copied_trial_is_left_out(home):
    points = bandit((3, "1", -999), (4, "1", 500))
    assert choices_in(home, points, missing=-999, not_missing=500)[1].summary()["left_out"] == {"with no reward": 1}
    assert choices_in(home, bandit() + "a,39,2,1\n")[1].summary()["left_out"] == {"copied from the row before": 1}
