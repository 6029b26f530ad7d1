"""``torchsr compare``."""
