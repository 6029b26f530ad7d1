"""Putting a model's or a world's own figures in TensorBoard and in the run folder."""

import re
import sys
from collections.abc import Callable
from pathlib import Path

import torch

from torchsr.core.figures import Figures, GraphFigure, Panels, Preparation
from torchsr.trainers.console import notify
from torchsr.trainers.figures import pixels_saved, runs
from torchsr.trainers.figures.offered import as_figure
from torchsr.trainers.store.board import Board


class Gallery:
    def __init__(self, board: Board, folder: Path) -> None:
        self.board, self.folder, self.faults = board, folder, set[str]()

    def show(self, make: Callable[[], Figures], step: int) -> None:
        """A figure that fails is reported, once. It is no reason to lose a long run."""
        try:
            with torch.no_grad():
                for name, offered in make().items():
                    self._add(name, offered, step)
        except OSError:
            raise
        except Exception as error:
            if (fault := f"{type(error).__name__}: {error}") not in self.faults:
                notify(f"warning: a figure of the model or the world could not be made ({fault}).")
            self.faults.add(fault)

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
