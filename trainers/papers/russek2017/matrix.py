"""Figures 4 to 6: every model on every task, at the paper's settings."""

from collections.abc import Callable

from torchsr.trainers import figures
from torchsr.trainers.figures.maps import draw_value_map
from torchsr.trainers.papers.report import Claim, wavers
from torchsr.trainers.papers.russek2017.design import LEARNERS, TASKS, Size, config_of
from torchsr.trainers.papers.russek2017.probe import Probe, run_task
from torchsr.trainers.papers.study import Study

WORDS = {True: "pass", False: "fail"}
FIGURES = {
    "figure4": ("lookahead", "sr-td"),
    "figure5": ("sr-mb",),
    "figure6": ("sr-dyna-10000", "dyna-q-10000", "sr-dyna-10", "dyna-q-10"),
}


def run(study: Study, size: Size, report: Callable[[float], None]) -> None:
    probes: dict[tuple[str, str], Probe] = {}
    for name, learner in LEARNERS.items():
        for (key, task), figure in zip(TASKS.items(), learner.figures, strict=True):
            probes[name, key] = probe = run_task(task, config_of(study.options, learner, task, size.runs, {}))
            said, found = key in learner.passes, probe.verdict()
            statement = f"{learner.title} {'passes' if said else 'fails'} the {task.title} task."
            claim = Claim(f"{name}/{key}", figure, statement, WORDS[said], WORDS[found], said == found, probe.share())
            study.claims.append(claim._replace(borderline=wavers(found, probe.resampled_verdicts().numpy())))
            report(len(probes) / len(LEARNERS) / len(TASKS))

    for label, names in FIGURES.items():
        drawing, axes = figures.new_figure(len(names), len(TASKS), 3.7, 3.3)
        for name, row in zip(names, axes, strict=True):
            for (key, task), panel in zip(TASKS.items(), row, strict=True):
                probe = probes[name, key]
                title = f"{LEARNERS[name].title}\n{task.title}: {WORDS[probe.verdict()]} ({probe.share():.0%})"
                draw_value_map(panel, probe.maze.floor_plan(), probe.median(), title)
        caption = (
            f"Figure {label[-1]}: the median value of {size.runs} runs and the policy it implies. "
            "In brackets, the share of single agents that pass."
        )
        study.save_figure(label, drawing, caption)

    rows = (
        (name, key, run, int(passes), *(f"{value:.6g}" for value in values))
        for (name, key), probe in probes.items()
        for run, (passes, values) in enumerate(
            zip(probe.passes(probe.values), probe.maze.to_grid(probe.values).tolist(), strict=True)
        )
    )
    states = next(iter(probes.values())).maze.numbered
    study.save_table(
        "figures4-6", ("model", "task", "run", "passes", *(f"value_{state}" for state in range(states))), rows
    )
