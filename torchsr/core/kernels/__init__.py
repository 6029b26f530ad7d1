"""Building blocks of the fused backend's numba kernels."""
