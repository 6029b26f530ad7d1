"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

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
Figures = Annotated[
    str | None, typer.Option(metavar="svg|pdf", help="Save each figure in this format, beside its PNG.")
]
Trust = Annotated[bool, typer.Option("--trust", help="Let a run that you did not make import the code that it names.")]
