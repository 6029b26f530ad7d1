"""Clone-structured cognitive graphs (George et al. 2021)."""
