"""The ``torchsr fit`` commands."""

from pathlib import Path
from textwrap import shorten
from typing import Annotated, Any

import typer

from torchsr.core.errors import UserError
from torchsr.trainers.cli.options import Backend, Device, Figures, Out, Seed, Threads

fit = typer.Typer(help="Fit a model to your own data.", no_args_is_help=True, rich_markup_mode=None)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Column = Annotated[
    list[str] | None, _option("KEY=NAME", "A column's own name, as in subject=rat_id or reward=gain+loss.")
]
Missing = Annotated[
    list[str] | None,
    _option("LABEL", "A code for no response, beside NA and its like. COLUMN=LABEL is for one column."),
]
NotMissing = Annotated[list[str] | None, _option("LABEL", "A value, such as NA or 999, that is real and not missing.")]
Sheet = Annotated[str | None, _option("NAME|all", "A workbook's sheet, or a variable of a .mat or .npz file.")]
Case = Annotated[str | None, _option("ignore|keep", "Are Left and left one label?  [default: by the data]")]
Order = Annotated[
    str | None, _option("table|numbers", "Do the rows or their numbers give the order?  [default: by the data]")
]
Decimal = Annotated[str | None, _option("point|comma", "The decimal mark.  [default: what the numbers show]")]
BodyPart = Annotated[str | None, _option("NAME", "DeepLabCut: the body part to follow.")]
Individual = Annotated[str | None, _option("NAME", "DeepLabCut: the animal to follow, if there are several.")]
MinLikelihood = Annotated[float | None, _option("X", "DeepLabCut: the least likelihood of a frame.  [default: 0.6]")]


def _noise_found(noise: float) -> str:
    if not noise:
        return "The held-out rows show no sign of misread observations."
    return f"About {noise:.1%} of the observations are misread. They are listed in misread.csv."


@fit.command()
def graph(
    data: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA...",
            help="Files or a folder. Columns: observation, and optionally action, episode, session, subject. Or a "
            "sequence on each line.",
        ),
    ],
    clones: Annotated[
        int | None, typer.Option(metavar="N", help="States per observation.  [default: as needed]")
    ] = None,
    restarts: Annotated[int | None, typer.Option(metavar="N", help="Random starts.  [default: 4]")] = None,
    iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Exactly N iterations of plain EM.  [default: a search]")
    ] = None,
    pseudocount: Annotated[
        float | None, typer.Option(metavar="X", help="Added to every count.  [default: 0.002; less for many labels]")
    ] = None,
    noise: Annotated[
        float | None, _option("X", "The chance that an observation is misread, or 0.  [default: learned]")
    ] = None,
    fitted: Annotated[
        Path | None, typer.Option("--from", metavar="DIR", help="Do not fit: decode the data under this earlier fit.")
    ] = None,
    column: Column = None,
    sequences: Annotated[
        str | None, _option("characters|words|lines", "There is no header, and this is one observation.")
    ] = None,
    missing: Missing = None,
    not_missing: NotMissing = None,
    table: Sheet = None,
    case: Case = None,
    order: Order = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    out: Out = None,
    figures: Figures = None,
) -> None:
    """Learn a clone graph from sequences."""
    from torchsr.trainers.console import notify
    from torchsr.trainers.fit.graph.command import apply_graph, fit_graph

    reading = {"columns": column, "sequences": sequences, "missing": missing, "not_missing": not_missing}
    reading |= {"table": table, "case": case, "order": order}
    if fitted is None:
        found = fit_graph(
            data, clones=clones, restarts=restarts, iterations=iterations, pseudocount=pseudocount, noise=noise,
            seed=seed, device=device, backend=backend, threads=threads, out=out, figures=figures, progress=True,
            **reading,
        )  # fmt: skip
        folder, metrics = found.path, found.results["metrics"]
    elif (clones, restarts, iterations, pseudocount, noise) != (None,) * 5:
        raise UserError(
            "--from fits nothing, so it takes no --clones, --restarts, --iterations, --pseudocount or --noise."
        )
    else:
        for name, value in {
            "seed": seed,
            "device": device,
            "backend": backend,
            "threads": threads,
            "figures": figures,
        }.items():
            if value is not None:
                notify(f"--{name} has no effect with --from, which makes one pass over the data on the CPU.")
        folder, metrics = apply_graph(data, fitted, out, **reading)
    held_out = metrics.get("held_out_bits_per_step")
    print(
        f"{metrics['states_used']} states, {metrics['bits_per_step']:.4f} bits per step"
        + ("." if held_out is None else f" ({held_out:.4f} on held-out rows).")
    )
    if fitted is None and noise is None and not iterations:
        print(_noise_found(metrics["noise"]))
    if metrics.get("unknown_observations") or metrics.get("unknown_actions"):
        print(
            f"The fit never met the observation of {metrics['unknown_observations']} rows, which have state -1, "
            f"or the action of {metrics['unknown_actions']}. Decoding begins afresh after each."
        )
    print(f"Each row's state is in {folder / 'states.csv'}")


