"""Remapping as hidden-state inference (Sanders, Wilson and Gershman 2020). Everything is in log space, in float64."""

from torchsr.remapping.cells import PlaceCells
from torchsr.remapping.evidence import best_rotation, log_joint, log_prior, morph_ratio, partition_ratio, state_ratio
from torchsr.remapping.filter import ContextFilter
from torchsr.remapping.gaussian import NormalWishart
from torchsr.remapping.likelihood import Independent
from torchsr.remapping.posterior import exact_posterior, gibbs_samples
from torchsr.remapping.von_mises import VonMises

__all__ = [
    "ContextFilter",
    "Independent",
    "NormalWishart",
    "PlaceCells",
    "VonMises",
    "best_rotation",
    "exact_posterior",
    "gibbs_samples",
    "log_joint",
    "log_prior",
    "morph_ratio",
    "partition_ratio",
    "state_ratio",
]
