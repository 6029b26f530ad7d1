"""Any agent can be fitted."""

import shutil

import numpy as np
import pytest
import torch

import torchsr
from tests.conformance.cases import SMALL
from tests.fit.common import agent_model, explained, two_step
from tests.helpers import ROOT
from tests.trainers.test_compare import rows_of
from torchsr import UserError
from torchsr.benchmarks.cued import MAKERS, cued_table
from torchsr.benchmarks.two_step_subjects import two_step_table
from torchsr.fit.simulation import simulate
from torchsr.tabular.q_learning import QLearning

EXAMPLE = "my_fit:GainsAndLosses"


@pytest.fixture(scope="module")
def data():
    return two_step([0.2, 0.8], trials=40)


def defaults(model):
    return {name: own.default for name, own in model.parameters.items()}


def test_the_example_is_trained_compared_and_fitted_from_one_file(cli, home):
    """Its fit is that of the built-in model with the same rules, which shares no code with it."""
    shutil.copy(ROOT / "examples/my_fit.py", home)
    assert cli(f"compare --models {EXAMPLE},random --env room.txt --agents 2 --steps 50 --backend torch")[0] == 0
    assert (
        cli(f"train --model {EXAMPLE} --env room.txt --agents 2 --steps 150 --set log.trajectories=true --out run")[0]
        == 0
    )
    fit = f"fit choices run/trajectories.csv --mazes run/mazes --models {EXAMPLE},q-learning+loss_rate --out fit"
    assert cli(f"{fit} --fix gamma=0.9 --fix loss_rate=0.2")[0] == 0
    found = torchsr.load("fit")
    for own, twin in zip(found.fits[EXAMPLE].values(), found.fits["q-learning+loss_rate"].values(), strict=True):
        assert list(own.parameters) == ["gain_rate", "loss_rate", "gamma", "temperature", "repeat", "reverse"]
        assert own.log_likelihood == pytest.approx(twin.log_likelihood, abs=0.1) and own.settled
    assert found.results["backend"] == "torch" and {row["model"] for row in rows_of(home / "fit/simulated.csv")} > {
        EXAMPLE
    }


class Declared(QLearning):
    class Settings(QLearning.Settings):
        bonus: torchsr.Reward = 0.0
        sharpness: torchsr.Scale = 3.0
        tiny: torchsr.Share = 0.001
        plain: float = 0.5
        count: int = 2


def test_the_settings_give_the_parameters_and_their_ranges(data, capsys):
    name = torchsr.trainers.config.registry.name_of(Declared)
    ranges = {key: (own.low, own.high, own.scale) for key, own in agent_model(name, data[1]).free.items()}
    assert list(ranges) == ["rate", "gamma", "bonus", "sharpness", "tiny", "temperature", "repeat"]
    assert (ranges["gamma"], ranges["bonus"]) == ((0, 0.99, "linear"), (-10, 10, "linear"))
    assert (ranges["sharpness"], ranges["tiny"]) == ((0.003, 3000, "log"), (1e-6, 1, "log"))
    assert "plain is not fitted" in capsys.readouterr().err
    assert "tiny" not in agent_model(name, data[1], tiny=0.5).free
    assert "trace_lambda" in agent_model(f"{name}+trace_lambda", data[1]).free


class Noisy(QLearning):
    def action_values(self, observation):
        return super().action_values(observation) + torch.rand(len(self.q), 2)


class Flat(QLearning):
    def action_values(self, observation):
        return super().action_values(observation)[:, 0]


class Unnormalised(QLearning):
    def action_probabilities(self, observation):
        return self.action_values(observation).exp()


class Misspelt(QLearning):
    fitted_settings = ("rat",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": Noisy}, "two copies .* population.stream"),
        ({"models": Flat}, r"\[agent, action\], here \[2, 2\], but it returns the shape \[2\]"),
        ({"models": Unnormalised}, "do not sum to 1"),
        ({"models": Misspelt}, "'rat', which is none of its settings.*rate"),
        ({"models": "ddc"}, "no method action_values"),
        ({"models": "context-sr+q-learning"}, "only tabular models mix"),
        ({"models": "q-learning+forgeting"}, "'forgeting'.*forgetting"),
        ({"models": "dhtn"}, "dhtm"),
        ({"models": "context-sr", "set": {"map": 2}}, "--set map.*maps"),
        ({"models": "context-sr", "set": {"gamma": [0.1, 0.2]}}, "not a list"),
        ({"set": {"rate": 0.5}}, "held by --fix"),
    ],
)
def test_a_mistake_is_named(home, data, options, message):
    with pytest.raises(UserError, match=message):
        torchsr.fit_choices(data[0], **options)


