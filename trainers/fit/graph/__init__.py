"""``torchsr fit graph``."""
