"""What the paper says, checked. Agent k has the same seed everywhere, so differences are paired."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from torchsr.analysis.statistics import Interval, interval
from torchsr.trainers.papers.dhtm import measures
from torchsr.trainers.papers.dhtm.design import (
    AUTHORS,
    CONDITIONS,
    CORRIDORS,
    DEPTHS,
    MEMORIES,
    NETWORKS,
    SEPTEMBER,
    Size,
)
from torchsr.trainers.papers.dhtm.recording import Record
from torchsr.trainers.papers.report import Claim, exceeds, near

Records = Mapping[str, Record]

ADEQUATE = 0.5  # the rank correlation of a value map with the true one
ON_PAR = 0.1  # of the rival's pseudo-surprise
MUCH = 0.5  # of another's change, for "much flatter"
RIVALS = MEMORIES[1:]
MAPPED = {name: name.upper() for name in MEMORIES[:2]}
MAPPED |= {f"weakened-{name}": f"{name.upper()} with the authors' head" for name in NETWORKS}
MAPPED |= {name: f"{name.upper()} with our head" for name in NETWORKS}
SEARCH_LEVEL = 1 - 0.05 / len(CONDITIONS)  # Bonferroni's correction, for looking under several conditions


def of_maze(records: Records, truth: np.ndarray) -> Iterator[Claim]:
    late, early = (
        {name: measures.score(records[f"maze-{name}"], measures.SURPRISE, *span) for name in MEMORIES}
        for span in ((0.75, 1), (0, 0.1))
    )
    for rival in RIVALS:
        statement = f"In the maze's last quarter, DHTM's surprise is higher than {rival.upper()}'s."
        yield exceeds(f"maze/surprise-{rival}", "3", statement, "higher", late["dhtm"], late[rival])
    change = {name: np.abs(early[name] - late[name]) for name in MEMORIES}
    flattest = min(set(MEMORIES) - {"lstm"}, key=lambda name: change[name].mean())
    lead = interval(MUCH * change[flattest] - change["lstm"])
    yield Claim(
        "maze/lstm-flattest",
        "3",
        "From the first tenth of the episodes to the last quarter, LSTM's surprise changes half as much as any other.",
        "much flatter",
        ", ".join(f"{name} {interval(change[name])}" for name in MEMORIES),
        lead.mean > 0,
        borderline=near(lead, 0),
    )
    for name, mode in itertools.product(MAPPED, measures.MODES):
        if name.startswith("weakened") and mode == "planning":  # which makes no use of the head
            continue
        found = interval(measures.agreement(measures.value_maps(records[f"maze-{name}"], mode), truth))
        expected = name == "dhtm"
        statement = (
            f"The value map of {MAPPED[name]} by {mode} is {'' if expected else 'not '}adequate: "
            f"its rank correlation with the true map is {'above' if expected else 'at most'} {ADEQUATE}."
        )
        paper, holds = "adequate" if expected else "not adequate", (found.mean > ADEQUATE) == expected
        doubt = near(found, ADEQUATE)
        yield Claim(f"maze/values-{name}-{mode}", "3, 8", statement, paper, str(found), holds, borderline=doubt)
    wide, narrow = (measures.reach(measures.value_maps(records["maze-dhtm"], mode)) for mode in measures.MODES)
    statement = "DHTM's values reach over more of the maze by prediction than by five steps of planning."
    yield exceeds("maze/planning-abrupt", "3", statement, "planning is more abrupt", wide, narrow)


def of_open_table(records: Records) -> Iterator[Claim]:
    """As the authors measure it: under a random policy, and on the generated steps alone."""
    for ahead, score in enumerate(measures.PSEUDO, 1):
        found = {name: measures.score(records[f"generated-{name}"], score) for name in MEMORIES}
        for rival in NETWORKS:
            statement = (
                f"{ahead} step(s) ahead, {rival.upper()}'s pseudo-surprise is higher than DHTM's, over the whole run."
            )
            yield exceeds(f"open/{rival}-{ahead}", "4", statement, "higher", found[rival], found["dhtm"])
        gap, allowed = interval(found["dhtm"] - found["cscg"]), ON_PAR * found["cscg"].mean()
        yield Claim(
            f"open/cscg-{ahead}",
            "4",
            f"{ahead} step(s) ahead, DHTM's pseudo-surprise is within {ON_PAR:.0%} of CSCG's, on either side.",
            "on par",
            f"{found['dhtm'].mean():.2f} against {found['cscg'].mean():.2f} (±{gap.margin:.2f})",
            bool(abs(gap.mean) <= allowed),
            borderline=near(gap, -allowed, allowed),
        )


def after_block(records: Records, size: Size, condition: str) -> list[np.ndarray]:
    """Return each agent's mean return in the first half of the blocked episodes, for one step and for five."""
    span = slice(size.open, size.open + size.blocked // 2)
    return [records[f"blocked-{condition}-{depth}"]["returns"][:, span].mean(1) for depth in DEPTHS]


def advantage(records: Records, size: Size, condition: str) -> Interval:
    one, five = after_block(records, size, condition)
    return interval(five - one, SEARCH_LEVEL)


def of_changes(records: Records, size: Size) -> Iterator[Claim]:
    for name, condition in (("blocked/five-steps", AUTHORS), ("blocked/five-steps-september", SEPTEMBER)):
        one, five = after_block(records, size, condition)
        statement = (
            f"With {CONDITIONS[condition][0]}, five-step TD returns more than one-step TD in the "
            f"{size.blocked // 2} episodes after the block."
        )
        yield exceeds(name, "5A", statement, "adapts faster", five, one)
    span = slice(size.corridors, size.corridors + size.corridors // 3)
    for name, (title, changes) in CORRIDORS.items():
        predicted, planned = (records[f"{name}-{mode}"]["returns"][:, span].mean(1) for mode in measures.MODES)
        statement = (
            f"With {title}, planning returns more than prediction in the {size.corridors // 3} episodes after the "
            "food moves."
        )
        claim = exceeds(f"{name}/planning", "5B", statement, "adapts much faster", planned, predicted)
        yield claim.ours() if changes else claim


def all_claims(records: Records, size: Size, truth: np.ndarray) -> list[Claim]:
    return [*of_maze(records, truth), *of_open_table(records), *of_changes(records, size)]
