"""The paper's claims, and those that go beyond it. The paper gives no numbers, so the bounds are ours."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsr.analysis.statistics import interval
from torchsr.ddc.settings import STATES
from torchsr.trainers.papers.report import Claim, exceeds, near
from torchsr.trainers.papers.vertes2019.experiments import NOISE, OTHER_NOISES, Results, Size
from torchsr.trainers.papers.vertes2019.measures import PLACES, ROUTES, Record, strips

BEYOND, SILENT = "beyond the paper", "not tested"
NOISES = sorted([NOISE, *OTHER_NOISES])


class Findings(NamedTuple):
    size: Size
    results: Results
    routes: np.ndarray
    """[agent, route, features or values]"""
    linear: Record
    lattice: Tensor
    reward: np.ndarray

    def of(self, states: str, noise: float = NOISE, variant: str = "") -> Record:
        return self.results[variant, noise, states]

    def test_returns(self, states: str, noise: float = NOISE) -> np.ndarray:
        """Return [agent, episode]."""
        return self.of(states, noise)["returns"][:, -self.size.tests :]


def _bounded(name: str, figure: str, statement: str, paper: str, values: np.ndarray, sign: str, bound: float) -> Claim:
    """Claim that the population's mean keeps a bound."""
    keeps, mean = np.less_equal if sign == "≤" else np.greater_equal, interval(values)
    measured = f"{mean.mean:.3g} ± {mean.margin:.1g} ({sign} {bound:g})"
    holds, share = bool(keeps(mean.mean, bound)), float(keeps(values, bound).mean())
    return Claim(name, figure, statement, paper, measured, holds, share, borderline=near(mean, bound))


def _tracking(found: Findings) -> Iterator[Claim]:
    own, (left, right) = found.of("inferred"), (strip.numpy() for strip in strips(found.lattice))
    across = own["walk_arrows"][:, 0]
    away = np.minimum(-across[:, left].mean(1), across[:, right].mean(1))
    mean = interval(away)
    yield Claim(
        "dynamics-wall", "1b", "On both sides, the learned mean step beside the wall points away from it.",
        "the arrows show the wall", f"{mean.mean:.4f} ± {mean.margin:.4f} on the weaker side",
        mean.mean > mean.margin, float((away > 0).mean()), borderline=near(mean, mean.margin),
    )  # fmt: skip
    yield _bounded(
        "tracking", "1c", "The share by which the inferred path is nearer the truth than the observed one.",
        "it follows the true path", 1 - own["error"] / own["raw_error"], "≥", 0.35,
    )  # fmt: skip
    yield _bounded(
        "tracking-particle-filter", BEYOND, "The tracking error, over that of a particle filter with the true model.",
        SILENT, own["error"] / own["particle_error"], "≤", 1.1,
    )  # fmt: skip
    yield _bounded(
        "tracking-kalman", BEYOND, "In a linear-Gaussian world, the tracking error over the Kalman filter's.",
        SILENT, found.linear["error"] / found.linear["kalman_error"], "≤", 1.1,
    )  # fmt: skip
    for variant in ("online", "MLP"):
        own = found.of("inferred", variant=variant)
        yield _bounded(
            f"tracking-{variant.lower()}", BEYOND, f"The share by which the {variant} form is nearer the truth.",
            SILENT, 1 - own["error"] / own["raw_error"], "≥", 0.35,
        )  # fmt: skip


def _values(found: Findings) -> Iterator[Claim]:
    for route, errors, bound in zip(ROUTES, found.routes[..., 1].T, (0.001, 0.1, 0.25), strict=True):
        yield _bounded(
            f"route-{route.lower().replace(' ', '-')}", "section 5.2",
            f"The relative difference of values by {route} from the closed form's.", "the same", errors, "≤", bound,
        )  # fmt: skip
    for number, place in enumerate(PLACES):
        for states, sign, bound in zip(STATES, "≤≤≥", (0.05, 0.25, 0.8), strict=True):
            yield _bounded(
                f"leak-{states}-{number + 1}", "2", f"Value leaking through the wall: {states}, reward at {place}.",
                "the wall is missed" if states == "observed" else "the wall shows", found.of(states)["leak"][:, number],
                sign, bound,
            )  # fmt: skip
    leak = found.of("inferred")["leak"][:, 0]
    for name, variant, statement in (
        ("wall-learned", "no wall, cut features", "Cut features leak more without a real wall: part of it is learned."),
        (
            "wall-built-in",
            "wall, uncut features",
            "Uncut features leak more than cut ones: part of the wall is built in.",
        ),
    ):
        yield exceeds(name, BEYOND, statement, SILENT, found.of("inferred", variant=variant)["leak"][:, 0], leak)


def _control(found: Findings) -> Iterator[Claim]:
    latent, inferred, observed = (found.test_returns(states).mean(1) for states in STATES)
    for states, returns in (("latent", latent), ("inferred", inferred)):
        statement = f"The {states} agent collects more than the observed one."
        yield exceeds(f"return-{states}", "3", statement, "it finds the reward", returns, observed)
    yield _bounded(
        "return-gap", "3", "The share of the gap from the observed to the latent agent that inference closes.",
        "both succeed", (inferred - observed.mean()) / (latent.mean() - observed.mean()), "≥", 0.7,
    )  # fmt: skip
    yield _bounded(
        "return-observed", "3", "The observed agent's return, as a share of the latent one's.", "far from optimal",
        observed / latent.mean(), "≤", 0.5,
    )  # fmt: skip
    for noise in OTHER_NOISES:
        pair = (found.test_returns(states, noise).mean(1) for states in STATES[1:])
        yield exceeds(f"noise-{noise}", BEYOND, f"At noise {noise}, inference still raises the return.", SILENT, *pair)


def _stability(found: Findings) -> Iterator[Claim]:
    for name, where, usual in (
        ("stability", "the paper's set-up", True),
        ("stability-beyond", "the other runs", False),
    ):
        records = [own for key, own in found.results.items() if (key[:2] == ("", NOISE)) == usual]
        radius, condition = (np.concatenate([own[measure] for own in records]) for measure in ("radius", "condition"))
        yield Claim(
            name, BEYOND, f"In {where}, every γT that is fitted has a spectral radius below 1, before any rescaling.",
            SILENT, f"{(radius >= 1).sum()} of {len(radius)} reach 1; at most {radius.max():.4f}; "
            f"condition numbers to {condition.max():.0e}", bool(radius.max() < 1 and condition.max() < 1e6),
            borderline=bool(abs(radius.max() - 1) < np.ptp(np.sort(radius)[-3:])),
        )  # fmt: skip


def all_claims(found: Findings) -> list[Claim]:
    claims = [*_tracking(found), *_values(found), *_control(found), *_stability(found)]
    return [claim.ours() if claim.figure == BEYOND else claim for claim in claims]
