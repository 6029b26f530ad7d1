"""Drawing."""

from torchsr.trainers.figures.canvas import add_colour_bar, draw_image, new_figure, pixels_saved, plain, save
from torchsr.trainers.figures.palette import COLOURS, looks_of

__all__ = ["COLOURS", "add_colour_bar", "draw_image", "looks_of", "new_figure", "pixels_saved", "plain", "save"]
