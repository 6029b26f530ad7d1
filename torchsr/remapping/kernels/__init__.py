"""``context-sr`` for the fused backend, and the Gaussian likelihood for small matrices."""
