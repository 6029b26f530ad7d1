"""``torchsr watch``."""
