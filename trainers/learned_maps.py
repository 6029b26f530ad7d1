"""Showing the maps that an agent learned before it acted."""

from pathlib import Path

from torchsr.active_inference.agent import ActiveInference
from torchsr.core.roles import Agent
from torchsr.ddc.agent import DDCAgent
from torchsr.ddc.memory import REPORT
from torchsr.trainers import figures
from torchsr.trainers.console import notify
from torchsr.trainers.graph_figures import draw_graph
from torchsr.trainers.store.board import Board


def show_learned_maps(agent: Agent, board: Board, folder: Path) -> None:
    if isinstance(agent, ActiveInference):
        _show_graphs(agent, board, folder)
    if isinstance(agent, DDCAgent) and agent.inferred.any():
        for cycle, means in enumerate(agent.history[agent.inferred].mean(0).tolist(), 1):
            board.add_scalars({f"wake_sleep/{name}": mean for name, mean in zip(REPORT, means, strict=True)}, cycle)


def _show_graphs(agent: ActiveInference, board: Board, folder: Path) -> None:
    """Log the first agent's two graphs, and the EM behind each."""
    maps = agent.pool[0]
    for name, graph, bits in (("space", maps.space.graph, maps.space.bits), ("task", maps.task_graph, maps.task_bits)):
        for iteration, value in enumerate(bits.tolist()):
            board.add_scalars({f"em/{name}_bits_per_step": value}, iteration)
        drawing, axes = figures.new_figure(1, 1, 7.5, 6)
        title = f"The first agent's map of {name}: {len(graph.states)} states, coloured by symbol"
        draw_graph(axes[0, 0], graph.renumbered(), title)
        board.add_image(f"graphs/{name}", figures.pixels_saved(drawing, folder, f"{name}_graph"), 0)
    if inexact := sum(not maps.space.exact for maps in agent.pool.values()):
        notify(f"{inexact} of {len(agent.pool)} spatial maps are not exact. Raise model.space_tries.")
