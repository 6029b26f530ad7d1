"""What every model and world is built on: the roles, per-agent randomness and per-agent settings."""
