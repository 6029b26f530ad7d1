"""What the paper says, checked. Agent k has the same seed everywhere, so differences are paired."""

from collections.abc import Iterator, Mapping

import numpy as np

from torchsr.analysis.statistics import Interval, interval
from torchsr.trainers.papers.dhtm import measures
from torchsr.trainers.papers.dhtm.design import AUTHORS, CONDITIONS, DEPTHS, MEMORIES, Size
from torchsr.trainers.papers.dhtm.recording import Record
from torchsr.trainers.papers.report import Claim, exceeds

Records = Mapping[str, Record]

ADEQUATE = 0.5  # the rank correlation of a value map with the true one
ON_PAR = 0.1  # of the rival's pseudo-surprise
RIVALS = MEMORIES[1:]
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
    yield Claim(
        "maze/lstm-flattest",
        "3",
        "LSTM's surprise changes least from the first tenth of the episodes to the last quarter.",
        "much flatter",
        ", ".join(f"{name} {interval(change[name])}" for name in MEMORIES),
        min(MEMORIES, key=lambda name: change[name].mean()) == "lstm",
    )
    for name in MEMORIES:
        for mode in measures.MODES:
            found = interval(measures.agreement(measures.value_maps(records[f"maze-{name}"], mode), truth))
            expected = name == "dhtm"
            statement = (
                f"{name.upper()}'s value map by {mode} is {'' if expected else 'not '}adequate: "
                f"its rank correlation with the true map is {'above' if expected else 'at most'} {ADEQUATE}."
            )
            paper = "adequate" if expected else "not adequate"
            yield Claim(
                f"maze/values-{name}-{mode}", "3, 8", statement, paper, str(found), (found.mean > ADEQUATE) == expected
            )
    wide, narrow = (measures.reach(measures.value_maps(records["maze-dhtm"], mode)) for mode in measures.MODES)
    statement = "DHTM's values reach over more of the maze by prediction than by five steps of planning."
    yield exceeds("maze/planning-abrupt", "3", statement, "planning is more abrupt", wide, narrow)


def of_open_table(records: Records) -> Iterator[Claim]:
    for ahead, score in enumerate(measures.PSEUDO, 1):
        found = {name: measures.score(records[f"open-{name}"], score) for name in MEMORIES}
        for rival in ("lstm", "rwkv"):
            statement = (
                f"{ahead} step(s) ahead, {rival.upper()}'s pseudo-surprise is higher than DHTM's, over the whole run."
            )
            yield exceeds(f"open/{rival}-{ahead}", "4", statement, "higher", found[rival], found["dhtm"])
        own, rival = found["dhtm"].mean(), found["cscg"].mean()
        statement = f"{ahead} step(s) ahead, DHTM's pseudo-surprise is within {ON_PAR:.0%} of CSCG's."
        measured = f"{own:.2f} against {rival:.2f}"
        yield Claim(f"open/cscg-{ahead}", "4", statement, "on par", measured, bool(abs(own - rival) <= ON_PAR * rival))


def after_block(records: Records, size: Size, condition: str) -> list[np.ndarray]:
    """Return each agent's mean return in the first half of the blocked episodes, for one step and for five."""
    span = slice(size.open, size.open + size.blocked // 2)
    return [records[f"blocked-{condition}-{depth}"]["returns"][:, span].mean(1) for depth in DEPTHS]


def advantage(records: Records, size: Size, condition: str) -> Interval:
    one, five = after_block(records, size, condition)
    return interval(five - one, SEARCH_LEVEL)


def of_changes(records: Records, size: Size) -> Iterator[Claim]:
    one, five = after_block(records, size, AUTHORS)
    statement = f"In the {size.blocked // 2} episodes after the block, five-step TD returns more than one-step TD."
    yield exceeds("blocked/five-steps", "5A", statement, "adapts faster", five, one)
    span = slice(size.corridors, size.corridors + size.corridors // 3)
    planned, predicted = (records[f"corridors-{mode}"]["returns"][:, span].mean(1) for mode in measures.MODES[::-1])
    statement = f"In the {size.corridors // 3} episodes after the food moves, planning returns more than prediction."
    yield exceeds("corridors/planning", "5B", statement, "adapts much faster", planned, predicted)


def all_claims(records: Records, size: Size, truth: np.ndarray) -> list[Claim]:
    return [*of_maze(records, truth), *of_open_table(records), *of_changes(records, size)]
