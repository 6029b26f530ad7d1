"""Importing this registers every world with Gymnasium, as ``torchsr/NAME-v0``. It does not import torch."""

import gymnasium

from torchsr.trainers.config.registry import ENVS

for _name in (*ENVS, "maze"):
    if f"torchsr/{_name}-v0" not in gymnasium.registry:
        gymnasium.register(
            f"torchsr/{_name}-v0",
            entry_point="torchsr.gym.worlds:OneWorld",
            vector_entry_point="torchsr.gym.worlds:Worlds",
            kwargs={"name": _name},
        )
