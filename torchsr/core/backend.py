"""Which device and which backend run a population."""

import torch

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent

WORTH_COMPILING = 20_000_000  # agent-steps that repay a CPU's time spent compiling


def find_device(name: str) -> torch.device:
    """Return the device, numbered if it is a GPU, or raise ``UserError`` if this machine lacks it."""
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise UserError(f"device = '{name}' is not supported. Use 'cpu', 'cuda' or 'cuda:N'.")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        found = f"has {count} CUDA device(s), numbered from 0" if count else "has no CUDA device that torch can use"
        raise UserError(f"device = '{name}' is not available: this machine {found}.")
    return torch.device("cuda", torch.cuda.current_device()) if device == torch.device("cuda") else device


def without_kernel(env: type[Env], agent: type[Agent], beyond_kernel: str | None) -> str | None:
    """Return the class or the setting that has no fused kernel, if there is one.

    ``beyond_kernel`` is what the model's settings say of themselves.
    """
    # A kernel restates one class. A subclass may have changed the rules, so it must name the kernel itself.
    return next((role.__name__ for role in (env, agent) if not vars(role).get("kernel")), beyond_kernel)


def choose_backend(
    wanted: str, device: torch.device, env: type[Env], agent: type[Agent], beyond_kernel: str | None, agent_steps: int
) -> str:
    """Return the backend to run; for ``auto``, the one that is usually the fastest of those that apply."""
    lacking = without_kernel(env, agent, beyond_kernel)
    if env.steps_on_host:
        if wanted in ("compiled", "fused"):
            raise UserError(f"backend = '{wanted}' cannot run a world that steps in Python. Use backend = 'auto'.")
        return "torch"
    if wanted == "auto":
        if not lacking:
            return "fused"
        return "compiled" if device.type == "cuda" or agent_steps >= WORTH_COMPILING else "torch"
    if wanted == "fused" and lacking:
        raise UserError(f"backend = 'fused' needs a kernel, and {lacking} has none. Use backend = 'auto'.")
    return wanted
