"""The command line."""

from torchsr.trainers.cli.app import main

__all__ = ["main"]
