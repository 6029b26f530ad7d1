"""Learners that follow a recorded path, in float64 so that likelihoods can be differenced."""
