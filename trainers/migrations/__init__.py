"""The version of what torchsr stores, and the numbered steps that bring older files up to it."""
