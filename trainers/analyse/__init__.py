"""``torchsr analyse``."""
