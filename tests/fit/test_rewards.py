"""What unchosen options would have paid, and the predictions that stand in where the data do not show that."""

import itertools

import numpy as np
import pandas as pd
import pytest

import torchsr
from tests.fit.common import CASES, read, two_step
from torchsr.fit import signatures
from torchsr.fit.ahead import probabilities_ahead
from torchsr.fit.kernels import rewards as kernels
from torchsr.fit.likelihood import explain
from torchsr.fit.models import Model
from torchsr.fit.rewards.drift import Drift, Form
from torchsr.fit.rewards.schedules import RewardModel
from torchsr.fit.simulation import simulate

TRIALS, SUBJECTS = 200, 40


def greedy_table(means, noise=None, baited=False):
    """Return the choices of nearly greedy Q-learners. ``means`` is [trial, subject, arm]."""
    rng = np.random.default_rng(0)
    each = np.arange(means.shape[1])
    values = np.zeros(means.shape[1:])
    waiting = np.zeros(values.shape, bool)
    rows = []
    for trial, own in enumerate(means):
        action = (10 * values + rng.gumbel(size=values.shape)).argmax(1)
        waiting = (waiting & baited) | (rng.random(values.shape) < own)
        reward = rng.normal(own[each, action], noise) if noise else 1.0 * waiting[each, action]
        waiting[each, action] = False
        values[each, action] += 0.5 * (reward - values[each, action])
        rows.append(pd.DataFrame({"subject": each, "trial": trial, "action": action, "reward": reward}))
    return pd.concat(rows).sort_values(["subject", "trial"], ignore_index=True)


def reversals(arms, good, bad, subjects=SUBJECTS):
    rng = np.random.default_rng(1)
    blocks = (rng.random((TRIALS, subjects, 1)) < 0.03).cumsum(0) + rng.integers(arms, size=(subjects, 1))
    return np.where(blocks % arms == np.arange(arms), good, bad)


def drifts(arms, subjects=SUBJECTS):
    rng = np.random.default_rng(2)
    walks = rng.random((subjects, arms)) + 0.05 * rng.standard_normal((TRIALS, subjects, arms)).cumsum(0)
    return np.abs((walks + 1) % 2 - 1)


def random_runs(setup, cohort):
    subjects = cohort.everyone.repeat(5)
    return simulate(Model("random", setup), {}, cohort, subjects, 2, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("means", "noise"),
    [
        (reversals(2, 0.8, 0.2), None),
        (reversals(2, 0.8, 0.0), None),
        (reversals(3, 0.75, 0.25), None),
        (reversals(2, 0.7, 0.3), 0.2),
        (drifts(2), None),
        (drifts(4), 0.05),
        (drifts(1) * [1, -1] + [0, 1], None),
        (drifts(3, 1).repeat(SUBJECTS, 1), None),
        (drifts(4)[:1].repeat(TRIALS, 0), None),
    ],
)
def test_random_choices_earn_the_tasks_true_mean_though_the_subjects_were_greedy(means, noise):
    table = greedy_table(means, noise)
    earned = np.concatenate([made.reward for made in random_runs(*read(table))])
    assert table.reward.mean() > means.mean() + 0.08
    assert earned.mean() == pytest.approx(means.mean(), abs=0.03)
    assert noise or set(earned) == {0, 1}


def test_random_choices_earn_a_half_in_a_reversal_task_and_in_the_two_step_task(home):
    for data in (CASES / "reversal-greedy.csv", two_step(np.linspace(0, 1, 40), beta=8)[0]):
        found = torchsr.fit_choices(data, models="random")
        simulated = pd.read_csv(found.path / "simulated.csv").query("model == 'random'")
        curve = pd.read_csv(found.path / "learning.csv").query("model == 'random'")
        assert found.results["checks"] == "simulated"
        assert [simulated.reward.mean(), curve["mean"].mean()] == pytest.approx([0.5, 0.5], abs=0.025)


def test_a_schedule_keeps_the_recorded_rewards_and_follows_the_reversals():
    means = reversals(2, 0.8, 0.2)
    table = greedy_table(means)
    setup, cohort = read(table)
    rewards = RewardModel(cohort, setup.task).schedules(20, np.random.default_rng(0)).rewards
    steps = np.arange(len(table))
    assert (rewards[:, steps, cohort.choices.action] == table.reward.to_numpy()).all()
    true = means.transpose(1, 0, 2).reshape(-1, 2)[steps, 1 - table.action]
    assert np.corrcoef(rewards[:, steps, 1 - cohort.choices.action].mean(0), true)[0, 1] > 0.6


def test_a_wide_posterior_keeps_its_mean_within_the_range_of_the_rewards():
    setup, cohort = read(greedy_table(np.full((TRIALS, SUBJECTS, 2), 0.2)))
    model = RewardModel(cohort, setup.task)
    model.process = Drift(model.process.tries, Form())
    model.process.kept, model.process.variance, model.process.noise = 0.0, 100.0, 0.0016
    assert model.schedules(1, np.random.default_rng(0)).rewards.mean() == pytest.approx(0.2, abs=0.015)


