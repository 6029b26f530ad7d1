"""Pinball, seen as images."""
