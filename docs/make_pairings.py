"""Write pairings.md by trying every model in every world."""

from pathlib import Path

from torchsr.core.errors import UserError
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

GYM = ("FrozenLake-v1", "MiniGrid-Empty-8x8-v0", "MiniGrid-DoorKey-5x5-v0", "Blackjack-v1")


def _runs(model: str, env: str) -> bool:
    try:
        resolve(gather([{"model": model, "env": env}]))
    except UserError:
        return False
    return True


def page() -> str:
    worlds: dict[tuple[str, ...], list[str]] = {}
    for env in (*registry.ENVS, *(f"gym:{name}" for name in GYM)):
        worlds.setdefault(tuple(model for model in registry.MODELS if _runs(model, env)), []).append(env)
    rows = [
        " | ".join(", ".join(f"`{name}`" for name in names) for names in (envs, models))
        for models, envs in worlds.items()
    ]
    intro = "# What runs on what\n\nWritten by `docs/make_pairings.py`. A maze file is like `four-rooms`.\n\n"
    return intro + "| Worlds | Models |\n|---|---|\n" + "".join(f"| {row} |\n" for row in rows)


if __name__ == "__main__":
    Path(__file__).with_name("pairings.md").write_text(page(), encoding="utf-8")
