"""The W-maze of Van de Maele et al. (2024)."""
