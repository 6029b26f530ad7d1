"""``torchsr fit contexts``."""
