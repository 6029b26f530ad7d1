"""numba kernels: message passing for one agent, and edits to a decoded graph."""
