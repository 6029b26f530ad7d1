"""Putting a model's or a world's own figures in TensorBoard and in the run folder."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from torchsr.core.env import Env
from torchsr.core.figures import Figures, GraphFigure, Panels, Preparation
from torchsr.core.roles import Agent
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.console import notify
from torchsr.trainers.figures import pixels_saved, runs
from torchsr.trainers.figures.offered import as_figure
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.folder import FILM, replacing
from torchsr.trainers.train.stepping import held_copy
from torchsr.trainers.watch.film import tiles_of, write_gif
from torchsr.trainers.watch.shots import can_be_drawn, shoot

FILM_STEPS = 30


class Gallery:
    def __init__(self, board: Board, folder: Path) -> None:
        self.board, self.folder, self.faults = board, folder, set[str]()

    @contextmanager
    def _trying(self, what: str) -> Iterator[None]:
        """A figure that fails is reported, once. It is no reason to lose a long run."""
        try:
            with torch.no_grad():
                yield
        except OSError:
            raise
        except Exception as error:
            if (fault := f"{type(error).__name__}: {error}") not in self.faults:
                notify(f"warning: {what} could not be made ({fault}).")
            self.faults.add(fault)

    def show(self, make: Callable[[], Figures], step: int) -> None:
        with self._trying("a figure of the model or the world"):
            for name, offered in make().items():
                self._add(name, offered, step)

    def film(self, config: Config, env: Env, agent: Agent) -> None:
        """Write a short film of a copy of the first agent. It leaves out periodic work, which may take long."""
        with self._trying("the film"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This model learns in batches")  # true only of this copy
            env, agent = held_copy(config, env, agent, 1, wake=True)
            if can_be_drawn(env):
                tiles = tiles_of(config.model_name, shoot(env, agent, FILM_STEPS, periodic=False))
                with replacing(self.folder, FILM) as path:
                    write_gif(path, tiles, 1)

    def show_preparation(self, preparation: Preparation) -> None:
        for tag, curve in preparation.curves.items():
            self.board.add_curve_beforehand(tag, curve)
        self.show(lambda: preparation.figures, 0)
        for notice in preparation.notices:
            notify(notice)

    def _add(self, name: str, offered: object, step: int) -> None:
        file = re.sub(r"[^\w-]+", "_", (isinstance(offered, Panels | GraphFigure) and offered.file) or name)
        figure = as_figure(name, offered)
        pixels = pixels_saved(figure, self.folder, f"own_{file}" if file in runs.FILES else file)
        self.board.add_image(name if "/" in name else f"figures/{name}", pixels, step)
        if pyplot := sys.modules.get("matplotlib.pyplot"):  # which keeps its figures until they are closed
            pyplot.close(figure)
