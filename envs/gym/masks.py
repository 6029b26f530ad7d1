"""The actions that a Gymnasium environment allows."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from torchsr.core.errors import UserError


def mask_of(env: gymnasium.Env[Any, Any], observation: Any, info: Mapping[str, Any]) -> np.ndarray | None:
    """Return the mask in the info, in the observation or from ``action_masks()``, if there is one."""
    mask = info.get("action_mask")
    if mask is None and isinstance(observation, Mapping):
        mask = observation.get("action_mask")
    if mask is None and callable(getattr(env.unwrapped, "action_masks", None)):
        mask = env.get_wrapper_attr("action_masks")()
    if mask is None:
        return None
    mask, actions = np.asarray(mask), int(getattr(env.action_space, "n", 0))
    if mask.shape != (actions,) or not np.isin(mask, (0, 1)).all():
        raise UserError(
            f"the world's action mask is {mask.tolist()}, and not a 0 or 1 for each of its {actions} actions. "
            "--set env.action_mask=false ignores it."
        )
    return np.asarray(mask.astype(bool) | ~mask.any())  # a last state may allow none
