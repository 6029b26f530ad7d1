"""Active inference on one clone graph, which the agent learns from its own experience."""
