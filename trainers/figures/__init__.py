"""Drawing."""

from torchsr.trainers.figures.canvas import COLOURS, draw_image, new_figure, pixels_saved, save

__all__ = ["COLOURS", "draw_image", "new_figure", "pixels_saved", "save"]