@fit.command()
def contexts(
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA...", help="Files or a folder. A row per observation, a column per feature."),
    ],
    circular: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=PERIOD]", help="A column of angles. The period is degrees, radians or a number."),
    ] = None,
    ignore: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A column to leave out.")] = None,
    keep: Annotated[list[str] | None, _option("NAME", "A feature that looks like a counter or a label.")] = None,
    alpha: Annotated[
        float | None, typer.Option(metavar="X", help="The weight of a new context.  [default: 0.1]")
    ] = None,
    spread: Annotated[
        float | None, typer.Option(metavar="X", help="A context's share of the variance.  [default: learned]")
    ] = None,
    components: Annotated[
        str | None, _option("N|all", "Fit so many principal components.  [default: all, unless the table is wide]")
    ] = None,
    transform: Annotated[
        str | None, _option("auto|none", "Transform skewed columns, if that explains them better.  [default: auto]")
    ] = None,
    header: Annotated[
        bool | None, typer.Option("--header/--no-header", help="Whether a first line of numbers names the columns.")
    ] = None,
    skip_invalid: Annotated[
        bool, typer.Option("--skip-invalid", help="Skip and count rows that lack a value.")
    ] = False,
    missing: Missing = None,
    not_missing: NotMissing = None,
    table: Sheet = None,
    decimal: Decimal = None,
    body_part: BodyPart = None,
    individual: Individual = None,
    min_likelihood: MinLikelihood = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    out: Out = None,
    figures: Figures = None,
) -> None:
    """Find the hidden contexts behind a table's rows."""
    from torchsr.trainers.fit.contexts.command import fit_contexts

    found = fit_contexts(
        data, circular=circular or (), ignore=ignore or (), alpha=alpha, spread=spread, seed=seed, device=device,
        backend=backend, threads=threads, out=out, header=header, skip_invalid=skip_invalid, missing=missing,
        decimal=decimal, body_part=body_part, individual=individual, min_likelihood=min_likelihood,
        components=components, transform=transform, figures=figures, keep=keep, not_missing=not_missing, table=table,
    )  # fmt: skip
    metrics, columns = found.results["metrics"], shorten(", ".join(found.results["columns"]), 200)
    print(
        f"{metrics['contexts']} context(s) in {found.results['steps']:,} rows of {columns}. "
        f"A row's context has a mean probability of {metrics['mean_probability']:.3f}."
    )
    print(f"Each row's context is in {found.path / 'contexts.csv'}")


