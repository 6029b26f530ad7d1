"""From files, presets and flags to a checked config. Importing this package does not import torch."""
