"""``torchsr demo``: who finds the detour?"""

from pathlib import Path

from torchsr.trainers.config import registry
from torchsr.trainers.console import print_table
from torchsr.trainers.papers.russek2017.design import TASKS
from torchsr.trainers.papers.russek2017.probe import probe_of
from torchsr.trainers.store import expected
from torchsr.trainers.store import folder as files
from torchsr.trainers.train.command import train


def run_demo(out: Path | None, agents: int = 200) -> Path:
    """Train each tabular model into a folder of its own; return the folder that holds them."""
    out, task, rows = out or files.new_name("demo"), TASKS["detour"], []
    models = registry.TABULAR
    files.refuse_if_used(out)
    for model in models:
        files.refuse_if_used(out / model, writes=expected.RUN | expected.EPISODES)
    print(f"{agents} agents of each model learn the straight way to a reward, and then meet a barrier on it.")
    print("A model's kernel is compiled the first time that it runs.", flush=True)
    for model in models:
        run = train(task.preset, model=model, agents=agents, out=out / model)
        probe = probe_of(task, run.env, run.agent)
        rows.append((model, "yes" if probe.verdict() else "no", f"{probe.share():.0%}"))
    print_table("Who would take the detour from the start?", ("model", "the median agent", "single agents"), rows)
    return out
