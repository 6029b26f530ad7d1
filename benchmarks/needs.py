"""What one step of each job of the ``release`` benchmark has to compute or read, by the limit that it bears on.

These count the kernels' large products and passes, and nothing else. So a share of a limit is a lower bound.
"""

from torchsr.benchmarks import planning
from torchsr.benchmarks.limits import ARITHMETIC, FAR_CACHE, NEAR_CACHE
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

FLOAT = 4  # bytes
CHOOSING = 1 / 3  # the share of Pinball's steps on which there is a choice, and so a second level of rollouts
PASSES = 2 + CHOOSING  # over the memory in a step of Pinball: the observation, and each level of rollouts


def _sizes(model: str, env: str) -> dict[str, int]:
    """Return how many numbers each of an agent's tensors holds."""
    agent = resolve(gather([{"model": model, "env": env}])).build(0, 1)[1]
    return {name: tensor.numel() for name, tensor in agent.state_dict().items()}


def _under(sizes: dict[str, int], prefix: str) -> int:
    return sum(size for name, size in sizes.items() if name.startswith(prefix))


def active_inference() -> dict[str, float]:
    return {ARITHMETIC: planning.work_per_step(*planning.population(16)).operations}


def cscg() -> dict[str, float]:
    """A second level sets out from a belief in every state, so it reads the whole start and the whole head."""
    sizes = _sizes("cscg", "pinball")
    return {FAR_CACHE: FLOAT * CHOOSING * (sizes["memory.graphs.background"] + sizes["head.weights"])}


def lstm() -> dict[str, float]:
    """Each of a step's two turns reads the recurrent matrix, and learning does so again, forwards and backwards."""
    sizes = _sizes("lstm", "pinball")
    recurrent, head = sizes["memory.weights.recurrent"], _under(sizes, "head.target")
    return {FAR_CACHE: FLOAT * (PASSES * (_under(sizes, "memory.weights") + recurrent) + 4 * recurrent + head)}


def rwkv() -> dict[str, float]:
    sizes = _sizes("rwkv", "pinball")
    both_turns = 2 * _under(sizes, "memory.weights") - sizes["memory.weights.readout"]
    return {FAR_CACHE: FLOAT * (PASSES * both_turns + _under(sizes, "head.target"))}


def small_lstm() -> dict[str, float]:
    """Four actions and the TD target are five branches. With the policy's trials that makes 29 imagined steps."""
    sizes = _sizes("lstm", "four-rooms")
    step, imagined = _under(sizes, "memory.weights") + sizes["memory.weights.recurrent"], 5 + 4 + 4 * (1 + 4)
    judged, learning = 1 + 5 + 4 * 5, 3
    return {ARITHMETIC: 2 * ((imagined + 1 + learning) * step + (judged + learning) * _under(sizes, "head.target"))}


def dhtm() -> dict[str, float]:
    """Each prediction reads a belief, writes and reads its excitations, and writes a belief."""
    predictions = 2 + CHOOSING * 2 * 3
    return {NEAR_CACHE: FLOAT * 4 * predictions * _sizes("dhtm", "pinball")["memory.segments.owned"]}


def em(clones: int) -> dict[str, float]:
    """Forward, backward and counts each take a multiply-add per entry of a block; the first two read the block."""
    return {ARITHMETIC: 3 * 2 * clones**2, NEAR_CACHE: 2 * FLOAT * clones**2}
