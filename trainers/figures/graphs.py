"""Drawing a learned graph, and writing it as GraphML."""

import re
from collections.abc import Sequence
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import shortest_path

from torchsr.core.graph import SEEN, Edges, Graph
from torchsr.trainers.figures.palette import CATEGORIES

MOST_DRAWN = 200  # states
SAFE_COLOURS, SHAPES, MOST_NAMED = 7, "osph", 21
FAINT = 0.05  # a less likely transition is not drawn


def _printable(label: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", "\ufffd", label)


def write_graphml(path: Path, edges: Edges, observations: Sequence[str], actions: Sequence[str]) -> None:
    """``observations`` has each node's."""
    network = nx.MultiDiGraph()
    for node, observation in enumerate(observations):
        network.add_node(node, observation=_printable(observation))
    rows = sorted(zip(*(part[edges.weight >= SEEN].tolist() for part in (*edges, edges.chances())), strict=True))
    for key, (action, node, following, count, chance) in enumerate(rows):
        details = {"probability": round(chance, 6), "count": round(count, 2)}
        network.add_edge(node, following, key, action=_printable(actions[action]), **details)
    nx.write_graphml(network, path)


def _look(group: int) -> tuple[str, str]:
    """Return a colour and a marker. When the safe colours are used up, they come again in another shape."""
    lap, colour = divmod(group, SAFE_COLOURS)
    return ("#d9d9d9", "o") if group < 0 else (to_hex(CATEGORIES(colour)), SHAPES[lap % len(SHAPES)])


def draw_graph(
    axes: Axes, graph: Graph, title: str, names: Sequence[str] = (), groups: np.ndarray | None = None
) -> None:
    """Draw numbered states, coloured by symbol or by ``groups``; group -1 is grey. ``names`` make a legend."""
    groups = graph.symbols.numpy() if groups is None else groups
    if len(groups) > MOST_DRAWN:
        busiest = graph.counts.sum((0, 2)).argsort(descending=True, stable=True)[:MOST_DRAWN].sort().values
        title += f"\nthe {MOST_DRAWN} busiest of {len(groups)} states"
        graph, groups = graph.subgraph(busiest), groups[busiest.numpy()]
    chances = (graph.transitions() * (graph.counts >= SEEN)).amax(0).fill_diagonal_(0).numpy()
    tails, heads = np.nonzero(chances >= FAINT)
    places = _layout(len(groups), tails, heads)
    size = float(np.clip(9000 / len(groups), 40, 320))
    for tail, head in zip(tails[:1500], heads[:1500], strict=False):
        style = {
            "arrowstyle": "-|>",
            "color": "0.35",
            "alpha": 0.15 + 0.7 * float(chances[tail, head]),
            "linewidth": 0.7,
        }
        gaps = {"shrinkA": size**0.5 / 2, "shrinkB": size**0.5 / 2, "mutation_scale": 7}
        axes.annotate("", places[head], places[tail], arrowprops=style | gaps, zorder=1)
    colours, shapes = np.array([_look(group) for group in groups.tolist()]).T
    for shape in dict.fromkeys(shapes.tolist()):
        own = shapes == shape
        x, y = places[own].T
        axes.scatter(x, y, s=size, c=colours[own], marker=shape, edgecolors="white", linewidths=0.5, zorder=2)
    for (x, y), state in zip(places, graph.states.tolist() if len(groups) <= 100 else [], strict=False):
        axes.text(x, y, str(state), ha="center", va="center", size=min(size**0.5 / 2, 8), zorder=3)
    if 0 < len(names) <= MOST_NAMED:
        looks = map(_look, range(len(names)))
        marks = [Line2D([], [], marker=shape, linestyle="", color=colour) for colour, shape in looks]
        shown = [" " + _printable(name[:24]).replace("$", r"\$") for name in names]
        axes.legend(marks, shown, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    axes.set(title=title.replace("$", r"\$"), aspect="equal")
    axes.margins(0.1)
    axes.set_axis_off()


def _layout(nodes: int, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Place states so that their distances on paper match those in the graph, starting from classical scaling."""
    if nodes < 3:
        return np.array([[0.0, 0.0], [1.0, 1.0]])[:nodes]
    edges = np.zeros((nodes, nodes))
    edges[tails, heads] = 1
    distances = shortest_path(edges, directed=False)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    centring = np.eye(nodes) - 1 / nodes
    spread, axes = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    start = axes[:, :-3:-1] * np.sqrt(abs(spread[:-3:-1])) + np.random.default_rng(0).normal(0, 0.05, (nodes, 2))
    lengths = {node: dict(enumerate(row)) for node, row in enumerate(distances)}
    return np.array(list(nx.kamada_kawai_layout(nx.empty_graph(nodes), lengths, dict(enumerate(start))).values()))
