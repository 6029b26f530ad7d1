"""Discrete active inference, and the two-level agent of Van de Maele et al. (2024)."""

from torchsr.active_inference.checked import expected_free_energy, infer_states
from torchsr.active_inference.conversion import to_pomdp
from torchsr.active_inference.planner import POMDP, Policies, policy_posterior

__all__ = ["POMDP", "Policies", "expected_free_energy", "infer_states", "policy_posterior", "to_pomdp"]
