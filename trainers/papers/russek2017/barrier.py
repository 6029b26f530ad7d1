"""Why SR-Dyna with 10 replays finds the detour under some settings, where the paper says that it never does."""

from collections.abc import Callable

from torchsr.core.schedule import DONE
from torchsr.tabular.sr_dyna import SRDyna
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.report import Claim, wavers
from torchsr.trainers.papers.russek2017.branches import run_grid
from torchsr.trainers.papers.russek2017.design import LEARNERS, SCRIPTED_DETOUR, TASKS, Size, config_of
from torchsr.trainers.papers.russek2017.probe import Probe, joined, probe_of
from torchsr.trainers.papers.russek2017.robustness import Outcome, robustness_claim
from torchsr.trainers.papers.study import Study
from torchsr.trainers.train.plan import make_plan
from torchsr.trainers.train.stepping import blocks, make_runner, workers

NAME = "sr-dyna-10"
BARRIER = 3  # the phase
LESIONS = {"nothing": (), "replay": ("replay",), "weights": ("weights",), "both": ("replay", "weights")}


def lesioned(config: Config, parts: tuple[str, ...]) -> Probe:
    """Run the detour with some parts of learning switched off during the 40 steps at the barrier.

    Agents reach the barrier at different times, so all are made to wait before it, and again after it.
    """
    plan, chunks = make_plan(config), []
    with workers(plan) as pool:
        for first, size in plan.chunks():
            env, agent = config.build(first, size)
            assert isinstance(agent, SRDyna)
            runner, modes = make_runner(env, agent, plan, pool), env.schedule.modes
            rates = {"replay": agent.memory.samples, "weights": agent.features.weight_rate}
            usual = [(tensor, tensor.clone()) for tensor in (modes, *rates.values())]
            for until, off in ((BARRIER, ()), (BARRIER + 1, parts), (-1, ())):
                for tensor, value in usual:
                    tensor.copy_(value)
                modes[until] = DONE
                for part in off:
                    rates[part].zero_()
                list(blocks(runner, env, None))
            chunks.append(probe_of(TASKS["detour"], env, agent))
    return joined(chunks)


def run(study: Study, size: Size, report: Callable[[float], None]) -> None:
    learner, found = LEARNERS[NAME], dict[str, Outcome]()
    grid = size.grid(learner.model)
    highest = {key: max(values) for key, values in grid.items()}
    config = config_of(study.options, learner, TASKS["detour"], size.runs, highest)
    for name, parts in LESIONS.items():
        found[name] = Outcome.of(lesioned(config, parts))
        report(len(found) / len(LESIONS) / 2)
    intact, neither = found["nothing"], found["both"]
    holds = intact.median and not neither.median
    statement = (
        f"At the grid's highest settings, {learner.title} passes the detour task, but not if it neither replays nor "
        "learns its weights at the barrier."
    )
    measured = "switched off: " + ", ".join(f"{name} {own.runs.mean():.0%}" for name, own in found.items())
    doubt = wavers(holds, intact.resamples & ~neither.resamples)
    study.claims.append(
        Claim("barrier/lesions", "S1 Table", statement, "not tested", measured, holds, source="ours", borderline=doubt)
    )
    rows = [(name, tuple(highest.values()), own) for name, own in found.items()]

    scripted = run_grid(study.options, {NAME: learner}, SCRIPTED_DETOUR, grid, size.table_runs)
    outcomes = {setting: Outcome.of(probe) for _, setting, probe in scripted}
    claim = robustness_claim(NAME, "detour", list(outcomes.values())).ours()
    statement = f"Run and judged as in the authors' script: {claim.statement}"
    study.claims.append(claim._replace(id="barrier/authors-script", statement=statement))
    rows += [("authors' script", setting, own) for setting, own in outcomes.items()]
    study.save_table(
        "barrier",
        ("condition", *grid, "share_passing", "median_passes"),
        ((name, *setting, own.runs.mean(), int(own.median)) for name, setting, own in rows),
    )
    report(1)
