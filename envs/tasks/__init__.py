"""The tasks that laboratories use most, as finite worlds."""
