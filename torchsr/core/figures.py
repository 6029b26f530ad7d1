"""Figures as plain data, so that a model can offer one without drawing it."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

from jaxtyping import Shaped
from torch import Tensor

from torchsr.core.graph import Graph

Figures = Mapping[str, Any]
"""By name: a matrix, a curve, a function that draws into matplotlib axes, a matplotlib figure, or a type below."""
NOTHING: Mapping[str, Any] = MappingProxyType({})


class Heatmap(NamedTuple):
    """A matrix as colours. NaN is left blank."""

    image: Shaped[Tensor, "row column"]
    title: str = ""
    xlabel: str = ""
    ylabel: str = ""
    colours: Literal["scale", "grey", "categories"] = "scale"
    limits: tuple[float | None, float | None] = (None, None)
    """The values at the two ends of the colours. Default: the least and the greatest."""


class Panels(NamedTuple):
    """Rows of heat maps in one figure."""

    rows: Sequence[Sequence[Heatmap]]
    size: tuple[float, float] = (3.2, 3.0)
    """Of each panel, in inches."""
    file: str = ""
    """The name of its file in ``figures/``, if that is not the figure's own."""


class GraphFigure(NamedTuple):
    """A learned graph, with its states coloured by symbol."""

    graph: Graph
    title: str
    file: str = ""


class Preparation(NamedTuple):
    """What an agent has to show of the learning that came before its first step."""

    curves: Mapping[str, Mapping[int, float]] = NOTHING
    """By name, a number for each iteration."""
    figures: Figures = NOTHING
    notices: Sequence[str] = ()
