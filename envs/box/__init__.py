"""The noisy box of Vértes and Sahani (2019)."""
