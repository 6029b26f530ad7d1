"""DHTM for one agent, for the fused backend."""
