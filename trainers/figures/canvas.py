"""Drawing. Figures are made without pyplot, so no screen is needed and a user's own plots are left alone."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from PIL import Image

COLOURS = colormaps["viridis"].with_extremes(bad="0.85")
CATEGORIES = colormaps["tab10"].with_extremes(bad="white")


def new_figure(rows: int, columns: int, width: float = 3.2, height: float = 3.0) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def fixed_figure(rows: int, columns: int, size: tuple[float, float], **margins: float) -> tuple[Figure, np.ndarray]:
    """Like ``new_figure``, with margins given as to ``GridSpec``. Finding them takes longer than the drawing."""
    figure = Figure(figsize=size)
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins)


def save(figure: Figure, folder: Path, name: str) -> Path:
    path = folder / "figures" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110, pil_kwargs={"compress_level": 3})
    return path


def pixels_saved(figure: Figure, folder: Path, name: str) -> np.ndarray:
    """Save a figure, and return it as [row, column, RGB] bytes without drawing it again."""
    with Image.open(save(figure, folder, name)) as image:
        return np.asarray(image.convert("RGB"))


def to_pixels(image: np.ndarray) -> np.ndarray:
    """Colour a map and enlarge it, as [row, column, RGB] bytes."""
    low, high = np.nanmin(image), np.nanmax(image)
    pixels, zoom = COLOURS((image - low) / ((high - low) or 1), bytes=True)[..., :3], max(160 // max(image.shape), 1)
    return np.asarray(pixels).repeat(zoom, 0).repeat(zoom, 1)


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
