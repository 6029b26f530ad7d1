"""Colours that readers with a colour deficiency can tell apart, and the look that each model keeps in all figures."""

import zlib
from collections.abc import Iterable
from itertools import cycle
from typing import Any

from matplotlib import colormaps
from matplotlib.colors import ListedColormap

# Okabe and Ito (2008), without their yellow, which is too faint for a line.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK = PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#000000"),
)
# Paul Tol's "muted" scheme.
INDIGO, ROSE, TEAL, SAND, WINE, CYAN, FOREST, OLIVE, VIOLET = MUTED = (
    *("#332288", "#cc6677", "#44aa99", "#ddcc77", "#882255", "#88ccee", "#117733", "#999933", "#aa4499"),
)
GREY = "#777777"

COLOURS = colormaps["viridis"].with_extremes(bad="0.85")
CATEGORIES = ListedColormap([*PALETTE[:6], "#f0e442", WINE, "#999999", "#6e5ac8"]).with_extremes(bad="white")
"""Light enough to write on. The first seven are Okabe and Ito's."""

# No palette has fifteen safe colours, so the lines of each palette have a style of their own.
_SOLID = {
    "sr-td": BLUE,
    "sr-mb": GREEN,
    "sr-dyna": VERMILION,
    "context-sr": SKY,
    "q-learning": ORANGE,
    "dyna-q": PURPLE,
    "value-iteration": BLACK,
}
_DASHED = {
    "lookahead": SAND,
    "active-inference": WINE,
    "flat-active-inference": VIOLET,
    "ddc": OLIVE,
    "dhtm": INDIGO,
    "cscg": TEAL,
    "lstm": ROSE,
    "rwkv": FOREST,
}
MODELS: dict[str, tuple[str, Any]] = (
    {name: (colour, "-") for name, colour in _SOLID.items()}
    | {name: (colour, (0, (5, 1))) for name, colour in _DASHED.items()}
    | {"random": (GREY, ":")}
)


Looks = dict[str, dict[str, Any]]


def looks_in_order(labels: Iterable[str]) -> Looks:
    """Return the keywords for ``plot`` of curves that are no models, such as the settings of a sweep."""
    colours = cycle((*PALETTE, *MUTED))
    return {label: {"color": next(colours), "linestyle": "-"} for label in labels}


def looks_of(models: Iterable[str]) -> Looks:
    """Return each model's keywords for ``plot``. A user's model has the colour of its name, and a line with dots."""
    looks, alike = {}, dict[str, int]()
    for name in models:
        if name in MODELS:
            colour, style = MODELS[name]
        else:
            colour = PALETTE[zlib.crc32(name.encode(errors="replace")) % len(PALETTE)]
            alike[colour] = alike.get(colour, 0) + 1
            style = (0, (5, 1, *(1, 1) * alike[colour]))
        looks[name] = {"color": colour, "linestyle": style}
    return looks
