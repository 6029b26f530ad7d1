"""What the paper says, checked. Figures are means over agents, with half their 95% interval."""

from collections.abc import Iterator, Mapping

import numpy as np

from torchsr.analysis.statistics import interval, margins
from torchsr.envs.w_maze.layout import ARMS, JUNCTION, RULES, layout
from torchsr.trainers.papers.report import Claim, exceeds, near
from torchsr.trainers.papers.vandemaele2024 import patterns
from torchsr.trainers.papers.vandemaele2024.rules import rule_nodes
from torchsr.trainers.papers.vandemaele2024.trials import CONDITIONS, Trials

Results = Mapping[str, Trials]

CHANCE = 1 / 3  # the way back from a wrong arm is a second outbound failure
NEAR = 0.1  # either side of a level, such as chance
AUTHORS_LIGHT = 0.60  # outbound success when disrupted, as their own notebook prints it
TABLE_TOLERANCE = 10.0  # percentage points
PRESENT = 5.0  # percent of windows


def _level(
    results: Results, name: str, kind: str, figure: str, paper: str, above: float = 0, below: float = 1
) -> Claim:
    found = interval(results[name].success(kind))
    bound = f"from {above:.0%} to {below:.0%}" if below < 1 else f"above {above:.0%}"
    statement = f"{CONDITIONS[name].title.capitalize()}: {kind} success is {bound}."
    holds, doubt = above < found.mean <= below, near(found, above, *[below] * (below < 1))
    return Claim(f"{name}/{kind}", figure, statement, paper, str(found), holds, borderline=doubt)


def _around(results: Results, name: str, figure: str, paper: str, level: float) -> Claim:
    return _level(results, name, "outbound", figure, paper, level - NEAR, level + NEAR)


def _share(name: str, figure: str, statement: str, paper: str, passes: list[bool], detail: str = "") -> Claim:
    found, measured = interval(np.array(passes, float)), f"{sum(passes)} of {len(passes)} agents{detail}"
    return Claim(name, figure, statement, paper, measured, found.mean > 0.5, borderline=near(found, 0.5))


def _side_bias(trials: Trials) -> Claim:
    """An agent that leaves the centre for the left with chance p needs 2/p − 1 outbound visits to be paid there."""
    left, right = ((trials.arm == ARMS.index(side)).sum((0, 2)) for side in "LR")
    product = left * right / np.maximum(left + right, 1) ** 2
    expected, found = product / (1 - product), trials.success("outbound")
    gap = interval(found - expected)
    statement = "Disrupted with one rule, each agent's bias for one side predicts its outbound success, to within 0.05."
    measured = f"{found.mean():.2f} against {expected.mean():.2f} (±{gap.margin:.2f})"
    doubt = near(gap, -0.05, 0.05)
    name, holds = "one-rule-disrupted/side-bias", abs(gap.mean) <= 0.05
    return Claim(name, "3a", statement, "not tested", measured, holds, source="ours", borderline=doubt)


def of_maps(results: Results) -> Iterator[Claim]:
    one, three = results["one-rule"].maps, results["three-rules"].maps
    tries = [maps.space.tries for maps in one]
    exact = [maps.space.exact and len(maps.space.graph.states) == len(layout().poses) for maps in one]
    yield _share(
        "maps/space",
        "2, 6a",
        "The spatial map has a state for each pose.",
        "the W",
        exact,
        f", in {np.mean(tries):.2f} tries (at most {max(tries)})",
    )
    yield _share(
        "maps/task",
        "2, 6b",
        "Following the rule takes four task states.",
        "4 states",
        [len(rule_nodes(maps, RULES[0])) == 4 for maps in one],
    )
    counts = np.array([[len(rule_nodes(maps, rule)) for rule in RULES] for maps in three])
    yield _share(
        "maps/three-rules",
        "4a",
        "Each of three rules takes four task states.",
        "4 states each",
        (counts == 4).all(1).tolist(),
        f"; {(counts == 4).mean():.0%} of rules",
    )


def of_alternation(results: Results) -> Iterator[Claim]:
    yield _level(results, "one-rule", "inbound", "3a", "near 100%", above=0.95)
    yield _level(results, "one-rule", "outbound", "3a", "above 80%", above=0.8)
    yield exceeds(
        "one-rule/random",
        "3a",
        "The agent beats one that picks arms at random.",
        "better",
        results["one-rule"].success(),
        results["random"].success(),
    )
    yield _level(results, "one-rule-disrupted", "inbound", "3a", "intact", above=0.85)
    yield _around(results, "one-rule-disrupted", "3a", "chance", CHANCE)
    yield _side_bias(results["one-rule-disrupted"])
    yield _level(results, "light", "outbound", "3c", "high", above=0.8)
    yield _level(results, "light-disrupted", "inbound", "3c", "intact", above=0.85)
    yield _around(results, "light-disrupted", "3c", "chance", CHANCE)
    as_coded = _around(results, "light-disrupted", "3c", f"{AUTHORS_LIGHT:.2f} in the authors' code", AUTHORS_LIGHT)
    yield as_coded._replace(id="light-disrupted/authors-code").ours()


