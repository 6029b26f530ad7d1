"""The contexts that ``context-sr`` inferred, beside the true ones."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from torchsr.remapping.agent import ContextSR
from torchsr.trainers.figures import new_figure

AGENTS = 48
CONTEXT_COLOURS = colormaps["tab10"].with_extremes(bad="white")


def draw_contexts(agent: ContextSR) -> Figure:
    history = agent.diary.history()[:AGENTS].cpu().numpy()
    history = history[:, : max((history[..., 0] >= 0).sum(1).max(), 1)]
    figure, axes = new_figure(2, 1, 7.5, 2.4)
    for panel, numbers, title in zip(
        axes[:, 0], history.transpose(2, 0, 1), ("true context", "map in use"), strict=True
    ):
        image = np.where(numbers < 0, np.nan, numbers % 10)
        panel.imshow(image, cmap=CONTEXT_COLOURS, vmin=-0.5, vmax=9.5, aspect="auto", interpolation="nearest")
        panel.set(title=title, ylabel="agent")
    axes[1, 0].set_xlabel(f"the last {history.shape[1]} episodes, at their ends")
    return figure
