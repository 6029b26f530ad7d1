"""The ``torchsr`` command. Each command imports what it needs when it runs, so that ``--help`` is instant."""

import json
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from textwrap import shorten
from typing import Annotated

import typer

from torchsr.core.errors import UserError
from torchsr.trainers import registry
from torchsr.trainers.interrupts import Interrupted

app = typer.Typer(
    help="Train populations of cognitive-map agents.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ConfigFile = Annotated[str | None, typer.Argument(metavar="[CONFIG]", help="A TOML file or a preset's name.")]
World = Annotated[
    str | None, typer.Option(metavar="NAME|MAZE.txt|gym:ID", help="The world; or module:Class.  [default: four-rooms]")
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any config key, as in model.gamma=0.9. A list sweeps."),
]
Seed = Annotated[int | None, typer.Option(metavar="S", help="Names all random numbers.  [default: 0]")]
Device = Annotated[str | None, typer.Option(metavar="D", help="cpu, cuda or cuda:N.  [default: cpu]")]
Backend = Annotated[str | None, typer.Option(metavar="B", help="auto, torch, compiled or fused.  [default: auto]")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="CPU threads.  [default: one per core]")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder to write.  [default: a new one in runs/]")]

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


@app.callback()
def _one_process(context: typer.Context) -> None:
    if context.invoked_subcommand not in ("train", "list") and "WORLD_SIZE" in os.environ:
        from torchsr.trainers.ranks import refuse_ranks

        refuse_ranks(str(context.invoked_subcommand))


@app.command("list")
def list_all(as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """List the models, worlds, papers and presets."""
    names = {
        "models": [*registry.MODELS],
        "envs": [*registry.ENVS],
        "papers": [*registry.PAPERS],
        "configs": registry.presets(),
    }
    print(
        json.dumps(names) if as_json else "\n".join(f"{kind + ':':<9}{', '.join(some)}" for kind, some in names.items())
    )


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
) -> None:
    """Train a population and write a run folder."""
    from torchsr.trainers import ranks, training

    with _stopping():
        run = training.train(
            config, model=model, env=env, agents=agents, steps=steps, seed=seed, device=device, backend=backend,
            threads=threads, set=overrides, out=out, resume=resume,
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
    if (run.path / "sweep.csv").exists():
        print(f"Each setting's results are in {run.path / 'sweep.csv'}")
    if metrics.get("observations_unnumbered"):
        print(f"{metrics['observations_unnumbered']:.1%} of observations had to share a number. Raise env.states.")
    print(f"The run is in {run.path}. To look at it:\n{tensorboard_command(run.path)}")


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
        typer.Option(metavar="NAME", help="To rank by: reward_per_1000_steps, return or final_return."),
    ] = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    overrides: Set = None,
    out: Out = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the comparison in --out.")] = False,
) -> None:
    """Race models in one world, with paired seeds and equal steps."""
    from torchsr.trainers.compare import command

    with _stopping():
        found = command.compare(
            models, config, env=env, agents=agents, steps=steps, seed=seed, score=score, device=device,
            backend=backend, threads=threads, set=overrides, out=out, resume=resume,
        )  # fmt: skip
    print(f"The report is {found.path / 'report.html'}. To look at the runs:\n{tensorboard_command(found.path)}")


@app.command()
def reproduce(
    paper: Annotated[str, typer.Argument(metavar="PAPER|all", help="See `torchsr list`.")],
    quick: Annotated[bool, typer.Option("--quick", help="Fewer runs and coarser grids.")] = False,
    grid_runs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Runs per setting of a grid.  [default: 20]")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    out: Out = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the reproduction in --out.")] = False,
) -> None:
    """Rerun a paper's simulations and check its claims."""
    from torchsr.trainers.papers import study

    machine = {"seed": seed, "device": device, "backend": backend, "threads": threads}
    with _stopping():
        study.reproduce(paper, out, study.Options(quick, grid_runs, machine, resume))