def test_an_option_that_a_subject_never_took_is_open_to_its_simulation():
    table = greedy_table(np.full((TRIALS, SUBJECTS, 2), [0.7, 0.3]))
    table.loc[table.subject == 0, "action"] = 0
    made = random_runs(*read(table))[0]
    assert made.action.mean() == pytest.approx(0.5, abs=0.15)


def test_the_drifts_posterior_is_that_of_a_gaussian_process():
    rng = np.random.default_rng(0)
    counts = np.array([1, 0, 0, 2, 0, 1, 0.0])
    sums = counts * rng.normal(size=7)
    prior = 1.5 * 0.8 ** np.abs(np.subtract.outer(np.arange(7), np.arange(7)))
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(counts))
    draws = np.tile(sums[:, None], 8)
    kernels.sample_drift(0.8 * (np.arange(7) > 0), draws, np.tile(counts[:, None], 8), 1.5, np.eye(7, 8))
    deviations = draws[:, :7] - draws[:, 7:]
    assert draws[:, 7] == pytest.approx(covariance @ sums)
    assert deviations @ deviations.T == pytest.approx(covariance)


def test_the_regimes_posterior_is_that_of_all_paths():
    rng = np.random.default_rng(0)
    hazards = np.array([1, 0.2, 0.2, 0.5])
    likelihoods = rng.random((4, 3))
    paths = np.array(list(itertools.product(range(3), repeat=4)))
    moves = hazards[1:] / 3 + (1 - hazards[1:]) * (np.diff(paths) == 0)
    weights = likelihoods[np.arange(4), paths].prod(1) * moves.prod(1)
    expected = np.array([np.bincount(own, weights) for own in paths.T]) / weights.sum()
    predicted, beliefs = np.empty((2, 4, 3))
    kernels.filter_regimes(hazards, likelihoods, predicted, beliefs)
    drawn = np.zeros((4000, 4), np.int64)
    for path in drawn:
        kernels.sample_regimes(hazards, beliefs.copy(), rng.random(4), path)
    kernels.smooth_regimes(hazards, predicted, beliefs, np.zeros(4))
    assert beliefs == pytest.approx(expected)
    assert np.eye(3)[drawn].mean(0) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(("trials", "obstacle"), [(100, "fewer than 400"), (1000, "seldom came back")])
def test_one_greedy_subject_does_not_show_what_the_other_arms_would_have_paid(trials, obstacle):
    setup, cohort = read(greedy_table(np.full((trials, 1, 3), [0.95, 0.7, 0.7])))
    assert obstacle in RewardModel(cohort, setup.task).obstacle
    with pytest.raises(torchsr.UserError, match="do not show what unchosen options"):
        random_runs(setup, cohort)


@pytest.mark.parametrize("name", ["random", "habits", "hybrid", "q-learning+value-iteration"])
def test_the_predictions_give_the_real_choices_their_likelihood(name):
    _, setup, cohort = two_step([0.2, 0.8], trials=30)
    model = Model(name, setup)
    settings = {key: own.drawn(np.array([0.3, 0.7])) for key, own in model.parameters.items()}
    pairs = zip(probabilities_ahead(model, cohort, settings), explain(model, cohort, settings), strict=True)
    for subject, (probabilities, explanation) in enumerate(pairs):
        chosen = probabilities[np.arange(60), cohort.of_subject(subject).action]
        assert np.log(chosen) == pytest.approx(explanation.logs)


def test_the_best_option_so_far_has_the_highest_mean_of_the_earlier_rewards():
    setup, cohort = read({"trial": range(6), "action": [0, 1, 0, 1, 0, 1], "reward": [1, 0, 0, 1, 0, 0]})
    assert signatures.best_so_far(cohort.choices, setup).tolist() == [-1, -1, 0, 0, -1, 1]


def test_rewards_that_wait_to_be_collected_are_not_invented(home):
    table = greedy_table(reversals(2, 0.3, 0.05, 20), baited=True)
    found = torchsr.fit_choices(table, models="q-learning", recover=20, out="fit")
    metrics = found.results["metrics"]
    assert found.results["checks"] == "one step ahead" and "random/reward_per_trial" not in metrics
    assert set(pd.read_csv("fit/simulated.csv").model) == {"subjects"}
    stays = pd.read_csv("fit/stay.csv").set_index(["model", "last_trial"])["mean"]
    stayed = (table.groupby("subject").action.shift(-1) == table.action)[table.trial < TRIALS - 1]
    counted = stayed.groupby([table.reward, table.subject]).mean().groupby("reward").mean().to_numpy()[::-1]
    assert stays["subjects"].to_numpy() == pytest.approx(counted, abs=1e-5)
    assert stays["q-learning"].to_numpy() == pytest.approx(counted, abs=0.03)
    assert stays["random"].tolist() == [0.5, 0.5]
    curves = pd.read_csv("fit/learning.csv").groupby(["metric", "model"])["mean"].mean()
    assert curves["reward"].index.tolist() == ["subjects"] and curves["best_so_far", "random"] == 0.5
    assert curves["best_so_far", "q-learning"] == pytest.approx(curves["best_so_far", "subjects"], abs=0.03)
    assert metrics["q-learning/temperature_correlation"] > 0.5 and metrics["q-learning/repeat_correlation"] > 0.5
