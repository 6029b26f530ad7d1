"""The built-in models that are replayed in float64 kernels."""

import threading
from types import ModuleType
from typing import Any

import numpy as np

from torchsr.core.errors import UserError
from torchsr.fit.data import Cohort
from torchsr.fit.kernels import hybrid, planner, q_learning, sr_dyna, state_values
from torchsr.fit.kernels.learner import Rates
from torchsr.fit.kernels.replay import replay
from torchsr.fit.parameters import GAMMA, Parameter, Settings, rate, share
from torchsr.fit.parts import Part
from torchsr.fit.setup import Setup

KINDS: dict[str, tuple[ModuleType, str, str]] = {
    "q-learning": (q_learning, "rate", ""),
    "dyna-q": (q_learning, "rate", ""),
    "lookahead": (state_values, "", "rate"),
    "value-iteration": (state_values, "", "weight_rate"),
    "sr-td": (state_values, "sr_rate", "weight_rate"),
    "sr-mb": (state_values, "policy_rate", "weight_rate"),
    "sr-dyna": (sr_dyna, "sr_rate", "weight_rate"),
    "hybrid": (hybrid, "rate", "second_rate"),
}
"""Each one's kernel, and its names for ``Rates.rate`` and ``Rates.weight_rate``."""
USUAL_RATES = {"rate": 0.3, "sr_rate": 0.3, "weight_rate": 0.1, "policy_rate": 0.1, "second_rate": 0.3}
"""The agents' defaults, in a world without chance."""
TRACE = {"trace_lambda": share(0.0)}
BIASES = {"loss_rate": rate(0.3), "forgetting": rate(0.0, (0.02, 0.4))}


def _parameters(name: str, setup: Setup) -> tuple[dict[str, Parameter], dict[str, Parameter]]:
    """Return those that are fitted by default, and the extras."""
    rates = {key: rate(0.5 if name == "q-learning" else USUAL_RATES[key]) for key in KINDS[name][1:] if key}
    match name:
        case "hybrid":
            return rates | TRACE | {"w": share(0.5)}, BIASES | {"common": Parameter(0.5, 1, setup.common, (0.6, 0.9))}
        case "value-iteration" if setup.task.is_maze:  # it is told what pays
            return {"gamma": GAMMA}, {}
        case "sr-dyna":
            return {"sr_rate": rates["sr_rate"], "gamma": GAMMA}, {"weight_rate": rates["weight_rate"]}
    extras = {"q-learning": TRACE | BIASES, "dyna-q": TRACE | BIASES, "sr-td": TRACE}.get(name, {})
    usual = TRACE if setup.multi_step and name in ("q-learning", "sr-td") else {}
    return rates | {"gamma": GAMMA} | usual, {key: extras[key] for key in extras if key not in usual}


class TabularPart(Part):
    def __init__(self, name: str, setup: Setup) -> None:
        if name == "hybrid" and not setup.two_step:
            raise UserError(
                "--models: 'hybrid' needs the two-step task. Each trial is a choice between two options, which pays "
                "nothing, and then a choice in one of two states. In other tasks, try q-learning+value-iteration."
            )
        self.name, self.setup, self._own = name, setup, threading.local()
        self.parameters, self.extras = _parameters(name, setup)
        if name == "hybrid":  # the usual bound, without which a tiny rate and a tiny temperature mimic any w
            self.temperatures, self.coldest = ("temperature", "second_temperature"), 1 / 30

    def arrays(self) -> Any:
        """Return this thread's learner."""
        if not hasattr(self._own, "arrays"):
            kernel = planner if self.name == "value-iteration" and self.setup.task.is_maze else KINDS[self.name][0]
            self._own.arrays = kernel.new_arrays(self.name, self.setup)
        return self._own.arrays

    def rates(self, settings: Settings, copies: int) -> np.ndarray:
        """Return [copy, field of ``Rates``]."""
        names = dict(zip(("rate", "weight_rate"), KINDS[self.name][1:], strict=True))
        absent, rates = Rates(1, 0, np.nan, 0, np.nan, 0, 0, self.setup.common), np.empty((copies, len(Rates._fields)))
        for column, (field, otherwise) in enumerate(absent._asdict().items()):
            rates[:, column] = settings.get(names.get(field, field), otherwise)
        return rates

    def follow(
        self, cohort: Cohort, subjects: np.ndarray, settings: Settings, values: np.ndarray, errors: np.ndarray
    ) -> None:
        replay(
            self.arrays(), self.setup.task, cohort, subjects, self.rates(settings, len(subjects)), values, errors, None
        )

    def successors(self, cohort: Cohort, subject: int, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """Return the state's row of the successor matrix at each choice, and the whole matrix at the end."""
        _, states, actions = self.setup.task.moves.shape
        sessions, bounds = cohort.sessions()
        rates = self.rates(settings, 1)
        rows = []
        for session in range(bounds[subject], bounds[subject + 1]):
            steps = sessions.counts[session]
            unused = np.empty((1, steps, actions)), np.empty((1, steps))
            rows.append(np.empty((steps, states)))
            replay(self.arrays(), self.setup.task, sessions, np.array([session]), rates, *unused, rows[-1])
        return np.concatenate(rows), self.arrays().matrix.copy()

    def without(self, extra: str, settings: Settings) -> np.ndarray | float:
        if extra == "loss_rate":
            return settings["second_rate" if self.name == "hybrid" else "rate"]
        return 1.0 if extra == "weight_rate" else super().without(extra, settings)
