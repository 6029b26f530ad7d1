"""Gymnasium's environments as batched worlds."""
