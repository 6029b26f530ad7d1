"""Speed and quality beside baselines; run by ``torchsr bench``."""
