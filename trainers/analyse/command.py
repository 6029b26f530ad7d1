"""Neural read-outs of a saved run or fit."""

import re
from os import PathLike
from pathlib import Path

import numpy as np

from torchsr.analysis.fields import representational_similarity
from torchsr.core.errors import UserError
from torchsr.trainers.analyse import drawings, readouts, sessions
from torchsr.trainers.console import notify
from torchsr.trainers.figures import save
from torchsr.trainers.figures.formats import checked_format, saving_as
from torchsr.trainers.fit.choices.result import ChoiceFit
from torchsr.trainers.migrations.formats import FORMAT
from torchsr.trainers.readers import inputs
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.run import Run, load
from torchsr.trainers.store.tables import write_csv

AGENTS, STEPS, PICTURED = 4, 5000, 4


def _state_of(arrays: readouts.Arrays, unit: int) -> object:
    return arrays["unit_states"][unit] if "unit_states" in arrays else ""


@inputs.tracked()
def analyse(
    run: str | PathLike[str],
    *,
    agents: int | None = None,
    steps: int = STEPS,
    own_policy: bool = False,
    out: str | PathLike[str] | None = None,
    figures: str | None = None,
    trust: bool = False,
) -> dict[str, readouts.Arrays]:
    """Write the read-outs to ``out``, by default ``analysis`` in the run's folder; return each session's arrays.

    ``trust`` lets a run that you did not make import the code that it names.
    """
    source = load(run, trust=trust)
    form = checked_format(figures)
    folder = source.path / "analysis" if out is None else Path(out).expanduser()
    files.refuse_if_finished(folder, "analysis")
    if not 1 <= steps <= 10**6 or (agents is not None and agents < 1):
        raise UserError(f"--steps {steps} must be from 1 to a million, and --agents at least 1.")
    if not isinstance(source, Run | ChoiceFit):
        raise UserError(
            f"{source.path} holds a fit that knows no places. analyse takes a run, or a folder of fit choices."
        )
    if isinstance(source, ChoiceFit) and (own_policy or steps != STEPS):
        notify(f"--{'own-policy' if own_policy else 'steps'} has no effect on a fit: it follows the subjects' moves.")
    recorded = (
        sessions.of_run(source, agents or AGENTS, steps, own_policy)
        if isinstance(source, Run)
        else sessions.of_fit(source, agents)
    )
    found, plans = {}, {}
    for session in recorded:
        found[session.name], plans[session.name] = readouts.read_out(session), session.plan
    alike = [own["population_correlation"] for own in found.values() if "population_correlation" in own]
    similarity = np.array([[representational_similarity(one, other) for other in alike] for one in alike])

    with files.claim_afresh(folder, "analysis"), saving_as(form):
        for number, (name, arrays) in enumerate(found.items()):
            stem = f"{number:03d}-{re.sub(r'[^A-Za-z0-9+_-]+', '-', name)[:80]}"
            with files.replacing(folder, f"arrays/{stem}.npz") as path, path.open("wb") as file:
                np.savez_compressed(file, allow_pickle=False, **arrays)
            if number < PICTURED:
                save(drawings.draw_maps(name, arrays, plans[name]), folder, stem)
        save(drawings.draw_population(list(found.values()), similarity), folder, "population")
        rows = (
            (name, unit, *("" if np.isnan(value) else f"{value:.6g}" for value in values), _state_of(arrays, unit))
            for name, arrays in found.items()
            for unit, values in enumerate(zip(*(arrays[key] for key in readouts.PER_UNIT), strict=True))
        )
        write_csv(folder, "units.csv", ("session", "unit", *readouts.PER_UNIT, "state"), rows)
        write_csv(
            folder,
            "similarity.csv",
            ("session", *found),
            ((name, *row) for name, row in zip(found, similarity.round(6).tolist(), strict=False)),
        )
        active = {
            key: np.concatenate([own[key][own["field_size"] > 0] for own in found.values()])
            for key in readouts.PER_UNIT
        }
        metrics = {key: float(np.nanmean(values)) for key, values in active.items() if not np.isnan(values).all()}
        files.write_results(folder, {"format": FORMAT, "run": str(run), "sessions": list(found), "metrics": metrics})
    return found
