"""The fused backend's restatement of ``context-sr``."""
