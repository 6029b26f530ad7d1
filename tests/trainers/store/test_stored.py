"""Folders written by each released format open whole. Never regenerate them."""

import math
import shutil

import pytest
import torch

import torchsr
from tests.fit.common import explained
from tests.helpers import ROOT, assert_same, in_format_1, snapshot, trained
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

STORED = ROOT / "tests/stored"
formats = pytest.mark.parametrize("stored", [STORED / "format1"], ids=lambda p: p.name)


def solved_errors(agent):
    """Bound, for each agent, the relative error that a processor's rounding leaves in what ``ddc`` solves for.

    A solution errs by its system's condition number times the error of its inputs. Those are float32 sums of a few
    hundred terms, in an order of the processor's own. The values go through two systems: the ridge, and I − γT.
    """
    control, features = agent.controller, agent.memory.features
    rounding = torch.finfo(torch.float32).eps * math.sqrt(agent.settings.survey_chains * agent.settings.wake_steps)
    gram, identity = control.transitions.sums[:, :features].double(), torch.eye(features)
    ridge = (control.policy_ridge * gram.diagonal(dim1=1, dim2=2).mean(1))[:, None, None] * identity
    inverse = torch.linalg.cond(identity - control.gamma[:, None, None] * control.dynamics)
    bound = rounding * (torch.linalg.cond(gram + ridge) + inverse)
    assert bound.max() < 1e-3, "so loose a bound would hide a change in the rules"
    sums = torch.tensor(1e-4)  # that of the codes whose products they add up: a small entry errs with the large ones
    return {
        "agent.controller.values": bound,
        "agent.controller.drive": bound,
        "agent.controller.transitions.sums": sums,
    }


@formats
@pytest.mark.parametrize("model", [*registry.TABULAR, "context-sr", "ddc", "dhtm", "cscg", "lstm", "rwkv", "successor"])
def test_a_stored_run_holds_what_its_config_makes(stored, model):
    """All its moves were forced, so rounding has not changed them."""
    old = torchsr.load(stored / model)
    env, agent, episodes = trained(resolve(gather([old.config])), old.results["steps"], size=old.config["agents"])
    stored_state, bounds = snapshot(old.env, old.agent), solved_errors(old.agent) if model == "ddc" else {}
    for name, tensor in in_format_1(snapshot(env, agent)).items():
        if name in bounds:
            errors, sizes = ((part.flatten(1).norm(dim=1)) for part in (tensor - stored_state[name], tensor))
            assert (errors <= bounds[name] * sizes).all(), name
        else:
            assert_same({name: stored_state[name]}, {name: tensor})
    assert old.episodes()["steps"].tolist() == [steps for own in episodes for _, steps, *_ in own]


@formats
def test_a_stored_run_goes_on_like_a_new_one(home, stored):
    shutil.copytree(stored / "sr-td", "old")
    resumed, new = torchsr.train(out="old", resume=True, steps=120), torchsr.train("old/config.toml", out="new")
    assert (resumed.episodes() == new.episodes()).all()
    assert resumed.results["metrics"] == pytest.approx(new.results["metrics"])
    assert_same(resumed.agent.state_dict(), new.agent.state_dict())


@formats
@pytest.mark.promise
@pytest.mark.parametrize("model", [*registry.TABULAR, "context-sr", "ddc", "dhtm", "cscg", "lstm", "rwkv", "successor"])
def test_every_stored_run_resumes(home, stored, model):
    old = torchsr.load(shutil.copytree(stored / model, "old"))
    steps, episodes = old.results["steps"] + 25, old.episodes()
    resumed = torchsr.train(out="old", resume=True, steps=steps, backend="torch")
    later = resumed.episodes()[list(episodes.dtype.names)]  # a sweep's have gained their setting
    assert resumed.results["steps"] == steps and set(episodes.tolist()) <= set(later.tolist())


@formats
def test_stored_maps_go_on_without_being_learned_again(home, stored):
    shutil.copytree(stored / "active-inference", "old")
    old = torchsr.load("old").agent
    resumed = torchsr.train(out="old", resume=True, steps=15)
    assert resumed.results["steps"] == 15 and not resumed.agent.pool
    assert_same(resumed.agent.space.model(), old.space.model(), 0)
    assert (old.space.transitions.sum(3) - 1).abs().max() < 1e-5


@formats
def test_a_stored_graph_decodes_its_data(home, stored):
    (home / "data.csv").write_text("observation\n" + "a\nb\nc\nb\n" * 20)
    assert torchsr.load(stored / "graph").apply("data.csv").states.tolist() == [0, 1, 2, 3] * 20


@formats
def test_stored_contexts_open(stored):
    fit = torchsr.load(stored / "contexts")
    assert fit.contexts.tolist() == [0, 1] * 10 and fit.results["metrics"]["contexts"] == 2


@formats
def test_stored_choices_replay_to_their_likelihoods(stored):
    found = torchsr.load(stored / "choices")
    made, fit = found.data.subjects["a"], found.fits["sr-td"]["a"]
    assert made.state.tolist() == [0, 1, 2, 3, 7] * 5 and found.data.shape == (3, 4)
    assert found.fits["random"]["a"].log_likelihood == pytest.approx(-20 * math.log(2))
    assert explained(found.model("sr-td"), fit.parameters, made).logs.sum() == pytest.approx(
        fit.log_likelihood + fit.held_out_log_likelihood
    )


@pytest.mark.parametrize(("name", "lowest"), [("gym-masked", -100), ("gym-subclass", 0)])
def test_a_stored_gymnasium_run_keeps_the_world_that_it_had(home, name, lowest):
    """Its mask was ignored, or its parent's table was compiled."""
    shutil.copytree(STORED / "format1" / name, "old")
    stored = torchsr.load("old", trust=True).episodes()
    assert (torchsr.train("old/config.toml").episodes() == stored).all() and stored["return"].min() <= lowest
    resumed = torchsr.train(out="old", resume=True, steps=400)
    assert resumed.config["env"]["revision"] == 1 and resumed.episodes()["return"].max() <= 4
    assert (torchsr.load("old").episodes() == torchsr.train("old/config.toml").episodes()).all()


@pytest.mark.parametrize(("name", "world"), [("gym-door-key", "LiveWorld"), ("gym-four-rooms", "GymWorld")])
def test_a_stored_minigrid_run_keeps_its_layouts(home, name, world):
    """One stepped in Python, and the other had a single layout."""
    old = torchsr.load(shutil.copytree(STORED / "format1" / name, "old"))
    again = torchsr.train("old/config.toml")
    assert type(old.env).__name__ == type(again.env).__name__ == world
    assert_same(in_format_1(again.env.state_dict()), in_format_1(old.env.state_dict()), 0)
    assert torchsr.train(out="old", resume=True, steps=320).results["steps"] == 320
