"""Distributional successor features (Vértes and Sahani 2019)."""

from torchsr.ddc.memory import DDC
from torchsr.ddc.routes import by_closed_form, by_dynamics, by_sleep_td, by_wake_td

__all__ = ["DDC", "by_closed_form", "by_dynamics", "by_sleep_td", "by_wake_td"]
