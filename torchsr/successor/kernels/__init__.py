"""The agent over a DHTM with a linear head, for one agent, for the fused backend."""
