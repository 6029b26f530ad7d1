"""Checkpoints."""

import torch
from torch import Tensor

from torchsr.trainers.migrations.contents import Checkpoint

# Format 1 saved these only if their feature was on. Otherwise they never change from their first values.
SAVED_IF_USED = [
    "env.schedule.recent",
    "env.parts",
    "env.allowed",
    "agent.*shifts",
    "agent.*value_floor",
    "agent.*least_scale",
]
CLOSED_TOTALS = [1, 2, 45]  # the columns of curves.closed with a window's episodes, their steps and their returns


def checkpoint(file: Checkpoint) -> None:
    file.rename("agent.memory.transitions", "agent.memory.graphs.table")
    file.fresh += [*SAVED_IF_USED, "agent.contexts.reward_rate"]
    if "env.known" in file and "env.overflow" in file and "env.seeds" in file:  # a Gymnasium world that steps in Python
        file.rename("env.known", "env.numbers.known")
    _judging(file)
    _trials(file)
    _windows(file)


def _judging(file: Checkpoint) -> None:
    """Format 1 judged every episode, and as if from any of the phase's starts."""
    episodes = file["env.schedule.phase_episodes"]
    file["env.schedule.phase_judged"] = episodes * ("env.schedule.recent" in file)
    file["env.schedule.phase_extras"] = torch.zeros_like(episodes)
    if "env.origin" not in file:  # a world of the user's own may have that name
        file["env.origin"] = torch.zeros_like(episodes)


def _trials(file: Checkpoint) -> None:
    """Format 1 pooled a sweep's results by trial. They are made again from the journal, unless that loses verdicts."""
    if "trials.by_episode" not in file:
        return
    had_verdicts = "env.schedule.recent" in file
    if "curves.by_setting" in file and file.progress["journal_bytes"] and not had_verdicts:
        file.drop("trials.")
        return
    for name in ("trials.by_episode", "trials.by_phase"):
        file[name] = file[name][:, None]


def _windows(file: Checkpoint) -> None:
    """Format 1 counted a reward when its episode ended, and kept no verdicts by window."""
    agents = file.progress["size"]
    if "curves.by_setting" in file:
        by_setting = file["curves.by_setting"]
        settings = by_setting.shape[1]
        closed = by_setting[:, (file.progress["first"] + torch.arange(min(agents, settings))) % settings]
    else:
        closed = file["curves.closed"][:, None, CLOSED_TOTALS]

    def by_group(each: Tensor) -> Tensor:
        groups = closed.shape[1]
        return each.new_zeros(groups, each.shape[1]).index_add(0, torch.arange(agents) % groups, each)

    ended = torch.cat([closed, by_group(file["curves.open"])[None]])
    earned = ended[..., [2, 1]]
    under_way = [file["env.schedule.episode_reward"], file["env.schedule.episode_steps"].double()]
    earned[-1] += by_group(torch.stack(under_way, 1))
    file["windows.sums"] = torch.cat([ended, earned, torch.full_like(earned, torch.nan)], 2)
    file.drop("curves.by_setting")
