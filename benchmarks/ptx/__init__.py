"""A machine that executes the PTX of NVIDIA's compiler on a CPU, and ``make ptx-check``, which is built on it."""
