"""The tasks of MiniGrid that draw a new layout for each episode, as tensors."""
