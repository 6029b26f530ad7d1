"""The files that each kind of work is expected to write, and how each of them begins.

No file's safety rests on these tables: ``ledger`` guards every write, of any name. They let a command find a clash
before its work and not after it, and they identify the files of releases that kept no ledger.
"""

import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

Files = dict[str, bytes | None]
"""For each glob, a regular expression for the first bytes. None matches no file of an earlier release."""

HEAD_BYTES = 1 << 16
EVENTS, SESSIONS = "events.out.tfevents.*", "sweep-settings"
CHECKPOINTS, JOURNALS = "checkpoint/agents-*.safetensors", "journal/agents-*.bin"

_PNG = rb"\x89PNG.{,64}Matplotlib.{,64}pHYs\0\0\x10\xeb"  # at 110 dots an inch
_GIF = rb"GIF89a.{,800}NETSCAPE2\.0"
_TENSORS = rb'.{8}\{"__metadata__"'
_TAGS = rb".*(episodes/per_1000_steps|maps/value|results/|em/|wake_sleep/|film/agents|_hparams_)"

RESULTS: Files = {"results.json": rb'\{\s+"format": \d'}
MARKS: Files = {"config.toml": rb"format = \d", **RESULTS, CHECKPOINTS: b"", JOURNALS: b"", ".unfinished": rb"\Z"}
"""Any of these shows that a folder has been used."""
SHARED: Files = {
    EVENTS: _TAGS,
    "events.out.tfevents.??????????.??????": b"",
    "figures/*.png": _PNG,
    "figures/*.svg": rb"<\?xml[^>]*>\s*<!DOCTYPE svg.{,900}Matplotlib",
    "figures/*.pdf": rb"%PDF-1\.4\s+%\xac\xdc \xab\xba",
}
"""Users may add files of their own among these, since the names are not known beforehand."""
REPORT: Files = {"report.html": rb'<!doctype html>\s+<html lang="en">\s+<meta charset="utf-8">\s+<title>'}
_BY_TRIAL: Files = {
    "by_episode.csv": b"model,phase,episode,metric,",
    "by_phase.csv": b"model,phase,name,metric,",
    "figures/by_episode.png": _PNG,
}

RUN: Files = {
    **SHARED,
    **REPORT,
    **_BY_TRIAL,
    "figures/learning.png": _PNG,
    "figures/values.png": _PNG,
    "figures/sr_fields.png": _PNG,
    "figures/film.gif": _GIF,
}
EPISODES: Files = {"episodes.csv": b"agent,episode,phase,steps,return"}
SWEEP: Files = {"sweep.csv": b"setting,", "figures/sweep.png": _PNG, f"{SESSIONS}/setting-*/{EVENTS}": b""}
TRAJECTORIES: Files = {
    "trajectories.csv": b"subject,trial,(maze,row,col(,reward)?|state,action,reward)",
    "decisions.csv": b"subject,trial,state,action,reward",
    "mazes/m[0-9]*.txt": rb"[#.SG0-9\r\n]+\Z",
}
COMPARISON: Files = {
    **REPORT,
    **_BY_TRIAL,
    "comparison.csv": b"model,metric,mean,",
    "curves.csv": b"model,metric,step,",
    "figures/comparison.png": _PNG,
}
PAPER: Files = {**RUN, **EPISODES, "*.csv": None, "experiments/*.safetensors": _TENSORS}
GUIDE: Files = {**REPORT, "guide.csv": None, "figures/guide.png": None}

_FIT: Files = {**SHARED, **REPORT, "left_out.csv": b"row,line,reason"}
NOT_RESUMED: dict[str, Files] = {
    "graph": {
        **_FIT,
        "model.safetensors": _TENSORS,
        "graph.graphml": rb"<\?xml[^>]*>\s*<graphml",
        "states.csv": b"row,state",
        "misread.csv": b"row,observation,likeliest",
    },
    "contexts": {**_FIT, "contexts.csv": b"row,context,probability", "summary.csv": b"context,rows,"},
    "choices": {
        **_FIT,
        "choices.safetensors": _TENSORS,
        "fits.csv": b"subject,(group,)?model,",
        "models.csv": b"model,log_likelihood,",
        "regressors.csv": b"subject,model,row,",
        "simulated.csv": b"subject,model,trial,",
        "learning.csv": b"model,first_trial,",
        "stay.csv": b"model,last_trial,",
        "population.csv": b"model,parameter,group,",
        "group_models.csv": b"group,model,subjects,",
        "group_differences.csv": b"model,parameter,group,",
        "recovery.csv": b"model,parameter,subject,",
        "confusion.csv": b"generating,",
    },
    "analysis": {
        **SHARED,
        "arrays/[0-9][0-9][0-9]*-*.npz": b"PK",
        "units.csv": b"session,unit,",
        "similarity.csv": b"session,",
    },
}

_FILM: Files = {"watch.gif": _GIF}
_ALL = [MARKS, RUN, EPISODES, SWEEP, TRAJECTORIES, COMPARISON, PAPER, _FILM, *NOT_RESUMED.values()]


def matching(folder: Path, patterns: Iterable[str]) -> list[str]:
    """Return the names in a folder that match any of the globs, with those of broken links."""
    found = []
    for pattern in patterns:
        found += sorted(path.relative_to(folder).as_posix() for path in folder.glob(pattern))
        if (folder / pattern).is_symlink():
            found.append(pattern)
    return list(dict.fromkeys(found))


def checks_itself(name: str) -> bool:
    """Return whether a file is checked against checksums of its own before a run goes on with it."""
    return PurePosixPath(name).match(CHECKPOINTS) or PurePosixPath(name).match(JOURNALS)


def _begins_as(path: Path, beginning: bytes | None) -> bool:
    if beginning is None or not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(beginning, file.read(HEAD_BYTES), re.DOTALL) is not None


def _has_been_used(folder: Path) -> bool:
    return any(_begins_as(path, beginning) for pattern, beginning in MARKS.items() for path in folder.glob(pattern))


def is_of_earlier_release(folder: Path, name: str) -> bool:
    """Return whether a file in a folder without a ledger is one that torchsr wrote."""
    path = folder / name
    if path.suffix in (".svg", ".pdf") and not _begins_as(path.with_suffix(".png"), _PNG):
        return False  # ours always lie beside their PNG
    for files in _ALL:
        for pattern, beginning in files.items():
            if PurePosixPath("/", name).match(f"/{pattern}") and _begins_as(path, beginning):
                return _has_been_used(folder)
    return False


def of_earlier_release(folder: Path) -> list[str]:
    if not _has_been_used(folder):
        return []
    names = matching(folder, {pattern for files in _ALL for pattern in files})
    return [name for name in names if is_of_earlier_release(folder, name)]