def of_rules(results: Results) -> Iterator[Claim]:
    def compared(name: str, figure: str, statement: str, first: str, second: str, kind: str = "any") -> Claim:
        return exceeds(name, figure, statement, "better", results[first].success(kind), results[second].success(kind))

    for kind in ("inbound", "outbound"):
        yield _level(results, "three-rules", kind, "4b", "high", above=0.8)
        yield compared(
            f"three-rules-disrupted/{kind}",
            "4b",
            f"With three rules, the intact agent has more {kind} success than the disrupted.",
            "three-rules",
            "three-rules-disrupted",
            kind,
        )
    yield compared(
        "three-rules/random", "4c", "Under a fixed rule, three learned rules beat random.", "three-rules", "random"
    )
    yield compared(
        "switching/three-rules",
        "4c",
        "When rules switch, three learned rules beat one.",
        "switching-three-rules",
        "switching-one-rule",
    )
    yield compared(
        "switching/one-rule",
        "4c",
        "When rules switch, one learned rule beats random.",
        "switching-one-rule",
        "switching-random",
    )
    trials = results["switching-three-rules"]
    late = np.arange(trials.rule.shape[2]) % 300 >= 150
    right = (trials.beliefs.argmax(3) == trials.rule)[:, :, late].mean((0, 2))
    statement = "In the second half of a rule's turn, that rule is the one believed in most on over 90% of steps."
    found = interval(right)
    holds, doubt = found.mean > 0.9, near(found, 0.9)
    yield Claim("switching/belief", "4d", statement, "follows the rule", str(found), holds, borderline=doubt)


def of_patterns(results: Results) -> Iterator[Claim]:
    found = {name: patterns.shares(results[name]).mean(0) for name in patterns.PAPER}
    for name, paper in patterns.PAPER.items():
        distances, doubts = abs(found[name] - paper), margins(patterns.shares(results[name]))
        statement = (
            f"{CONDITIONS[name].title.capitalize()}: each share is within {TABLE_TOLERANCE:g} points of the paper's."
        )
        said, measured = (" ".join(f"{share:.0f}" for share in row) for row in (paper, found[name]))
        yield Claim(
            f"patterns/{name}",
            "Table 1",
            statement,
            said,
            measured,
            bool(distances.max() <= TABLE_TOLERANCE),
            borderline=bool((distances - doubts).max() <= TABLE_TOLERANCE < (distances + doubts).max()),
        )
    least, rare = found["three-rules-disrupted"][:4].min(), found["one-rule-disrupted"][[1, 3]].max()
    yield Claim(
        "patterns/all-four",
        "Table 1",
        f"Disrupted with three rules, all four patterns exceed {PRESENT:g}%.",
        "least 14%",
        f"least {least:.0f}%",
        bool(least > PRESENT),
    )
    yield Claim(
        "patterns/no-other-rule",
        "Table 1",
        f"Disrupted with one rule, rotation and circling stay under {PRESENT:g}%.",
        "most 2%",
        f"most {rare:.0f}%",
        bool(rare < PRESENT),
    )


def _returns_to_junction(trials: Trials) -> np.ndarray:
    """Return each agent's share of trials in which it is at the junction after a visit to the centre's well."""
    at_junction = (np.array(layout().poses)[trials.pose, :2] == JUNCTION).all(3)
    return np.asarray((at_junction & ((trials.arm == ARMS.index("C")).cumsum(2) > 0)).any(2).mean(0))


def of_lesions(results: Results) -> Iterator[Claim]:
    arm = results["cut"].arm
    centre = (arm == ARMS.index("C")).sum((0, 2)) / np.maximum((arm >= 0).sum((0, 2)), 1)
    statement = "Without bottom-up messages, over 90% of an agent's visits go to the centre."
    yield _share(
        "cut/perseveration", "5", statement, "perseverates", (centre > 0.9).tolist(), f"; {interval(centre)} of visits"
    )
    checks = _returns_to_junction(results["cut"])
    statement = "Without bottom-up messages, in most trials an agent goes back from the centre's well to the junction."
    yield _share(
        "cut/junction", "5", statement, "it checks there", (checks > 0.5).tolist(), f"; {interval(checks)} of trials"
    )
    for name, paper, maps in (("cut", "it is the cause", ""), ("cut-inexact", "not tested", " on inexact maps")):
        statement = f"Without bottom-up messages, the information term sends an agent back to the junction{maps}."
        checks, ablated = (_returns_to_junction(results[own]) for own in (name, f"{name}-ablated"))
        found = exceeds(f"{name}/junction-information", "5", statement, paper, checks, ablated)
        yield found.ours() if maps else found
    for name, kind, what in (
        ("information-pose", "pose-resets", "the pose is"),
        ("information", "resets", "both levels are"),
    ):
        statement = f"When {what} often reset, the information term raises the reward per visit."
        yield exceeds(
            name, "Supplement", statement, "better", results[kind].success(), results[f"{kind}-ablated"].success()
        )


def all_claims(results: Results) -> list[Claim]:
    return [claim for part in (of_maps, of_alternation, of_rules, of_patterns, of_lesions) for claim in part(results)]
