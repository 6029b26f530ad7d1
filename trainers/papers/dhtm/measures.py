"""From the records to a number, a curve or a map for each agent."""

import numpy as np
import torch
from scipy import ndimage, stats

from torchsr.core.env import interact
from torchsr.core.memory import LEAST_CHANCE
from torchsr.core.population import Population
from torchsr.envs.pinball.table import HEIGHT, WIDTH
from torchsr.successor.camera import EventCamera
from torchsr.successor.scores import NAMES
from torchsr.tabular.random_agent import RandomAgent
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.dhtm.recording import Record

BINS = 25
SMOOTHING = 0.05  # the share of a prediction that is spread evenly over the symbols
BLUR = 2.0  # pixels
MODES = ("prediction", "planning")  # in the order of the agent's maps
SURPRISE, FREQUENCIES, *PSEUDO = NAMES
TRUTH_AGENTS, TRUTH_STEPS, TRUTH_TAIL = 256, 400, 30


def edges(episodes: int) -> np.ndarray:
    return np.unique(np.linspace(0, episodes, BINS + 1).round().astype(int))


def score_curve(record: Record, name: str, cuts: np.ndarray | None = None) -> np.ndarray:
    """Return a score's mean per step as [agent, bin], between the episodes ``cuts``."""
    cuts = edges(record["returns"].shape[1]) if cuts is None else cuts
    sums, counts = (np.diff(record[part][:, cuts, NAMES.index(name)]) for part in ("sums", "counts"))
    return np.asarray(sums / counts)


def score(record: Record, name: str, begin: float = 0, end: float = 1) -> np.ndarray:
    """Return each agent's mean score over a share of its episodes."""
    episodes = record["returns"].shape[1]
    return score_curve(record, name, np.array([np.floor(begin * episodes), np.ceil(end * episodes)], dtype=int))[:, 0]


def late_chances(record: Record) -> list[np.ndarray]:
    """Return, for each agent, the sampled chances of the observed symbols in the last quarter of its steps."""
    lived = [own[~np.isnan(own[:, 0])] for own in record["chances"]]
    return [own[len(own) * 3 // 4 :].ravel() for own in lived]


def unforeseen_and_smoothed(record: Record, symbols: int) -> np.ndarray:
    """Return [measure, agent]: the share of symbols whose chance was clipped, and a surprise that needs no clip."""
    found = [
        ((own <= LEAST_CHANCE).mean(), -np.log((1 - SMOOTHING) * own + SMOOTHING / symbols).mean())
        for own in late_chances(record)
        if len(own)
    ]
    return np.array(found).reshape(-1, 2).T


def return_curve(record: Record, width: int) -> np.ndarray:
    returns = record["returns"]
    return np.stack([returns[:, first : first + width].mean(1) for first in range(0, returns.shape[1], width)], 1)


def _blurred(values: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Blur among the pixels that had events; the others are NaN."""
    seen = (visits > 0).reshape(-1, HEIGHT, WIDTH)
    total, weight = (
        ndimage.gaussian_filter(part * 1.0, BLUR, axes=(1, 2)) for part in (values.reshape(seen.shape) * seen, seen)
    )
    return np.where(seen, total / np.maximum(weight, 1e-12), np.nan)


def value_maps(record: Record, mode: str) -> np.ndarray:
    """Return [agent, row, column]."""
    return _blurred(record["maps"][:, MODES.index(mode)], record["visits"])


@torch.no_grad()
def true_value_map(config: Config) -> np.ndarray:
    """Return the map of the discounted returns that really follow the events of a random policy."""
    population, gamma = Population(TRUTH_AGENTS, config.run.seed), dict(config.model)["gamma"]
    env = config.env_class(config.env, [config.env_class.Phase()], population)
    env.reset()
    agent, camera = RandomAgent(config.model, env.spaces, population), EventCamera(HEIGHT * WIDTH, population)
    everyone, steps = torch.ones(TRUTH_AGENTS, dtype=torch.bool), []
    for _ in range(TRUTH_STEPS):
        events = camera(env.observe().state, env.moment().first, everyone).clone()
        step, _ = interact(env, agent)
        steps.append((events, step.reward, step.terminated | step.truncated))
    total, visits, value = torch.zeros(HEIGHT * WIDTH), torch.zeros(HEIGHT * WIDTH), torch.zeros(TRUTH_AGENTS)
    for back, (events, reward, ended) in enumerate(reversed(steps)):
        value = reward + gamma * value * ~ended
        if back >= TRUTH_TAIL:
            total, visits = total + value @ events.float(), visits + events.sum(0)
    return np.asarray(_blurred((total / visits.clamp(min=1)).numpy(), visits.numpy())[0])


def agreement(maps: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return each map's rank correlation with the true one; 0 for a flat map."""
    shared = [(own[both], truth[both]) for own in maps for both in [~np.isnan(own + truth)]]
    return np.array([stats.spearmanr(own, true)[0] if np.ptp(own) > 1e-9 else 0 for own, true in shared])


def reach(maps: np.ndarray) -> np.ndarray:
    """Return the share of each map that is over a tenth of the way from its lowest value to its highest."""
    low, high = np.nanmin(maps, (1, 2), keepdims=True), np.nanmax(maps, (1, 2), keepdims=True)
    return np.asarray((maps > low + 0.1 * (high - low)).sum((1, 2)) / (~np.isnan(maps)).sum((1, 2)))
