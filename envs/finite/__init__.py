"""Worlds with finitely many states, which step by looking up tables."""
