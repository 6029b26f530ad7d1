"""``make ptx-check``: run every kernel's real PTX beside the CPU's kernel, and count its instructions."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchsr.benchmarks.ptx.comparison import STEP, Outcome, compare
from torchsr.core.errors import UserError, suggest
from torchsr.trainers.cli import doctor
from torchsr.trainers.migrations.formats import FORMAT
from torchsr.trainers.store import folder as files
from torchsr.trainers.train.backends.cuda import build, toolchain


def metrics_of(model: str, outcomes: list[Outcome]) -> dict[str, float]:
    """The best team is that of the step. The batches' share of a step is given for the same team."""
    steps = {outcome.team: outcome.instructions for outcome in outcomes if outcome.kernel == STEP}
    best = min(steps, key=steps.__getitem__)
    metrics = {f"{model}/instructions": steps[best], f"{model}/team": best}
    for team, instructions in steps.items():
        metrics[f"{model}/team_{team}/instructions"] = instructions
        shares = [outcome.instructions for outcome in outcomes if outcome.kernel != STEP and outcome.team == team]
        if shares:
            metrics[f"{model}/team_{team}/batch_instructions"] = sum(shares)
        if shares and team == best:
            metrics[f"{model}/batch_instructions"] = sum(shares)
    metrics[f"{model}/difference_from_cpu"] = max(outcome.difference for outcome in outcomes)
    return metrics


def _line(outcome: Outcome) -> str:
    if outcome.problem:
        return f"FAILED: {outcome.problem}"
    agreement = f"within {outcome.difference:.0e} of the CPU" if outcome.difference else "the CPU's bits"
    return f"{outcome.instructions:>12,.0f} instructions a step, {agreement}"


def report(found: Iterable[tuple[build.Pairing, list[Outcome]]], out: Path) -> bool:
    """Print the outcomes and write ``results.json`` as they come. Return whether all was well."""
    results: dict[str, Any] = {"format": FORMAT, "versions": doctor.versions(), "finished": False}
    results |= {"metrics": {}, "passed": [], "failed": {}}
    with files.claim(out):
        for pairing, outcomes in found:
            for outcome in outcomes:
                label = f"{pairing.model} in {pairing.place}: {outcome.kernel}, team of {outcome.team}"
                print(f"{label:<66} {_line(outcome)}", flush=True)
                if outcome.problem:
                    results["failed"][label] = outcome.problem
                else:
                    results["passed"].append(label)
            if pairing.at_home and not any(outcome.problem for outcome in outcomes):
                results["metrics"] |= metrics_of(pairing.model, outcomes)
            files.write_results(out, results)
        files.write_results(out, results | {"finished": True})
    print(f"{len(results['passed'])} passed and {len(results['failed'])} failed. See {out / files.RESULTS}")
    return not results["failed"]


def check(models: list[str], out: Path) -> bool:
    if problem := toolchain.problem():
        raise UserError(f"{problem}.")
    pairings = list(build.pairings())
    known = list(dict.fromkeys(pairing.model for pairing in pairings))
    for model in models:
        if model not in known:
            raise UserError(f"there is no kernel of a model '{model}'. {suggest(model, known)}")
    files.refuse_if_used(out)
    pairings = [pairing for pairing in pairings if pairing.model in (models or known)]
    return report(zip(pairings, build.on_all_cores(compare, pairings), strict=True), out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="by default, all")
    parser.add_argument("--out", type=Path, help="the folder for results.json; by default, a new one under runs")
    arguments = parser.parse_args()
    try:
        sys.exit(not check(arguments.models, arguments.out or files.new_name("ptx-check")))
    except UserError as error:
        sys.exit(f"ptx-check: {error}")


if __name__ == "__main__":
    main()
