"""Whose each row of a table of choices is, in which order the rows happened, and what they chose and earned."""

import numpy as np
import pandas as pd
import pytest

from tests.trainers.tables import advice_in, bandit_table, choices_in, moves, outcomes, outcomes_of
from torchsr import UserError
from torchsr.benchmarks.two_step_subjects import two_step_table

TABLE = bandit_table()
RIGHT = outcomes_of(TABLE)
ROWS = np.arange(len(TABLE))
BLOCKS = TABLE.assign(block=(TABLE.trial - 1) // 5 + 1, trial=(TABLE.trial - 1) % 5 + 1)
SESSIONS = BLOCKS.rename(columns={"block": "session"})


def as_text(table, column):
    return table.astype({column: str}).sort_values(["subject", column], kind="stable")


@pytest.mark.parametrize(
    "table",
    [
        TABLE.assign(rt=np.sqrt(ROWS), cost=0, age=ROWS // 60, id=ROWS, note="slow, tired\nor so"),
        TABLE.assign(arm1=TABLE.reward * (ROWS % 2), arm2=TABLE.reward),
        TABLE.drop(columns="trial"),
        TABLE.assign(rt=np.sqrt(ROWS)).sort_values("trial", kind="stable").drop(columns="trial"),
        TABLE.assign(trial=1),
        TABLE[::-1],
        TABLE.sort_values(["subject", "action"], kind="stable"),
        as_text(TABLE.assign(trial="T" + TABLE.trial.astype(str)), "trial"),
        as_text(SESSIONS, "session"),
        BLOCKS,
        BLOCKS.sort_values("block", kind="stable"),
        TABLE.assign(subject=TABLE.subject.mask(ROWS // 30 == 1, "S1")),
    ],
)
def test_an_ordinary_table_needs_no_option(home, table):
    found = choices_in(home, table.to_csv(index=False))[0]
    assert outcomes(found) == RIGHT and all(made.ends.all() for made in found.subjects.values())


@pytest.mark.parametrize(
    ("table", "advice", "options"),
    [
        (TABLE.sample(frac=1, random_state=0), "--order numbers", {"order": "numbers"}),
        (as_text(BLOCKS, "block"), "--column session=block --order", {"columns": "session=block", "order": "numbers"}),
        (BLOCKS.sort_values(["subject", "trial", "block"]), "--column session=block", {"columns": "session=block"}),
        (as_text(TABLE.rename(columns={"trial": "t"}), "t"), "--column trial=t", {"columns": "trial=t"}),
        (TABLE.rename(columns={"subject": "who"}), "--column subject=who", {"columns": "subject=who"}),
        (TABLE.rename(columns={"subject": "tag"}), "--column subject=tag", {"columns": "subject=tag"}),
        (TABLE.assign(cue=ROWS % 2), "--column state=cue", {"columns": "state=cue"}),
        (TABLE.drop(columns="trial").assign(state=np.where(TABLE.reward, "b", "a")), None, {"trials": "row"}),
    ],
)
def test_a_doubtful_table_stops_and_the_advice_works(home, table, advice, options):
    if advice:
        with pytest.raises(UserError, match=advice):
            choices_in(home, table)
    assert outcomes(choices_in(home, table, **options)[0]) == RIGHT


def test_rows_are_the_steps_of_trials_only_if_they_show_it(home):
    trials = two_step_table(np.zeros(1), trials=100)
    first = trials.assign(state="start", action=trials.choice1, reward=0)
    second = trials.assign(state=trials.state2, action=trials.choice2)
    steps = pd.concat([first, second]).sort_values("trial", kind="stable")[["trial", "state", "action", "reward"]]
    assert moves(choices_in(home, steps.drop(columns="trial"))[0]) == moves(choices_in(home, steps)[0])
    cues = TABLE.drop(columns="trial").assign(state=ROWS % 2, reward=TABLE.reward * (ROWS % 2))
    with pytest.raises(UserError, match="--trials row"):
        choices_in(home, cues)
    assert choices_in(home, cues, trials="row")[0].subjects["s1"].ends.all()
    assert choices_in(home, cues, trials="whole")[0].subjects["s1"].ends.sum() == 1


@pytest.mark.parametrize("arms", [(0, 1, 2), tuple(range(10)), tuple("fjk"), ("left", "middle", "right"), (-1, 0, 1)])
def test_a_rare_option_that_pays_is_real(home, arms):
    for rare in arms:
        table = bandit_table(1, 200, [arm for arm in arms if arm != rare])
        table.loc[[3, 50], ["action", "reward"]] = [[rare, 1], [rare, 0]]
        assert len(choices_in(home, table)[0].actions) == len(arms)


def test_other_spellings_of_an_option_are_joined_or_refused(home):
    table = bandit_table(arms=("left", "right"))
    one = table.subject == "s1"
    shouted = table.assign(action=table.action.mask(one, table.action.str.upper()))
    assert outcomes(choices_in(home, shouted)[0]) == outcomes_of(table)
    with pytest.raises(UserError, match="beside '(left|right)'. If they are one, spell them alike"):
        choices_in(home, table.assign(action=table.action.mask(one, table.action.str[0])))
    with pytest.raises(UserError, match="some subjects choose among (4, 5|5, 4), and others among"):
        choices_in(home, table.assign(action=table.action.mask(one, table.action.str.len().astype(str))))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_reward_of_the_iowa_gambling_task_is_a_gain_and_a_loss(cli, home, sign):
    table = bandit_table(arms=(1, 2, 3, 4))
    gain = np.where(table.action < 3, 100, 50)
    loss = np.resize([0, 0, 50, 250, 0, 1250, 0], len(table))
    table.drop(columns="reward").assign(gain=gain, loss=sign * loss).to_csv("igt.csv", index=False)
    advice = advice_in(cli("fit choices igt.csv")[2], "--column").split()[1]
    assert outcomes(choices_in(home, home / "igt.csv", columns=advice)[0]) == outcomes_of(
        table.assign(reward=gain - loss)
    )
    with pytest.raises(UserError, match="would make each 'loss' a gain"):
        choices_in(home, home / "igt.csv", columns="reward=gain+loss" if sign > 0 else "reward=gain-loss")


@pytest.mark.parametrize(
    "text",
    [
        ",subjID,choice,outcome\n0,a,1,0\n1,a,2,1\n2,b,2,1\n",
        "Study 3\n\nsubjID,choice,outcome\na,left,yes\na,right,no\n",
        'subjID,choice,outcome,note\na,1,0,"one\ntwo, three"\na,2,1,trial\na,2,1,reward\n',
    ],
)
def test_a_refusal_lists_the_real_columns(home, text):
    with pytest.raises(
        UserError, match="it has subjid, choice, outcome.* --column action=choice --column reward=outcome"
    ):
        choices_in(home, text)
