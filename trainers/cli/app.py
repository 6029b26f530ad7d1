"""The ``torchsr`` command. Each command imports what it needs when it runs, so that ``--help`` is instant."""

import gc
import json
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from torchsr.core.errors import UserError
from torchsr.trainers.cli.fit import fit
from torchsr.trainers.cli.options import Backend, ConfigFile, Device, Figures, Out, Seed, Set, Threads, Trust, World
from torchsr.trainers.config import registry
from torchsr.trainers.train.interrupts import Interrupted

app = typer.Typer(
    help="Train populations of cognitive-map agents.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# Each is printed after a run that has its metrics.
REMARKS = (
    "{success_inbound:.0%} of inbound and {success_outbound:.0%} of outbound visits paid.",
    "Surprise was {surprise_memory:.2f} nats, against {surprise_frequencies:.2f} by frequency.",
    "Beliefs were {tracking_error:.3f} from the truth, and observations {tracking_raw_error:.3f}.",
    "{context_correct:.1%} of episodes ended in the right context's map, of {context_final_maps:.2f} an agent.",
)


def tensorboard_command(folder: Path) -> str:
    """Return the command that opens a folder in the TensorBoard that was installed beside this Python."""
    program = Path(sys.executable).with_name("tensorboard")
    if program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    return shlex.join([str(program) if program.exists() else "tensorboard", "--logdir", str(folder)])


@contextmanager
def _stopping() -> Iterator[None]:
    try:
        yield
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.number) from None


@contextmanager
def _importing() -> Iterator[None]:
    """Spare the collector the half million objects of torch and the rest, which live until the process ends."""
    if "torch" in sys.modules:  # the process is not ours alone
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@app.callback()
def _one_process(context: typer.Context) -> None:
    if context.invoked_subcommand not in ("train", "list") and "WORLD_SIZE" in os.environ:
        from torchsr.trainers.train.ranks import refuse_ranks

        refuse_ranks(str(context.invoked_subcommand))


@app.command("list")
def list_all(as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """List the models, memories, worlds, papers and presets."""
    names = {
        "models": [*registry.MODELS],
        "envs": [*registry.ENVS],
        "papers": [*registry.PAPERS],
        "configs": registry.presets(),
    }
    lines = (
        f"{kind + ':':<10}{', '.join(some)}" for kind, some in (names | {"memories": [*registry.MEMORIES]}).items()
    )
    print(json.dumps(names) if as_json else "\n".join(lines))


@app.command()
def train(
    config: ConfigFile = None,
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help="See `torchsr list`; or module:Class.  [default: sr-td]")
    ] = None,
    env: World = None,
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="The population's size.  [default: mostly 1024]")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Per agent, in total.  [default: the protocol's or the model's]")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    overrides: Set = None,
    out: Out = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")] = False,
    figures: Figures = None,
    trust: Trust = False,
) -> None:
    """Train a population and write a run folder."""
    with _importing():
        from torchsr.trainers.train import command as training
        from torchsr.trainers.train import ranks
        from torchsr.trainers.train import results as results_of

    with _stopping():
        run = training.train(
            config, model=model, env=env, agents=agents, steps=steps, seed=seed, device=device, backend=backend,
            threads=threads, set=overrides, out=out, resume=resume, figures=figures, trust=trust,
        )  # fmt: skip
    results, metrics = run.results, run.results["metrics"]
    if ranks.launched().rank:
        return
    print(
        f"{results['agents']:,} agents, {results['steps']:,} steps each, on the {results['backend']} backend: "
        f"{results['agent_steps_per_second']:,.0f} agent-steps per second."
    )
    if "final_steps" in metrics:
        print(
            f"In the run's last tenth, an episode took {metrics['final_steps']:.1f} steps "
            f"and returned {metrics['final_return']:.3g}."
        )
    else:
        print("No episode ended in the run's last tenth.")
    for remark in REMARKS:
        with suppress(KeyError):
            print(remark.format(**metrics))
    results_of.print_phases(run)
    if (run.path / "sweep.csv").exists():
        print(f"Each setting's results are in {run.path / 'sweep.csv'}")
    if metrics.get("observations_unnumbered"):
        print(f"{metrics['observations_unnumbered']:.1%} of observations found no number of their own.")
    print(f"The run is in {run.path}. Open its report.html, or TensorBoard:\n{tensorboard_command(run.path)}")


