"""Vértes and Sahani (2019): a neurally plausible model learns successor representations in partial observability."""