@fit.command()
def choices(
    data: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA...",
            help="Files or a folder. Columns: subject, trial, and then row, col; or x, y; or [state,] action, reward; "
            "or choice1, state2, choice2, reward.",
        ),
    ],
    mazes: Annotated[Path | None, _option("FILE|DIR", "The maze, or a folder of those in the column maze.")] = None,
    models: Annotated[
        str | None,
        _option(
            "A,B,C",
            "Models, your own module:Class, hybrid, tiny-rnn, mixtures as A+B, or extras as A+forgetting.  "
            "[default: q-learning,sr-td,value-iteration]",
        ),
    ] = None,
    column: Column = None,
    missing: Missing = None,
    not_missing: NotMissing = None,
    table: Sheet = None,
    case: Case = None,
    order: Order = None,
    trials: Annotated[
        str | None, _option("row|whole", "Is each row a trial, or all with one label?  [default: by the data]")
    ] = None,
    reset_at: Annotated[str | None, _option("session", "Start each session's values afresh.")] = None,
    missing_reward: Annotated[
        str | None, _option("skip|zero", "What to do with a trial that ends with no reward.")
    ] = None,
    decimal: Decimal = None,
    body_part: BodyPart = None,
    individual: Individual = None,
    min_likelihood: MinLikelihood = None,
    one_based: Annotated[
        bool | None, typer.Option("--one-based/--zero-based", help="Whether rows and columns count from 1 or from 0.")
    ] = None,
    extent: Annotated[str | None, _option("L,T,R,B", "The maze's edges, in the units of x and y.")] = None,
    skip_invalid: Annotated[bool, typer.Option("--skip-invalid", help="Skip and count impossible moves.")] = False,
    initial: Annotated[
        str | None, _option("zero|open", "Begin from nothing, or the open maze.  [default: zero]")
    ] = None,
    walls: Annotated[str | None, _option("learned|given", "What the planner knows.  [default: learned]")] = None,
    fix: Annotated[list[str] | None, _option("NAME=X", "Hold a parameter, as in temperature=1.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of an agent, as in dhtm.cells=4.")
    ] = None,
    offers: Annotated[str | None, _option("A,B", "The columns that hold the options on offer in each trial.")] = None,
    places: Annotated[
        str | None, _option("A,B|none", "The response for each column of --offers.  [default: by the data]")
    ] = None,
    actions: Annotated[
        str | None, _option("all|taken|A,B,C", "The actions that each state offers.  [default: by the data]")
    ] = None,
    pair: Annotated[str | None, _option("A,B", "Without state2: the two options of one second state.")] = None,
    values: Annotated[
        str | None, _option("state|option", "Has an option a value in each state, or one?  [default: by the data]")
    ] = None,
    hierarchical: Annotated[
        bool, typer.Option("--hierarchical", help="Fit all subjects under a prior that is learned from them.")
    ] = False,
    held_out: Annotated[float | None, _option("X", "The share of later trials only scored.  [default: 0.2]")] = None,
    starts: Annotated[int | None, _option("N", "Climbs in a search's first round.  [default: 2 to 8]")] = None,
    recover: Annotated[bool, typer.Option("--recover", help="Test the design on simulated subjects.")] = False,
    recover_subjects: Annotated[int | None, _option("N", "Those for each model.  [default: 50]")] = None,
    seed: Seed = None,
    device: Device = None,
    backend: Backend = None,
    threads: Threads = None,
    out: Out = None,
    figures: Figures = None,
) -> None:
    """Fit models to recorded choices."""
    from torchsr.trainers.console import notify
    from torchsr.trainers.fit.choices.command import fit_choices

    if recover_subjects is not None and not recover:
        notify("--recover-subjects has no effect without --recover.")
    simulated = 50 if recover_subjects is None else recover_subjects
    found = fit_choices(
        data, mazes, models=models, columns=column or (), fix=fix or (), one_based=one_based,
        extent=extent and extent.split(","), skip_invalid=skip_invalid, initial=initial, walls=walls, held_out=held_out,
        starts=starts, recover=simulated if recover else None, seed=seed, device=device, backend=backend,
        threads=threads, out=out, missing=missing, not_missing=not_missing, missing_reward=missing_reward,
        decimal=decimal, body_part=body_part, individual=individual, min_likelihood=min_likelihood,
        set=settings or (), offers=offers, values=values, hierarchical=hierarchical, figures=figures,
        table=table, case=case, order=order, trials=trials, reset_at=reset_at, places=places, actions=actions,
        pair=pair,
    )  # fmt: skip
    print(f"Each subject's parameters are in {found.path / 'fits.csv'}")
