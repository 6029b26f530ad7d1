"""The six rules, for every registered model and world."""

import pytest

from tests.conformance.cases import CASES, for_model, marked
from tests.helpers import assert_same, snapshot, trained
from torchsr.conformance.rules import RULES, STEPS
from torchsr.core.errors import UserError
from torchsr.trainers.config import registry

SIZES = {"slots", "maps", "space_clones", "space_states", "task_clones", "depth"}  # the lengths of axes
SIZES |= {
    "variables",
    "symbols",
    "cells",
    "parents",
    "segments",
    "clones",
    "blocks",
    "sparse",
    "mlp_units",
    "embedding",
}
SIZES |= {"hidden_variables", "hidden_states", "window", "batch", "mlp_batch", "stage_steps", "hold"}  # and of periods
SIZES |= {"grid", "dream_grid", "hidden_units", "action_features", "headings", "cycles", "refits", "round_steps"}
SIZES |= {"sleep_chains", "sleep_steps", "wake_chains", "wake_steps", "survey_chains", "outcomes"}
SIZES |= {"spare_states", "history", "period", "even_start", "blocks_per_row", "tolerance"}
DDC_ADDITIONS = ("memory.shifts", *(f"controller.{name}" for name in ("plans", "epsilon", "places", "shifts")))


@pytest.fixture(params=marked(CASES))
def config(request):
    return CASES[request.param]()


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.__name__)
def test_the_rule_is_kept(config, rule):
    rule(config)


@pytest.mark.parametrize("model", marked(registry.MODELS, ["rwkv", "sr-dyna"]))
def test_every_numeric_hyperparameter_may_differ_by_agent(model):
    defaults = for_model(model).model.model_dump()
    numbers = {key: value for key, value in defaults.items() if type(value) in (int, float, bool) and key not in SIZES}
    others = {
        key: {bool: not value, int: value // 2 or 2, float: value / 2}[type(value)] for key, value in numbers.items()
    }
    both = for_model(model, settings={key: [numbers[key], others[key]] for key in numbers}, agents=2)
    together = trained(both, STEPS, size=2)[:2]
    for k, settings in enumerate((numbers, others)):
        alone = snapshot(*trained(for_model(model, settings=settings), STEPS, size=1, first=k)[:2])
        among = snapshot(*together, slice(k, k + 1))
        for name in DDC_ADDITIONS if model == "ddc" and settings is others else ():  # only its neighbour has them
            del among[f"agent.{name}"]
            alone.pop(f"agent.{name}", None)
        assert_same(alone, among)
    for key, value in numbers.items():
        with pytest.raises(UserError, match=f"model.{key}"):
            for_model(model, settings={key: [value] * 3}, agents=2)
