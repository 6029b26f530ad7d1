"""The ``torchsr fit`` commands."""
