"""Distributed Hebbian Temporal Memory."""
