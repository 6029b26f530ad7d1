"""The ``report.html`` of a fit."""

from pathlib import Path
from typing import Any

from torchsr.trainers.config.resolve import brief, flatten
from torchsr.trainers.figures.report import Page
from torchsr.trainers.readers.account import Account

TABLES = {
    "graph": {},
    "contexts": {"summary.csv": "The contexts"},
    "choices": {
        "models.csv": "The models, over all subjects",
        "group_differences.csv": "Differences between groups, with 95% intervals",
        "confusion.csv": "How often each model wins on each one's simulated subjects",
    },
}
CAPTIONS = {
    "graph": "The learned graph. A state's colour and shape show its observation.",
    "em": "The bits per step of each restart, as it learned.",
    "contexts": "The rows, coloured by context.",
    "models": "How well each model predicts each subject's choices. Further right is better.",
    "learning": "The subjects, with their 95% interval, beside the fitted models.",
    "stay": "How often a choice is repeated, by the outcome of the trial before. Diamonds mark the subjects.",
    "paths": "Some trials of the first subject, and of the models that were fitted to it.",
    "recovery": "Simulated subjects, fitted again: which model wins, and the fitted parameters against the true ones.",
}


def write_report(folder: Path, config: dict[str, Any], results: dict[str, Any], account: Account) -> None:
    page = Page(f"fit {config['fit']}: {Path(config['data']).name}", account.text().replace("\n  ", " "))
    if warnings := results.get("warnings"):
        page.add_table("", ("Warnings",), [(warning,) for warning in warnings], range(len(warnings)))
    if overall := {name: value for name, value in results["metrics"].items() if "/" not in name}:
        page.add_metrics(overall)
    for name, caption in TABLES[config["fit"]].items():
        page.add_csv(folder / name, caption)
    page.add_figures(folder, CAPTIONS)
    if config["fit"] == "choices":
        page.add_csv(folder / "fits.csv", "Each subject's fits")
    page.add_table("Settings", ("key", "value"), [(key, brief(value)) for key, value in flatten(config)])
    page.write(folder / "report.html")
