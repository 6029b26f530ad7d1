"""The field's standard layouts, as labs save them, and what the fit says of the standard tasks."""

import numpy as np
import pandas as pd
import pytest

import torchsr
from tests.trainers.tables import advice_in, choices_in, moves
from tests.trainers.test_compare import rows_of
from torchsr import UserError
from torchsr.benchmarks.two_step_subjects import two_step_table

TRIALS = "subject,trial,choice1,state2,choice2,reward\na,1,L,x,1,1\na,2,R,y,2,0\nb,1,R,x,2,0\na,3,L,y,1,1\n"
STEPS = "subject,trial,state,action,reward\n" + "".join(
    f"{subject},{trial},first stage,{one},0\n{subject},{trial},{state},{two},{reward}\n"
    for subject, trial, one, state, two, reward in (line.split(",") for line in TRIALS.split()[1:])
)
OFFERS = "subject,trial,state,action,reward\na,1,AB,A,1\na,2,AC,A,1\na,3,AB,B,0\na,4,AC,C,0\n"
PAIRS = "trial,arm_left,arm_right,action,reward\n1,A,B,{},1\n2,C,A,{},1\n3,B,A,{},0\n4,A,C,{},0\n"


def test_a_row_for_each_trial_reads_as_a_row_for_each_step(home):
    wide, long = (choices_in(home, text)[0] for text in (TRIALS, STEPS))
    assert (
        moves(wide) == moves(long)
        and wide.trials == long.trials
        and wide.subjects["a"].row.tolist() == [0, 0, 1, 1, 3, 3]
    )


def test_a_missed_response_at_either_stage_costs_its_trial_and_a_state_may_be_0(home):
    text = "subject,trial,choice1,state2,choice2,reward\na,1,1,0,1,1\na,2,0,,0,0\na,3,2,1,0,0\na,4,2,1,2,0\n"
    found, account = choices_in(home, text, missing=0)
    assert found.subjects["a"].trial.tolist() == [0, 0, 3, 3] and account.summary()["left_out"] == {
        "with a missed response": 2
    }


def test_four_second_options_give_the_states_and_the_error_gives_the_flags(cli, home):
    table = two_step_table(np.zeros(2), trials=30)
    saved = table.assign(choice2=1 + table.choice2 + 2 * table.state2).drop(columns="state2")
    saved.rename(columns={"subject": "subjID", "choice1": "level1_choice", "choice2": "level2_choice"}).to_csv(
        "ts.txt", sep="\t", index=False
    )
    status, _, error = cli("fit choices ts.txt")
    assert status == 2 and cli(f"fit choices ts.txt {advice_in(error, '--column')} --models hybrid --out fit")[0] == 0
    scores = [
        found.results["metrics"]["hybrid/log_likelihood"]
        for found in (torchsr.load("fit"), torchsr.fit_choices(table, models="hybrid"))
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)
    with pytest.raises(UserError, match=r"no column 'state2'.*It has 2"):
        torchsr.fit_choices(table.drop(columns="state2"))
    with pytest.raises(UserError, match="lacks the column 'choice1'"):
        torchsr.fit_choices(table.drop(columns="choice1"))
    with pytest.raises(UserError, match="'hybrid' needs the two-step task"):
        choices_in(home, OFFERS, models=["hybrid"])


@pytest.mark.parametrize(
    ("text", "options", "chance"),
    [
        (OFFERS, {}, 0.622459),
        (OFFERS, {"values": "state"}, 0.5),
        *(
            (PAIRS.format(*actions), {"offers": "arm_left,arm_right"}, 0.622459)
            for actions in ("AABC", "0101", "1212", ["left", "Right"] * 2)
        ),
    ],
)
def test_an_option_keeps_its_value_from_one_set_to_the_next(home, text, options, chance):
    (home / "data.csv").write_text(text)
    torchsr.fit_choices(
        "data.csv", models="q-learning", fix={"rate": 0.5, "temperature": 1, "repeat": 0}, out="fit", **options
    )
    rows = rows_of(home / "fit/regressors.csv")
    assert [row["action"] for row in rows] == list("AABC") and float(rows[1]["choice_probability"]) == chance
    assert rows[1]["state"] in ("AC", "A or C")


def test_stimuli_keep_their_own_values_though_one_never_had_some_response(home):
    text = "trial,state,action,reward\n1,cat,J,1\n2,cat,K,0\n3,cat,L,0\n4,dog,J,0\n5,dog,K,1\n"
    assert choices_in(home, text)[0].states == ["cat", "dog"]


def test_a_response_that_was_not_on_offer_is_named(home):
    with pytest.raises(
        UserError, match=r"line 4, column 'action' has 'C', and the options there are B, A.*--skip-invalid"
    ):
        choices_in(home, PAIRS.format(*"AACC"), offers="arm_left,arm_right")
    with pytest.raises(UserError, match=r"no column 'arm_rigth'.*arm_right"):
        choices_in(home, PAIRS.format(*"AABC"), offers="arm_left,arm_rigth")


@pytest.mark.parametrize(("w", "winner"), [(0, "q-learning"), (1, "value-iteration")])
def test_the_default_models_tell_model_free_from_model_based_and_show_the_textbook_stays(home, w, winner):
    table = two_step_table(np.full(20, w), seed=5)
    found = torchsr.fit_choices(table, out="fit")
    assert found.results["metrics"][f"{winner}/wins"] >= 17
    stays = pd.read_csv("fit/stay.csv").set_index(["model", "last_trial", "transition"])["mean"]
    own = table.assign(stay=table.choice1.shift(-1) == table.choice1, rare=table.choice1 != table.state2).query(
        "trial < 199"
    )
    counted = (
        own.groupby(["reward", "rare", "subject"])
        .stay.mean()
        .groupby(["reward", "rare"])
        .mean()
        .to_numpy()[[2, 3, 0, 1]]
    )
    assert stays["subjects"].to_numpy() == pytest.approx(counted, abs=1e-5)
    noise = 0.5 / np.sqrt(0.3 * 0.5 * len(own))  # the standard error of a share of the rare trials with one outcome
    assert stays[winner].to_numpy() == pytest.approx(counted, abs=3 * noise) and np.ptp(stays["habits"]) < 0.05
    assert (stays[winner] @ [1, -1, -1, 1] > 0.2) == bool(w)
    curve = pd.read_csv("fit/learning.csv").query("model == 'subjects'")["mean"]
    assert curve.to_numpy() == pytest.approx(table.groupby(table.trial // 10).reward.mean().to_numpy(), abs=1e-5)


def test_a_simulated_choice_is_paid_as_the_real_ones_after_the_same_cue(home):
    """Chance is then 0.5, though the subject was nearly always right."""
    rng = np.random.default_rng(0)
    cues, right = rng.integers(2, size=200), rng.random(200) < 0.9
    rows = [
        row
        for n, (cue, paid) in enumerate(zip(cues, right, strict=True))
        for row in ((n, f"cue {cue}", 0, 0), (n, "junction", cue if paid else 1 - cue, int(paid)))
    ]
    found = torchsr.fit_choices(pd.DataFrame(rows, columns=["trial", "state", "action", "reward"]), models="random")
    assert found.results["metrics"]["random/reward_per_trial"] == pytest.approx(0.5, abs=0.02)
