"""``torchsr reproduce vandemaele2024``."""

import numpy as np

from torchsr.envs.w_maze.layout import RULES
from torchsr.trainers.console import progress_bar
from torchsr.trainers.papers.study import Study
from torchsr.trainers.papers.vandemaele2024 import capacity, navigation, patterns, precision
from torchsr.trainers.papers.vandemaele2024.claims import Results, all_claims
from torchsr.trainers.papers.vandemaele2024.drawings import draw_all
from torchsr.trainers.papers.vandemaele2024.rules import rule_nodes
from torchsr.trainers.papers.vandemaele2024.trials import CONDITIONS, PRESET, Size, run_trials
from torchsr.trainers.store.folder import claim

FULL, QUICK = Size(agents=32, trials=20), Size(agents=4, trials=4)
SWEPT = Size(agents=8, trials=5)


def reproduce(study: Study) -> None:
    size, results = QUICK if study.options.quick else FULL, {}
    study.train_showcase(PRESET, "active-inference", size.agents, {"model.maps": size.agents})
    with claim(study.folder):
        for name, condition in CONDITIONS.items():
            with progress_bar(f"{name:<22}") as report:
                results[name] = run_trials(study.options, size, condition, report)
        study.claims += all_claims(results)
        draw_all(study, results)
        with progress_bar(f"{'sweeps':<22}") as report:
            capacity.run(study, min(size, SWEPT), report)
        with progress_bar(f"{'precisions':<22}") as report:
            precision.run(study, min(size, SWEPT), report)
        with progress_bar(f"{'hidden Markov model':<22}") as report:
            navigation.run(study, results["one-rule"].maps[0], report)
        _save_tables(study, results)
        study.finish("Van de Maele et al. (2024): bridging cognitive maps")


def _save_tables(study: Study, results: Results) -> None:
    study.save_table(
        "maps",
        (
            "agent",
            "tries",
            "exact",
            "space_states",
            "task_states",
            "rule_states",
            "three_rule_task_states",
            *(f"{rule}_states" for rule in RULES),
        ),
        (
            (
                k,
                one.space.tries,
                int(one.space.exact),
                len(one.space.graph.states),
                len(one.task_graph.states),
                len(rule_nodes(one, RULES[0])),
                len(three.task_graph.states),
                *(len(rule_nodes(three, rule)) for rule in RULES),
            )
            for k, (one, three) in enumerate(zip(results["one-rule"].maps, results["three-rules"].maps, strict=True))
        ),
    )
    rows = []
    for name, trials in results.items():
        visits = trials.arm >= 0
        kinds = [trials.inbound, ~trials.inbound]
        counts = np.stack([(event & kind).sum(2) for kind in kinds for event in (visits, trials.paid)], 2)
        rows += [(name, k, trial, *counts[trial, k]) for k in range(counts.shape[1]) for trial in range(len(counts))]
    study.save_table(
        "trials",
        ("condition", "agent", "trial", "inbound_visits", "inbound_paid", "outbound_visits", "outbound_paid"),
        rows,
    )
    study.save_table(
        "table1",
        ("condition", "windows", "agent", *patterns.PATTERNS),
        (
            (name, windows, k, *shares.round(2))
            for name in patterns.PAPER
            for windows in ("across trials", "within trials")
            for k, shares in enumerate(patterns.shares(results[name], windows == "across trials"))
        ),
    )
    trials = results["switching-three-rules"]
    study.save_table(
        "figure4d",
        ("agent", "step", "rule", "arm", "paid", *(f"belief_{rule}" for rule in RULES)),
        (
            (
                k,
                step,
                RULES[trials.rule[0, k, step]],
                arm[step],
                int(trials.paid[0, k, step]),
                *(f"{mass:.4g}" for mass in trials.beliefs[0, k, step]),
            )
            for k, arm in enumerate(trials.arm[0])
            for step in range(len(arm))
        ),
    )