fit = typer.Typer(help="Fit a model to your own data.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(fit, name="fit")


@fit.command()
def graph(
    data: Annotated[
        Path, typer.Argument(metavar="DATA.csv", help="Columns: observation, and optionally action, episode.")
    ],
    clones: Annotated[
        int | None, typer.Option(metavar="N", help="States per observation.  [default: up to 32]")
    ] = None,
    restarts: Annotated[int | None, typer.Option(metavar="N", help="Random starts.  [default: 4]")] = None,
    iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Exactly N iterations of plain EM.  [default: a search]")
    ] = None,
    pseudocount: Annotated[
        float | None, typer.Option(metavar="X", help="Added to every count.  [default: 0.002]")
    ] = None,
    fitted: Annotated[
        Path | None, typer.Option("--from", metavar="DIR", help="Do not fit: decode the data under this earlier fit.")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    out: Out = None,
) -> None:
    """Learn a clone graph from sequences."""
    from torchsr.trainers.fit.graph import apply_graph, fit_graph

    if fitted is None:
        found = fit_graph(
            data, clones=clones, restarts=restarts, iterations=iterations, pseudocount=pseudocount, seed=seed,
            device=device, backend=backend, threads=threads, out=out,
        )  # fmt: skip
        folder, metrics = found.path, found.results["metrics"]
    elif (clones, restarts, iterations, pseudocount) != (None,) * 4:
        raise UserError("--from fits nothing, so it takes no --clones, --restarts, --iterations or --pseudocount.")
    else:
        folder, metrics = apply_graph(data, fitted, out)
    held_out = metrics.get("held_out_bits_per_step")
    print(
        f"{metrics['states_used']} states, {metrics['bits_per_step']:.4f} bits per step"
        + ("." if held_out is None else f" ({held_out:.4f} on held-out rows).")
    )
    if metrics.get("unknown_observations") or metrics.get("unknown_actions"):
        print(
            f"The fit never met the observation of {metrics['unknown_observations']} rows, which have state -1, "
            f"or the action of {metrics['unknown_actions']}. Decoding begins afresh after each."
        )
    print(f"Each row's state is in {folder / 'states.csv'}")


@fit.command()
def contexts(
    data: Annotated[Path, typer.Argument(metavar="DATA.csv", help="A row per observation, a column per feature.")],
    circular: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=PERIOD]", help="A column of angles. The period is degrees, radians or a number."),
    ] = None,
    ignore: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A column to leave out.")] = None,
    alpha: Annotated[
        float | None, typer.Option(metavar="X", help="The weight of a new context.  [default: 0.1]")
    ] = None,
    spread: Annotated[
        float | None, typer.Option(metavar="X", help="A context's share of the variance.  [default: learned]")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    out: Out = None,
) -> None:
    """Find the hidden contexts behind a table's rows."""
    from torchsr.trainers.fit.contexts import fit_contexts

    found = fit_contexts(
        data, circular=circular or (), ignore=ignore or (), alpha=alpha, spread=spread, seed=seed, device=device,
        backend=backend, threads=threads, out=out,
    )  # fmt: skip
    metrics, columns = found.results["metrics"], shorten(", ".join(found.results["columns"]), 200)
    print(
        f"{metrics['contexts']} context(s) in {len(found.contexts):,} rows of {columns}. "
        f"A row's context has a mean probability of {metrics['mean_probability']:.3f}."
    )
    if metrics["contexts"] > 1:
        print("A context is a Gaussian, so a skewed or heavy-tailed cloud counts as several.")
    print(f"Each row's context is in {found.path / 'contexts.csv'}")


@app.command()
def bench(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="One of contest, scaling, models, population, memory, defaults, em, rooms, ddc, contexts, switching, "
            "dhtm, recurrent, race, gym, guide, scale.",
        ),
    ] = None,
    device: Device = None,
    backend: Backend = None,
    threads: Annotated[int | None, typer.Option(metavar="N", min=1, help="CPU threads.  [default: 1]")] = None,
    out: Out = None,
) -> None:
    """Measure speed, memory and quality beside baselines."""
    registry.find("command", registry.BENCH, {})(name, out, device or "cpu", backend or "auto", threads or 1)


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
