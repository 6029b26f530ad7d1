"""``active-inference`` for the fused backend."""
