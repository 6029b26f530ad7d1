"""``torchsr reproduce vertes2019``."""

from typing import Any

import numpy as np

from torchsr.ddc.agent import DDCAgent
from torchsr.ddc.settings import STATES
from torchsr.trainers.console import progress_bar
from torchsr.trainers.papers.study import Study
from torchsr.trainers.papers.vertes2019 import experiments, measures
from torchsr.trainers.papers.vertes2019.claims import Findings, all_claims
from torchsr.trainers.papers.vertes2019.drawings import draw_all
from torchsr.trainers.papers.vertes2019.experiments import NOISE, PRESET
from torchsr.trainers.store.folder import claim

PER_AGENT = ("raw_error", "error", "particle_error", "noise", "radius", "condition")


def reproduce(study: Study) -> None:
    options, size = study.options, experiments.QUICK if study.options.quick else experiments.FULL
    run = study.train_showcase(PRESET, "ddc", len(STATES) * size.agents, size.overrides())
    agent, records = run.agent.cpu(), dict[Any, list[measures.Record]]()
    assert isinstance(agent, DDCAgent)
    with claim(study.folder):
        with progress_bar("measuring") as report:
            experiments.grouped("", agent, NOISE, run.episodes()["return"].reshape(len(agent.code), -1), records)
            report(0.02, "four routes")
            routes = experiments.compare_routes(agent, size)
            report(0.1, "linear world")
            linear = experiments.linear_world(agent, size)
            report(0.2, "noise, controls")
            experiments.run_others(options, size, records, lambda share: report(0.2 + 0.8 * share, "noise, controls"))
        reward = measures.reward_at(measures.PLACES[0], agent.memory.basis.lattice).flatten().numpy()
        found = Findings(size, experiments.stacked(records), routes, linear, agent.memory.basis.lattice, reward)
        study.claims += all_claims(found)
        draw_all(study, found)
        _save_tables(study, found)
        study.finish("Vértes and Sahani (2019): distributional successor features")


def _save_tables(study: Study, found: Findings) -> None:
    agents, rows = range(found.size.agents), []
    for key, own in found.results.items():
        tests = own["returns"][:, -found.size.tests :].mean(1) if "returns" in own else None
        columns = [*own["leak"].T, tests, *(own.get(name) for name in PER_AGENT)]
        rows += [(*key, k, *("" if column is None else f"{column[k]:.6g}" for column in columns)) for k in agents]
    names = [name.replace("noise", "learned_noise") for name in PER_AGENT]
    study.save_table("agents", ("variant", "noise", "states", "agent", "leak_1", "leak_2", "return", *names), rows)
    study.save_table("linear_world", ("agent", *found.linear), zip(agents, *found.linear.values(), strict=True))
    study.save_table(
        "routes",
        ("agent", "route", "feature_error", "value_error"),
        ((k, route, *found.routes[k, number]) for k in agents for number, route in enumerate(measures.ROUTES)),
    )
    paths = found.of("inferred")["paths"]
    study.save_table(
        "figure1_paths",
        ("agent", "step", *(f"{kind}_{axis}" for kind in ("true", "observed", "inferred") for axis in "xy")),
        ((k, step, *paths[k, :, step].ravel()) for k in agents for step in range(paths.shape[2])),
    )
    rows = []
    for states in STATES:
        parts = [found.of(states)[name] for name in ("walk_arrows", "walk_values", "policy_arrows", "policy_values")]
        for k in agents:
            table = np.vstack([found.lattice.numpy(), *(part[k] for part in parts)]).T
            rows += [(states, k, *(f"{value:.4g}" for value in row)) for row in table]
    walk, policy = ("walk_dx", "walk_dy", "walk_value_1", "walk_value_2"), ("policy_dx", "policy_dy", "policy_value")
    study.save_table("maps", ("states", "agent", "x", "y", *walk, *policy), rows)
    study.save_table(
        "figure3_returns",
        ("states", "agent", "episode", "return"),
        ((states, *at, value) for states in STATES for at, value in np.ndenumerate(found.test_returns(states))),
    )
