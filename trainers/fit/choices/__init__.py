"""``torchsr fit choices``."""
