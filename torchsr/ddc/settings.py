"""The settings of the state-space model, and of the agent that acts on it."""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import Field

from torchsr.core.arena import Segment
from torchsr.core.settings import Discount, PerAgent, Scale, Settings, Share, Switch, Weight
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep, values_of

STATES = ("latent", "inferred", "observed")
BURN_IN = 5  # the beliefs at a walk's start that are not learned from

States: TypeAlias = Annotated[str | Sweep[str], PerAgent(Literal["latent", "inferred", "observed"])]
Width: TypeAlias = Annotated[float | Sweep[float], PerAgent(Annotated[float, Field(strict=True, ge=1e-3, le=10)])]


def _size(default: int, least: int, most: int) -> Any:
    return Field(default=default, strict=True, ge=least, le=most)


class DDCSettings(Settings):
    grid: int = _size(10, 2, 32)
    """The features' centres along the arena's longer edge."""
    width: Width = 0.08
    """The standard deviation of an encoding function ψ."""
    sensory_width: Width = 0.12
    """That of a feature of the observation, which is not cut at walls."""
    cuts: list[Segment] | None = Field(default=None, max_length=256)
    """The walls at which ψ is cut, each as [x, y, x, y]; `[]` for none. Default: the world's."""
    recognition: Literal["linear", "mlp"] = "linear"
    """The form of f_W. An MLP always learns by gradient steps."""
    hidden_units: int = _size(128, 1, 4096)
    """Of the MLP."""
    learning: Literal["batch", "online"] = "batch"
    """Whether W and T are solved for once a cycle (eqs. 12 and 13), or follow the gradient at every step (eq. 14)."""
    cycles: int = _size(20, 0, 10_000)
    """Wake-sleep cycles on random walks, before the first step."""
    sleep_chains: int = _size(400, 1, 2**24)
    """Dreams in a cycle."""
    sleep_steps: int = _size(30, 2, 10_000)
    """The length of a dream."""
    wake_chains: int = _size(300, 1, 2**24)
    """Walks in a cycle."""
    wake_steps: int = _size(100, BURN_IN + 2, 10_000)
    """The length of a walk."""
    refits: int = _size(5, 1, 100)
    """How often a batch sleep refits W, each time on the last fit's beliefs."""
    dream_grid: int = _size(40, 2, 100)
    """The points along the longer edge on which dreams move, and values are given."""
    dream_cut: Discount = 0.2
    """The share of the likeliest next point's weight that is taken off all of them in a dream."""
    first_noise: Share = 0.2
    """The observation noise that the agent assumes at first."""
    learn_noise: Switch = True
    """False keeps it at that."""
    recognition_ridge: Scale = 0.01
    """For W. Every ridge is a share of the inputs' mean sum of squares."""
    dynamics_ridge: Scale = 0.01
    """For T, towards the identity."""
    retention: Share = 0.7
    """The weight that the old sums keep after a cycle, or after a round of policy iteration."""
    recognition_rate: Weight = 1.0
    """Scales the gradient steps of W."""
    dynamics_rate: Weight = 5.0
    """The rate of eq. 14, on the mean over `wake_chains` samples."""

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        by_recognition, by_learning = f"model.recognition = '{self.recognition}'", f"model.learning = '{self.learning}'"
        unused = {"dynamics_rate" if self.learning == "batch" else "dynamics_ridge": by_learning}
        if self.recognition == "mlp":
            unused |= dict.fromkeys(("refits", "recognition_ridge"), by_recognition)
        else:
            of_learning = ("recognition_rate",) if self.learning == "batch" else ("refits", "recognition_ridge")
            unused |= {"hidden_units": by_recognition} | dict.fromkeys(of_learning, by_learning)
        return super().without_effect(spaces) | unused

    def any_efference_copy(self) -> bool:
        """Return whether any agent's belief will follow its own actions."""
        return False


class ControlSettings(DDCSettings):
    states: States = "inferred"
    """What the agent acts on: the `latent` position, its `inferred` belief, or the `observed` point."""
    gamma: Discount = 0.99
    """The discount."""
    epsilon: Share = 0.2
    """The chance of a random heading. It is 0 in a test phase."""
    action_features: int = _size(10, 2, 32)
    """Neurons on the ring of headings."""
    concentration: Weight = 2.0
    """κ of their von Mises tuning."""
    headings: int = _size(30, 2, 3600)
    """The candidates that the look-ahead compares."""
    survey_chains: int = _size(300, 1, 2**24)
    """Random walks of `wake_steps`, before the first step, that give the reward weights, P and the first policy."""
    round_steps: int = _size(10_000, 1, 2**31 - 1)
    """The steps between improvements of the policy."""
    action_ridge: Scale = 0.1
    """For P."""
    policy_ridge: Scale = 0.001
    """For the dynamics under the policy, towards the identity, and for the reward weights."""
    reward_rate: Share = 0.001
    """The rate at which the reward weights follow later rewards. A higher one also follows the belief's mistakes."""
    keep_learning: Switch = False
    """Go on with wake-sleep on the agent's own steps, a cycle every `wake_chains` × `wake_steps`."""
    efference_copy: Switch = True
    """An inferred belief moves with the agent's own heading. The paper's does not."""
    plan_asleep: Switch = True
    """An agent that infers its position improves its policy on its dreams. The paper's does so on its own steps."""

    def _lacks_motion(self) -> str | None:
        """Return why no agent has a model of a random walk, from which to work out what a heading does."""
        if "inferred" not in values_of(self.states):
            return "model.states is not 'inferred'"
        if all(values_of(self.keep_learning)):
            return "model.keep_learning = true"
        return None if self.cycles else "model.cycles = 0"

    def any_efference_copy(self) -> bool:
        return any(values_of(self.efference_copy)) and not self._lacks_motion()

    def any_plan_asleep(self) -> bool:
        return any(values_of(self.plan_asleep)) and not self._lacks_motion()

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        unused = super().without_effect(spaces)
        if reason := self._lacks_motion():
            return unused | dict.fromkeys(("efference_copy", "plan_asleep"), reason)
        all_dream = set(values_of(self.states)) == {"inferred"} and not any(values_of(self.keep_learning))
        if all_dream and all(values_of(self.plan_asleep)):
            unused["action_ridge"] = "model.plan_asleep = true"
        return unused

    def beyond_kernel(self) -> str | None:
        if self.recognition == "mlp":
            return "model.recognition = 'mlp'"
        return "model.keep_learning = true" if any(values_of(self.keep_learning)) else None
