"""A model of choice: its parts, their temperatures, and habits."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.fit.parameters import HABITS, HOTTEST, REALISATION, SECOND_REPEAT, Parameter, Settings, plain, temperature
from torchsr.fit.parts import DOUBLE, Part, Precision
from torchsr.fit.setup import Setup
from torchsr.fit.tabular import KINDS, TabularPart

BASELINES = ("random", "habits")
Terms = dict[str, tuple[str, ...]]
"""Each part's name, with the extras that were asked of it."""


def name_of(terms: Terms) -> str:
    return "+".join(name for part, extras in terms.items() for name in (part, *extras)) or "habits"


@dataclass(frozen=True, eq=False)
class Model:
    """``a+b`` is a mixture, in which each part adds its values over its own temperature to the logits.

    After a part, ``+`` may also name one of its extra parameters.
    """

    name: str
    setup: Setup
    fixed: Mapping[str, float] = field(default_factory=dict)
    agents: Mapping[str, Part] = field(default_factory=dict)
    """The parts that are not tabular, by name."""
    suggestions: Sequence[str] = ()
    """More names that a misspelt one may have meant."""
    parts: list[Part] = field(init=False, default_factory=list)
    terms: Terms = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        for word in [] if self.name in BASELINES else self.name.split("+"):
            last = self.parts[-1] if self.parts else None
            if last and word in {*last.extras, *last.parameters}:
                self.terms[last.name] += (word,) * (word in last.extras and word not in self.terms[last.name])
            elif word not in self.terms and (word in self.agents or word in KINDS):
                self.parts.append(self.agents.get(word) or TabularPart(word, self.setup))
                self.terms[word] = ()
            else:
                known = list(dict.fromkeys([*(last.extras if last else BASELINES), *KINDS, *self.suggestions]))
                problem = "twice" if word in self.terms else f"which is no model{' nor a parameter' * bool(last)}"
                advice = "" if word in self.terms else suggest(word, known)
                raise UserError(f"--models: '{self.name}' has '{word}'{',' * bool(advice)} {problem}. {advice}")
        if len(self.parts) > 1 and (alone := [name for name in self.terms if name in self.agents or name == "hybrid"]):
            raise UserError(f"--models: '{self.name}' is a mixture, and only tabular models mix, not '{alone[0]}'.")

    def part(self, name: str) -> Part:
        return self.parts[list(self.terms).index(name)]

    def key(self, part: Part, name: str) -> str:
        return f"{part.name}.{name}" if len(self.parts) > 1 else name

    def _fixed(self, name: str) -> float | None:
        """``repeat`` holds the habit of both stages, unless the second has a value of its own."""
        return self.fixed.get(name, self.fixed.get("repeat" if name == SECOND_REPEAT else plain(name)))

    def learning(self, part: Part) -> dict[str, Parameter]:
        """Return the parameters that a part's values depend on. An extra that is held counts too."""
        wanted = (
            key for key in part.extras if key in self.terms[part.name] or self._fixed(self.key(part, key)) is not None
        )
        return {**part.parameters, **{key: part.extras[key] for key in wanted}}

    @functools.cached_property
    def habits(self) -> list[str]:
        """Those that have a term in the logits."""
        if self.name == "random":
            return []
        own = {name for part in self.parts for name in self.learning(part)}
        names = ["repeat", "reverse"] if self.setup.task.is_maze else ["repeat"]
        return [name for name in names if name not in own]

    @functools.cached_property
    def weight_names(self) -> list[str]:
        """The parameters that only weigh the terms of the logits: the temperatures and the habits."""
        learning = {self.key(part, name) for part in self.parts for name in self.learning(part)}
        return [name for name in self.parameters if name not in learning]

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        found: dict[str, Parameter] = {}
        for part in self.parts:
            own = self.learning(part) | dict.fromkeys(part.temperatures, temperature(self.setup.unit, part.coldest))
            found |= {self.key(part, name): parameter for name, parameter in own.items()}
        habits = [*self.habits, SECOND_REPEAT] if "hybrid" in self.terms else self.habits
        return found | {name: HABITS[name] for name in habits}

    @functools.cached_property
    def held(self) -> dict[str, float]:
        """The parameters that are not fitted."""
        return {name: value for name in self.parameters if (value := self._fixed(name)) is not None}

    @functools.cached_property
    def free(self) -> dict[str, Parameter]:
        return {name: parameter for name, parameter in self.parameters.items() if name not in self.held}

    @property
    def precision(self) -> Precision:
        return self.parts[0].precision if self.parts else DOUBLE

    def read_by(self, part: Part) -> dict[str, str]:
        """Return the model's name for each setting that a part reads."""
        return {
            name: self.key(part, name) for name in [*self.learning(part), *part.temperatures[: part.reads_temperature]]
        }

    def settings_of(self, part: Part, settings: Settings) -> dict[str, np.ndarray]:
        """A fit that was stored before a parameter existed lacks it."""
        keys = self.read_by(part) | {REALISATION: REALISATION}
        return {name: settings[key] for name, key in keys.items() if key in settings}

    def weights(self, settings: Settings, copies: int) -> np.ndarray:
        """Return [copy, stage, part or habit]. Stage 0 is a trial's first choice."""
        found = np.ones((copies, 2, len(self.parts) + len(self.habits)))
        for column, part in enumerate(self.parts):
            for stage, name in enumerate(part.temperatures):
                found[:, stage:, column] = 1 / settings[self.key(part, name)][:, None]
        for column, habit in enumerate(self.habits, len(self.parts)):
            found[..., column] = settings[habit][:, None]
        if "hybrid" in self.terms:
            found[:, 1, -1] = settings.get(SECOND_REPEAT, 0.0)
        return found

    def design(self, settings: Settings, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return one copy's ``weights`` without the named ones, and what a weight of 1 adds for each of those."""
        without = {**settings, **{name: np.array([0.0 if name in HABITS else np.inf]) for name in names}}
        fixed = self.weights(without, 1)[0]
        added = [self.weights(without | {name: np.ones(1)}, 1)[0] - fixed for name in names]
        return fixed, np.reshape(added, (len(names), *fixed.shape))

    def simpler(self) -> Iterator["Model"]:
        """Yield the models that it contains, each with one part or one extra fewer."""
        for part in self.parts:
            for extra in self.terms[part.name]:
                fewer = tuple(other for other in self.terms[part.name] if other != extra)
                yield replace(self, name=name_of(self.terms | {part.name: fewer}))
            if part.temperatures and not self.terms[part.name]:
                yield replace(self, name=name_of({name: own for name, own in self.terms.items() if name != part.name}))

    def imitating(self, simpler: "Model", found: Settings) -> dict[str, np.ndarray]:
        """Return the settings at which it chooses as a simpler model does, without those that make no difference."""
        settings = {name: found[name] for name in self.habits if name in found}
        if "hybrid" in self.terms:
            settings[SECOND_REPEAT] = found.get(SECOND_REPEAT, found["repeat"])
        for part in self.parts:
            if part.name not in simpler.terms:
                own = dict.fromkeys(part.temperatures, np.array(HOTTEST * self.setup.unit))
            else:
                twin = simpler.part(part.name)
                own = {name: found[simpler.key(twin, name)] for name in [*simpler.learning(twin), *twin.temperatures]}
                own |= {name: np.array(part.without(name, own)) for name in self.learning(part).keys() - own.keys()}
            settings |= {self.key(part, name): value for name, value in own.items()}
        return settings
