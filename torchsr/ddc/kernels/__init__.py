"""The fused backend's restatement of the agent's steps. Wake-sleep is bound by matrix products, and needs none."""