@pytest.mark.parametrize("name", ["context-sr", "dhtm", "cscg", "lstm", "rwkv"])
def test_a_built_in_agents_kernel_replays_and_simulates_as_its_module_does(data, name):
    _, setup, cohort = data
    small = {
        key: value
        for key, value in SMALL[name].items()
        if key in ("clones", "batch", "mlp_units", "mlp_batch", "hidden_variables", "window")
    }
    models = [agent_model(name, setup, backend, **small) for backend in ("torch", "auto")]
    assert type(models[0].parts[0]) is not type(models[1].parts[0])
    settings = defaults(models[0]) | {"inverse_temperature": 2.0}
    eager, fused = (explained(model, settings, cohort.of_subject(0)).logs for model in models)
    assert np.ptp(eager) > 0.02 and fused == pytest.approx(eager, abs=0.02)
    each = {key: np.full(2, value) for key, value in settings.items()}
    choices = cohort.choices
    design = cohort._replace(choices=choices._replace(reward=1.0 * choices.ends * choices.action))
    eager, fused = (simulate(model, each, design, design.everyone, 2, np.random.default_rng(0)) for model in models)
    assert all(np.array_equal(one.action[:20], other.action[:20]) for one, other in zip(eager, fused, strict=True))


def test_subjects_with_a_memory_are_told_from_q_learners_on_held_out_trials(home):
    """Some of the simulated DHTM agents never learn the task, so the groups are compared, and not each subject."""
    for maker, settings in MAKERS.items():
        table = cued_table(maker, 6, 150, **settings)
        found = torchsr.fit_choices(table, models=list(MAKERS), set={"segments": 500}, starts=1, out=maker)
        scores = {name: found.results["metrics"][f"{name}/held_out_log_likelihood"] for name in MAKERS}
        assert scores[maker] > min(scores.values()) + 3


class Lucky(QLearning):
    """It is born with a liking for one action, as strong as its luck makes it."""

    fitted_settings = ("rate",)

    def __init__(self, settings, spaces, population):
        super().__init__(settings, spaces, population)
        self.register_buffer("luck", population.stream("luck").pair(torch.zeros(population.size, dtype=torch.int64))[0])

    def action_probabilities(self, observation):
        return torch.stack([self.luck, 1 - self.luck], 1)


def test_a_random_agent_gets_each_subjects_best_realisation_and_pays_for_it(home):
    shares = np.array([0.1, 0.5, 0.8])
    actions = (np.arange(100) >= 100 * shares[:, None]).astype(int)
    table = {"subject": np.arange(3).repeat(100), "trial": np.tile(np.arange(100), 3), "action": actions.ravel()}
    found = torchsr.fit_choices(
        table | {"reward": np.ones(300)}, models=Lucky, held_out=0, fix={"repeat": 0}, out="fit"
    )
    lucks = torchsr.Population(64).stream("luck").pair(torch.zeros(64, dtype=torch.int64))[0].double().numpy()
    logs = 100 * (shares[:, None] * np.log(lucks) + (1 - shares[:, None]) * np.log1p(-lucks))
    fits = list(torchsr.load("fit").fits[found.config["models"][0]].values())
    assert [fit.parameters["realisation"] for fit in fits] == logs.argmax(1).tolist()
    assert [fit.bic for fit in fits] == pytest.approx(2 * np.log(64) - 2 * logs.max(1), abs=1e-2)


def test_the_tiny_network_finds_learning_in_held_out_trials_and_is_stored(home):
    table = two_step_table(np.full(12, 0.5))
    found = torchsr.fit_choices(table, models="tiny-rnn", set={"updates": 40}, out="fit")
    scores = {name: found.results["metrics"][f"{name}/held_out_log_likelihood"] for name in ("habits", "tiny-rnn")}
    truth = np.log(table.chance[table.trial >= 160]).sum()
    assert scores["habits"] + 0.4 * (truth - scores["habits"]) < scores["tiny-rnn"] < truth
    opened = torchsr.load("fit")
    fit = opened.fits["tiny-rnn"]["0"]
    logs = explained(opened.model("tiny-rnn"), fit.parameters, opened.data.subjects["0"]).logs
    assert logs.sum() == pytest.approx(fit.log_likelihood + fit.held_out_log_likelihood, abs=1e-3)
    table.loc[table.trial >= 160, "choice2"] = 0  # which the network must never see
    other = torchsr.fit_choices(table, models="tiny-rnn", set={"updates": 40})
    assert all(torch.equal(weight, other.network[name]) for name, weight in opened.network.items())
