"""The rules that every model and world keeps, as a check to run on your own."""

from torchsr.conformance.rules import check

__all__ = ["check"]
