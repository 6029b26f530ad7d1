"""Likelihoods and optimisers for recorded behaviour."""
