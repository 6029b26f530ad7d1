"""Drawing. Figures are made without pyplot, so no screen is needed and a user's own plots are left alone."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogFormatter, LogFormatterSciNotation, ScalarFormatter
from PIL import Image

from torchsr.trainers.figures.formats import VECTOR
from torchsr.trainers.figures.palette import COLOURS, PALETTE
from torchsr.trainers.store.folder import replacing

EDITABLE: dict[Any, Any] = {"svg.fonttype": "none", "pdf.fonttype": 42}  # text stays text, as journals ask


class _PlainNumbers(LogFormatter):
    """Labels the usual ticks of a logarithmic axis as 2,000, and not as a power of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:,.9g}"


def _panels(figure: Figure, rows: int, columns: int, **grid: Any) -> tuple[Figure, np.ndarray]:
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=grid)
    for panel in axes.flat:
        panel.set_prop_cycle(color=PALETTE)
    return figure, axes


def new_figure(rows: int, columns: int, width: float = 3.2, height: float = 3.0) -> tuple[Figure, np.ndarray]:
    return _panels(Figure(figsize=(columns * width, rows * height), layout="constrained"), rows, columns)


def fixed_figure(rows: int, columns: int, size: tuple[float, float], **margins: Any) -> tuple[Figure, np.ndarray]:
    """Like ``new_figure``, with margins given as to ``GridSpec``. Finding them takes longer than the drawing."""
    return _panels(Figure(figsize=size), rows, columns, **margins)


def _plain_ticks(figure: Figure) -> None:
    """Spare the reader offsets and powers of ten, short of billions."""
    for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
        formatter = axis.get_major_formatter()
        if isinstance(formatter, LogFormatterSciNotation):
            axis.set_major_formatter(_PlainNumbers())
            if isinstance(axis.get_minor_formatter(), LogFormatterSciNotation):
                axis.set_minor_formatter(_PlainNumbers())
        elif isinstance(formatter, ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-7, 9))


def save(figure: Figure, folder: Path, name: str) -> Path:
    """Write the PNG, and return its path. A command that was asked for SVG or PDF gets that too."""
    _plain_ticks(figure)
    with replacing(folder, f"figures/{name}.png") as path:
        figure.savefig(path, dpi=110, pil_kwargs={"compress_level": 3})
    if vector := VECTOR.get():
        with replacing(folder, f"figures/{name}.{vector}") as path, rc_context(EDITABLE):
            figure.savefig(path, dpi=300)
    return folder / "figures" / f"{name}.png"


def pixels_saved(figure: Figure, folder: Path, name: str) -> np.ndarray:
    """Save a figure, and return it as [row, column, RGB] bytes without drawing it again."""
    with Image.open(save(figure, folder, name)) as image:
        return np.asarray(image.convert("RGB"))


def to_pixels(image: np.ndarray) -> np.ndarray:
    """Colour a map and enlarge it, as [row, column, RGB] bytes."""
    low, high = np.nanmin(image), np.nanmax(image)
    pixels, zoom = COLOURS((image - low) / ((high - low) or 1), bytes=True)[..., :3], max(160 // max(image.shape), 1)
    return np.asarray(pixels).repeat(zoom, 0).repeat(zoom, 1)


def plain(text: str) -> str:
    """Keep a name with dollar signs from being read as a formula."""
    return text.replace("$", r"\$")


def add_colour_bar(image: AxesImage, label: str = "") -> None:
    """Put a slim bar beside an image, as high as that is, or below one that is a long strip."""
    axes, (rows, columns) = image.axes, image.get_size()
    strip = columns > 4 * rows and axes.get_aspect() != "auto"
    bar = axes.inset_axes((0, -0.6, 1, 0.3) if strip else (1.04, 0, 0.05, 1))
    axes.figure.colorbar(image, cax=bar, orientation="horizontal" if strip else "vertical", label=label)
    bar.tick_params(labelsize="x-small")
    bar.locator_params(nbins=3)


def draw_image(axes: Axes, image: np.ndarray, title: str) -> AxesImage:
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, y=1)  # a given height spares measuring the axes
    low, high = min(np.nanmin(image), 0), np.nanmax(image)
    return axes.imshow(
        image,
        cmap=COLOURS,
        vmin=low,
        vmax=high if high > low else low + 1,
        aspect="equal" if len(image) > 1 else 1 + image.size / 16,
    )
