"""The three ways to step a population."""
