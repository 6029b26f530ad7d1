"""The tabular agents' rules for the fused backend, one module per model.

Each restates its Module for a single agent ``k``; ``torchsr.core.kernels.rules`` gives the interface.
"""