@app.command()
def compare(
    models: Annotated[str, typer.Option(metavar="A,B,C", help="See `torchsr list`; or module:Class.")],
    config: ConfigFile = None,
    env: World = None,
    agents: Annotated[int | None, typer.Option(metavar="N", help="Of each model.  [default: their smallest]")] = None,
    steps: Annotated[int | None, typer.Option(metavar="N", help="Per agent.  [default: their smallest]")] = None,
    seed: Seed = None,
    score: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="To rank by, such as reward_per_1000_steps, return or test_return."),
    ] = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    overrides: Set = None,
    out: Out = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the comparison in --out.")] = False,
    figures: Figures = None,
    trust: Trust = False,
) -> None:
    """Race models in one world, with paired seeds and equal steps."""
    with _importing():
        from torchsr.trainers.compare import command

    with _stopping():
        found = command.compare(
            models, config, env=env, agents=agents, steps=steps, seed=seed, score=score, device=device,
            backend=backend, threads=threads, set=overrides, out=out, resume=resume, figures=figures, trust=trust,
        )  # fmt: skip
    print(f"The report is {found.path / 'report.html'}. To look at the runs:\n{tensorboard_command(found.path)}")


@app.command()
def reproduce(
    paper: Annotated[str, typer.Argument(metavar="PAPER|all", help="See `torchsr list`.")],
    quick: Annotated[bool, typer.Option("--quick", help="Fewer runs and coarser grids.")] = False,
    grid_runs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Runs per setting of a grid.  [default: 500; 20 in a search]")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    out: Out = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the reproduction in --out.")] = False,
    figures: Figures = None,
) -> None:
    """Rerun a paper's simulations and check its claims."""
    from torchsr.trainers.figures.formats import checked_format, saving_as
    from torchsr.trainers.papers import study

    machine = {"seed": seed, "device": device, "backend": backend, "threads": threads}
    with _stopping(), saving_as(checked_format(figures)):
        study.reproduce(paper, out, study.Options(quick, grid_runs, machine, resume))


app.add_typer(fit, name="fit")


@app.command()
def analyse(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, or that of a fit choices.")],
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="The first so many.  [default: 4; all subjects]")
    ] = None,
    steps: Annotated[int, typer.Option(metavar="N", help="Recorded of each agent.")] = 5000,
    own_policy: Annotated[
        bool, typer.Option("--own-policy", help="Let agents choose, and not walk at random.")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="[default: RUN/analysis]")] = None,
    figures: Figures = None,
    trust: Trust = False,
) -> None:
    """Read place and grid cells out of a run or a fit."""
    from torchsr.trainers.analyse import command

    found = command.analyse(
        run, agents=agents, steps=steps, own_policy=own_policy, out=out, figures=figures, trust=trust
    )
    print(f"The pictures and arrays of {len(found)} session(s) are in {out or run / 'analysis'}")


@app.command()
def watch(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, or that of a comparison.")],
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="The first so many.  [default: 4; 1 of each model]")
    ] = None,
    steps: Annotated[int, typer.Option(metavar="N", help="The length of the film.")] = 100,
    show: Annotated[
        str | None, typer.Option(metavar="values|belief", help="Beside each agent.  [default: by model and world]")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.gif", help="[default: RUN/watch.gif]")] = None,
    trust: Trust = False,
) -> None:
    """Make a film of a run's agents."""
    from torchsr.trainers.watch import command

    print(f"The film is {command.watch(run, agents=agents, steps=steps, show=show, out=out, trust=trust)}")


@app.command()
def bench(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="One of contest, scaling, models, population, memory, defaults, em, rooms, ddc, contexts, switching, "
            "dhtm, recurrent, race, gym, guide, scale, choices, two-step, cued, wide, planning, first-result, "
            "maxima, simple-tasks, tuning, host, release.",
        ),
    ] = None,
    device: Device = None,
    backend: Backend = None,
    threads: Annotated[int | None, typer.Option(metavar="N", min=1, help="CPU threads.  [default: 1]")] = None,
    out: Out = None,
    add: Annotated[str, typer.Option(metavar="module:Class", help="For `guide`: your own model, to join it.")] = "",
    models: Annotated[str, typer.Option(metavar="A,B,C", help="For `guide`: these, and not all the models.")] = "",
) -> None:
    """Measure speed, memory and quality beside baselines."""
    registry.find("command", registry.BENCH, {})(
        name, out, device or "cpu", backend or "auto", threads or 1, models, add
    )


@app.command()
def doctor(
    device: Annotated[
        str | None, typer.Option(metavar="D", help="cpu, cuda or cuda:N.  [default: cuda if there is one]")
    ] = None,
) -> None:
    """Show the devices, each model's backend, and checks of them."""
    from torchsr.trainers.cli import doctor as report

    raise typer.Exit(not report.doctor(device))


@app.command()
def demo(out: Out = None) -> None:
    """Show which tabular models find a detour."""
    from torchsr.trainers.papers.russek2017.demo import run_demo

    print(f"To look at the runs:\n{tensorboard_command(run_demo(out))}")


def main() -> None:
    try:
        app(prog_name="torchsr")
    except UserError as error:
        print(f"torchsr: error: {error}", file=sys.stderr)
        sys.exit(2)
