"""What labs call the columns that the commands look for."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from torchsr.trainers.readers.cells import flag

_NUMBER = r"s?[ _.-]?(id|n|nr|no|num|number|idx|index|count|name|code|label)?"
_STAGE = r"(level|stage|step)[ _.-]?{0}[ _.-]?(choice|action|resp(onse)?)|(choice|action|resp(onse)?|c|a)[ _.-]?{0}"
_AXIS = r"{0}[ _.-]?(pos|position|cm|mm|px|center|centre|middle|coord)|\(?{0}\)? ?[(\[].*|(.*[ _.-]|pos|position){0}"
USUAL_NAMES = {
    "subject": r"(sub|subj|sbj|subject|participant|part|ppt|ppn|pp|p|vp|animal|rat|mouse|monkey|bird|fish|fly|agent|"
    rf"worker|user|person|player|individual|identity|track|tracklet){_NUMBER}|(participant|subject|prolific).*id|"
    r"[psu]?id|vpn|who|name|initials",
    "group": rf"(group|grp|cohort|genotype|strain|diagnosis|treatment|site|lab|study|experiment|sex|batch){_NUMBER}|"
    r".*[ _.-](group|study)",
    "session": rf"(session|sess|ses|day|date|run|block|visit|phase|round|game|wave|week|timepoint){_NUMBER}|"
    r".*[ _.-](session|day|date|block|phase)",
    "trial": rf"(trial|trail|tr|episode|lap){_NUMBER}|n[ _.-]?trial|trial[ _.-]?in.*|.*\.this(trial)?n",
    "episode": rf"(trial|episode|lap|bout|song|sequence|walk){_NUMBER}",
    "step": rf"step{_NUMBER}",
    "state": rf"(state|stim|stimulus|stimuli|cue|picture|image|pair|context|trial[ _.-]?type){_NUMBER}",
    "state2": r"(level|stage|step)[ _.-]?2[ _.-]?state|(second|next)[ _.-]?state|(state|s)[ _.-]?2|state|planet",
    "maze": rf"(maze|layout){_NUMBER}",
    "action": r"choice|chosen|response|resp|arm|key|actions|act|deck|picked",
    "reward": r"outcome|feedback|payoff|points|rewarded|rewards|win|won|gain",
    "choice1": _STAGE.format(1),
    "choice2": _STAGE.format(2),
    "col": r"column",
    "x": _AXIS.format("x"),
    "y": _AXIS.format("y"),
}
MISSPELT = 0.85  # difflib's ratio


def stands_for(key: str, name: str) -> bool:
    """Return whether a column's name is a usual one for a key, or a misspelling of it."""
    if name == key or re.fullmatch(USUAL_NAMES.get(key, key), name):
        return True
    same_digits = re.findall(r"\d", key) == re.findall(r"\d", name)  # choice is no misspelling of choice1
    return same_digits and bool(get_close_matches(key, [name], cutoff=MISSPELT))


def guesses(keys: Iterable[str], columns: Sequence[str]) -> dict[str, str]:
    found = {key: [name for name in columns if name and stands_for(key, name)] for key in keys}
    return {key: names[0] for key, names in found.items() if names}


def column_flags(names: Mapping[str, str]) -> str:
    return " ".join(flag("--column", f"{key}={name}") for key, name in names.items())
