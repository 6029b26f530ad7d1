"""The fused backend on CUDA. Importing this needs neither a GPU nor numba-cuda."""
