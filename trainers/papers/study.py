"""What every reproduction shares: its options, its folder and its claims."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchsr.core.backend import find_device
from torchsr.core.errors import UserError, suggest
from torchsr.core.threads import cores, torch_threads
from torchsr.trainers import figures
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.console import notify, print_table
from torchsr.trainers.papers.report import Claim, tally, write_report
from torchsr.trainers.store import expected
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.run import Run, load
from torchsr.trainers.store.tables import write_csv
from torchsr.trainers.train.command import train


@dataclass(frozen=True)
class Options:
    quick: bool = False
    grid_runs: int | None = None
    machine: Mapping[str, Any] = field(default_factory=dict)
    """The seed, device, backend and threads; None for a default."""
    resume: bool = False

    def config(self, preset: str, model: str, agents: int, overrides: Mapping[str, Any]) -> Config:
        return resolve(gather([preset, {"model": model, "agents": agents, **self.machine}], overrides))


@dataclass
class Study:
    """A reproduction in progress."""

    paper: str
    folder: Path
    options: Options
    results: dict[str, Any] = field(default_factory=dict)
    claims: list[Claim] = field(default_factory=list)
    pictures: list[tuple[Path, str]] = field(default_factory=list)

    def train_showcase(self, preset: str, model: str, agents: int, overrides: Mapping[str, Any] | None = None) -> Run:
        """Make the folder a run folder, by training one of the paper's simulations into it."""
        options = {**self.options.machine, "resume": self.options.resume}
        run = train(preset, model=model, agents=agents, set=overrides, out=self.folder, **options)
        self.results = run.results
        files.remove(self.folder, files.RESULTS)  # until the claims are in
        return run

    def save_figure(self, name: str, figure: Figure, caption: str) -> None:
        self.pictures.append((figures.save(figure, self.folder, name), caption))

    def save_table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        write_csv(self.folder, f"{name}.csv", header, rows)

    def finish(self, title: str) -> None:
        counts = tally(self.claims)
        self.results["metrics"] |= counts
        self.results |= {
            "paper": self.paper,
            "quick": self.options.quick,
            "claims": [claim._asdict() for claim in self.claims],
        }
        summary = f"{counts['paper_claims_held']} of the paper's {counts['paper_claims']} claims hold"
        if counts["our_claims"]:
            summary += f", and {counts['our_claims_held']} of our {counts['our_claims']} further checks"
        summary += ", in this quick run, which is below the paper's size" * self.options.quick
        write_report(
            self.folder / "report.html", title, f"{summary}. Seed {self.results['seed']}.", self.claims, self.pictures
        )
        files.write_results(self.folder, self.results)
        rows = [(claim.id, claim.source, claim.paper, claim.full_result(), claim.verdict()) for claim in self.claims]
        print_table(title, ("claim", "source", "paper", "measured", "holds"), rows)
        print(f"{summary}. The report is {self.folder / 'report.html'}")


def reproduce(paper: str, out: Path | None, options: Options) -> None:
    """Reproduce one paper into ``out``, or all of them into a folder each inside it."""
    if paper != "all" and paper not in registry.PAPERS:
        raise UserError(f"unknown paper '{paper}'. {suggest(paper, [*registry.PAPERS, 'all'])}")
    if options.resume and out is None:
        raise UserError("--resume needs --out, the folder of the reproduction to go on with.")
    if options.grid_runs and paper not in ("all", "russek2017"):
        notify("--grid-runs has no effect: only russek2017 has grids of settings.")
    out = out or files.new_name(paper)
    folders = {name: out / name for name in registry.PAPERS} if paper == "all" else {paper: out}
    if paper == "all":
        files.refuse_if_used(out)
    for name, folder in list(folders.items()):
        if options.resume and _finished(folder, name, options):
            print(f"{name} is finished. The report is {folder / 'report.html'}")
            del folders[name]
        elif name not in registry.RESUMABLE:
            advice = f", since {name} cannot be resumed part of the way" if options.resume else ""
            files.refuse_if_used(folder, advice, expected.PAPER)
        elif not options.resume:
            files.refuse_if_used(folder, ", or add --resume to go on with it", expected.PAPER)
    if folders and find_device(options.machine.get("device") or "cpu").type != "cpu":
        notify("The simulations run on the card. Measuring the trained agents and drawing stay on the host.")
    with torch_threads(options.machine.get("threads") or cores()):
        for name, folder in folders.items():
            registry.find("paper", name, registry.PAPERS)(Study(name, folder, options))


def _finished(folder: Path, paper: str, options: Options) -> bool:
    results = load(folder).results if (folder / files.RESULTS).is_file() else {}
    wanted = {"paper": paper, "quick": options.quick, "seed": options.machine.get("seed") or 0}
    return all(results.get(key) == value for key, value in wanted.items())
