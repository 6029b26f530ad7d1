"""Learning successor representations with Distributed Hebbian Temporal Memory."""
