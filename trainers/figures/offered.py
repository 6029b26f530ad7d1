"""Drawing the figures that models and worlds offer."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from torchsr.core.figures import GraphFigure, Heatmap, Panels
from torchsr.trainers.figures.canvas import add_colour_bar, new_figure
from torchsr.trainers.figures.palette import CATEGORIES, COLOURS


def _array(values: Any) -> np.ndarray:
    return torch.as_tensor(values).detach().cpu().double().numpy()


def _draw_heatmap(axes: Axes, heatmap: Heatmap) -> AxesImage:
    image, (low, high) = _array(heatmap.image), heatmap.limits
    axes.set(xlabel=heatmap.xlabel, ylabel=heatmap.ylabel)
    axes.set_title(heatmap.title, size="medium")
    if heatmap.colours == "categories":
        return axes.imshow(image % 10, cmap=CATEGORIES, vmin=-0.5, vmax=9.5, aspect="auto", interpolation="nearest")
    colours, slender = "gray" if heatmap.colours == "grey" else COLOURS, max(image.shape) > 4 * min(image.shape)
    return axes.imshow(image, cmap=colours, vmin=low, vmax=high, aspect="auto" if slender else "equal")


def as_figure(name: str, offered: Any) -> Figure:
    if isinstance(offered, Figure):
        return offered
    if isinstance(offered, Panels):
        figure, panels = new_figure(len(offered.rows), max(map(len, offered.rows)), *offered.size)
        for row, heatmaps in zip(panels, offered.rows, strict=True):
            for panel, heatmap in zip(row, heatmaps, strict=False):
                image = _draw_heatmap(panel, heatmap)
                if heatmap.colours == "scale":
                    add_colour_bar(image)
                if heatmap.colours != "categories":
                    panel.set(xticks=[], yticks=[])
        return figure
    figure, panels = new_figure(1, 1, *((7.5, 6) if isinstance(offered, GraphFigure) else (5.4, 4.2)))
    axes = panels[0, 0]
    if isinstance(offered, GraphFigure):
        from torchsr.trainers.figures.graphs import draw_graph  # networkx is slow to import

        draw_graph(axes, offered.graph, offered.title)
    elif callable(offered):
        offered(axes)
    elif isinstance(offered, Heatmap) or _array(offered).ndim == 2:
        figure.colorbar(_draw_heatmap(axes, offered if isinstance(offered, Heatmap) else Heatmap(offered, name)))
    elif _array(offered).ndim == 1:
        axes.plot(_array(offered))
        axes.set_title(name)
    else:
        raise ValueError(f"'{name}' has shape {list(_array(offered).shape)}, and is neither a curve nor a matrix")
    return figure
