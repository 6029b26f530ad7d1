"""Write settings.md from the settings' own definitions."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchsr.core.phases import Criterion
from torchsr.envs.box.world import BoxPhase
from torchsr.envs.finite.graph import GraphPhase
from torchsr.envs.finite.protocol import Cue, Drift
from torchsr.envs.mazes.alternating_mazes import AlternatingPhase
from torchsr.envs.mazes.maze import MazePhase
from torchsr.envs.pinball.world import PinballPhase
from torchsr.envs.tasks.tracks import TrackPhase
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import LogSettings, RunSettings

INTRO = "# Settings\n\nEvery key of a config. This page is written by `docs/make_settings.py`.\n"


def _default(field: Any) -> str:
    value = field.default
    plain = isinstance(value, bool | int | float | str) and "\n" not in str(value)
    return f"`{json.dumps(value)}`" if plain else ""


def _table(prefix: str, classes: dict[str, Any]) -> Iterator[str]:
    """Yield a row for each distinct setting, naming the classes that have it if there are several."""
    rows: dict[tuple[str, str, str], list[str]] = {}
    for name, settings in classes.items():
        for key, field in settings.model_fields.items():
            if field.description:
                rows.setdefault((key, _default(field), " ".join(field.description.split())), []).append(name)
    several = len(classes) > 1
    yield "| Key | Default | Meaning |" + " Of |" * several
    yield "|---|---|---|" + "---|" * several
    for (key, default, meaning), names in sorted(rows.items(), key=lambda row: -len(row[1])):
        owners = "all" if len(names) == len(classes) else ", ".join(names)
        yield f"| `{prefix}{key}` | {default} | {meaning} |" + f" {owners} |" * several


def page() -> str:
    def registered(kind: str, known: dict[str, str]) -> dict[str, Any]:
        return {name: registry.find(kind, name, known).Settings for name in known}

    sections = {
        "The run": _table("", {"": RunSettings}),
        "Logging": _table("log.", {"": LogSettings}),
        "Models": _table("model.", registered("model", registry.MODELS)),
        "Worlds": _table("env.", registered("env", registry.ENVS | {"gym:ID": registry.GYM})),
        "Phases": _table(
            "protocol.N.",
            {"mazes": MazePhase, "graphs": GraphPhase, "linear-track": TrackPhase}
            | {"pinball": PinballPhase, "noisy-box": BoxPhase, "alternating-mazes": AlternatingPhase},
        ),
        "A criterion": _table("protocol.N.criterion.", {"": Criterion}),
        "Drift": _table("protocol.N.drift.", {"": Drift}),
        "A cue": _table("protocol.N.cues.N.", {"": Cue}),
    }
    return INTRO + "".join(f"\n## {title}\n\n" + "\n".join(rows) + "\n" for title, rows in sections.items())


if __name__ == "__main__":
    Path(__file__).with_name("settings.md").write_text(page(), encoding="utf-8")
