"""A ``TabledEnv`` whose rewards shrink as an episode goes on, as MiniGrid's do, and whose views have parts."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.envs.finite import kernel as finite

Arrays = NamedTuple("Arrays", [*finite.Arrays.__annotations__.items(), ("decay", float), ("parts", np.ndarray)])  # type: ignore[misc]
enter, leave, restart = finite.enter, finite.leave, finite.restart


@inline
def look(world: Any, k: int, place: finite.Place, time: int) -> Seen:
    seen = finite.look(world, k, place, time)
    return Seen(seen.state, time, seen.available, seen.ahead, world.parts[index(place[1])], seen.context)


@inline
def move(
    world: Any, k: int, place: finite.Place, action: int, time: int, sizes: Sizes
) -> tuple[finite.Place, np.float32, bool]:
    place, reward, terminated = finite.move(world, k, place, action, time, sizes)
    age = world.schedule.episode_steps[k] + time - world.schedule.time[k] + 1  # both count up to the stretch's start
    return place, reward * np.float32(1 - world.decay * age), terminated
