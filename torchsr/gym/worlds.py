"""Our worlds behind Gymnasium's two interfaces. Keyword arguments are the keys of ``[env]``, and ``protocol``."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.indexing import assign, select
from torchsr.core.population import Population
from torchsr.core.roles import Observation
from torchsr.core.schedule import DONE
from torchsr.core.sketch import Sketch
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.figures.frames import paint
from torchsr.trainers.figures.moments import after_each_move

FARTHEST = 10.0  # noise of at most 1 takes no observation further from the box
RENDERING: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 8}
SIDE = 256  # of a frame, roughly
Info = dict[str, Any]


class Worlds(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """One batched world. An action that is not available, as ``info["action_mask"]`` shows, becomes the first that is.

    Once a protocol has ended, every step is truncated, until a reset of all begins it again.
    """

    metadata = RENDERING

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        protocol: list[dict[str, Any]] | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if render_mode not in (None, *RENDERING["render_modes"]):
            raise UserError(f"render_mode = {render_mode!r}: torchsr's worlds render only as 'rgb_array'.")
        self.num_envs, self.metadata = num_envs, RENDERING | {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self.render_mode, self.arrivals = render_mode, list[Sketch | None]()
        env = {"max_steps": max_episode_steps} | settings
        self.config = resolve(gather([{"model": "random", "agents": num_envs, "env": env, "protocol": protocol}]))
        if any(phase.rest or phase.explore for phase in self.config.protocol):
            raise UserError("under Gymnasium the caller acts at every step, so no phase may have rest or explore.")
        self.world, self.seeded = self.config.build_env(Population(num_envs)), False
        world, spaces = self.world, self.world.spaces
        self.cells = world.state_numbers() if spaces.numbering else None
        if spaces.arena:
            self.single_observation_space = Box(-FARTHEST, FARTHEST, (2,))
        elif spaces.image:
            self.single_observation_space = Box(0, 255, spaces.image, np.uint8)
        else:
            self.single_observation_space = Discrete(world.to_grid(torch.zeros(spaces.states)).numel())
        self.single_action_space = Box(-np.pi, np.pi, (1,)) if spaces.arena else Discrete(spaces.actions)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.ended = torch.zeros(num_envs, dtype=torch.bool)

    def _shown(self, seen: Observation) -> tuple[np.ndarray, Info]:
        state = seen.state if self.cells is None else self.cells[seen.state]
        mask = seen.available.numpy().astype(np.int8)
        return state.numpy().copy(), {"action_mask": mask, "_action_mask": np.ones(self.num_envs, dtype=bool)}

    def _choose(self, where: Tensor, one: Observation, other: Observation) -> Observation:
        return other._replace(
            state=select(where, one.state, other.state), available=select(where, one.available, other.available)
        )

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[np.ndarray, Info]:
        """Without a seed the protocol goes on, with a new episode."""
        super().reset(seed=seed)
        schedule, mask = self.world.schedule, (options or {}).get("reset_mask")
        chosen = torch.ones_like(self.ended) if mask is None else torch.as_tensor(mask)
        if mask is None and (seed is not None or not self.seeded or (schedule.mode() == DONE).any()):
            seed = int(self.np_random.integers(2**62)) if seed is None else seed % 2**63
            self.world, self.seeded = self.config.with_run(seed=seed).build_env(Population(self.num_envs, seed)), True
            self.cells = None if self.cells is None else self.world.state_numbers()
        else:
            again = chosen & ~self.ended  # the others have restarted already
            schedule.time.add_(again)  # for new random numbers
            schedule.episode_steps.masked_fill_(again, 0)
            schedule.episode_reward.masked_fill_(again, 0)
            self.world.restart(again)
        self.ended &= ~chosen
        return self._shown(self.world.observe())

    def _actions(self, actions: np.ndarray) -> Tensor:
        given, world = np.asarray(actions), self.world
        sound = np.isfinite(given) if world.spaces.arena else np.isin(given, np.arange(world.spaces.actions))
        if given.size != self.num_envs or not sound.all():
            raise UserError(f"the actions {given} are not in {self.action_space}.")
        if world.spaces.arena:
            return torch.tensor(given, dtype=torch.float32).view(-1)
        action, available = torch.tensor(given, dtype=torch.int64).view(-1), world.observe().available
        return torch.where(available.gather(1, action[:, None])[:, 0], action, available.byte().argmax(1))

    @torch.no_grad()
    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        world, mode, waiting = self.world, self.metadata["autoreset_mode"], self.ended
        if mode == AutoresetMode.DISABLED and waiting.any():
            raise UserError(
                f"the episode of world {int(waiting.nonzero()[0])} has ended: reset it before the next step."
            )
        kept = [(tensor, tensor.clone()) for tensor in world.state_dict().values()] if waiting.any() else []
        with after_each_move(world, self._note_arrivals):
            step, _ = world.step(self._actions(actions))
        for tensor, before in kept:  # theirs is the step that only shows the new start
            assign(tensor, before, waiting)
        terminated, truncated = step.terminated & ~waiting, (step.truncated | ~step.moved) & ~waiting
        ended, restarted = terminated | truncated, world.observe()
        if mode == AutoresetMode.SAME_STEP:
            seen, info = self._shown(restarted)
            if ended.any():
                final = np.full(self.num_envs, None, dtype=object)
                last, last_info = self._shown(step.next_observation)
                for k in ended.nonzero()[:, 0].tolist():
                    final[k] = last[k]
                info |= {
                    "final_obs": final,
                    "_final_obs": ended.numpy(),
                    "final_info": last_info,
                    "_final_info": ended.numpy(),
                }
        else:
            (seen, info), self.ended = self._shown(self._choose(ended, step.next_observation, restarted)), ended
        return seen, (step.reward * ~waiting).double().numpy(), terminated.numpy(), truncated.numpy(), info

    def _note_arrivals(self) -> None:
        if self.render_mode:
            self.arrivals = [self.world.sketch_frame(k) for k in range(self.num_envs)]

    def render(self) -> Any:
        """Return a frame for each world. Until an episode's end has been left, the frame shows that end."""
        if not self.render_mode:
            return None
        sketches = (
            self.arrivals[k] if ended else self.world.sketch_frame(k) for k, ended in enumerate(self.ended.tolist())
        )
        return tuple(sketch and np.array(paint(sketch, SIDE)) for sketch in sketches)


class OneWorld(gymnasium.Env[Any, Any]):
    metadata = RENDERING

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self.worlds, self.render_mode = (
            Worlds(1, AutoresetMode.DISABLED, render_mode=render_mode, **settings),
            render_mode,
        )
        self.observation_space, self.action_space = (
            self.worlds.single_observation_space,
            self.worlds.single_action_space,
        )

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        self.worlds.np_random = self.np_random
        seen, info = self.worlds.reset(seed=seed)
        return seen[0], {"action_mask": info["action_mask"][0]}

    def render(self) -> Any:
        return self.render_mode and self.worlds.render()[0]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        seen, reward, terminated, truncated, info = self.worlds.step(np.asarray([action]))
        return (
            seen[0],
            float(reward[0]),
            bool(terminated[0]),
            bool(truncated[0]),
            {"action_mask": info["action_mask"][0]},
        )
