"""Agents over a finite set of states (Russek et al. 2017)."""
