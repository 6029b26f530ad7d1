"""A user's trials, as choices in a task."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from unicodedata import normalize

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.envs.maze import check_size
from torchsr.envs.maze_text import to_scene
from torchsr.fit.data import Choices, Task
from torchsr.trainers.console import notify
from torchsr.trainers.fit import tracking
from torchsr.trainers.fit.sequences import spelling
from torchsr.trainers.fit.trials import Sheet, Trial, read_sheet
from torchsr.trainers.sources import read_maze

MOST_STATES, MOST_ACTIONS = 300, 32  # of a task that is no maze
LEFT_OUT = {"after_goal": "rows after the goal", "repeated": "repeated positions", "invalid": "invalid move(s)"}


@dataclass
class Recordings:
    task: Task
    shape: tuple[int, int] | None
    """Of the maze."""
    states: list[str]
    actions: list[str]
    subjects: dict[str, Choices] = field(default_factory=dict)
    trials: dict[str, list[str]] = field(default_factory=dict)
    """Each subject's labels."""
    left_out: Counter[str] = field(default_factory=Counter)

    def add(self, found: dict[str, list[tuple[float, ...]]], path: Path) -> "Recordings":
        self.subjects = {subject: Choices.of(rows) for subject, rows in found.items() if rows}
        if not self.subjects:
            raise UserError(f"{path} holds no valid choice.")
        for kind, labels in (("subjects", found), ("states", self.states), ("actions", self.actions)):
            met: dict[str, str] = {}
            for label in labels:
                if (twin := met.setdefault(normalize("NFKC", label).casefold().rstrip("."), label)) != label:
                    notify(f"warning: {path} has the {kind} {twin!r} and {label!r}, which count as two.")
        self.left_out["subjects"] = len(found) - len(self.subjects)
        return self

    def number(self, trial: Trial) -> int:
        self.trials.setdefault(trial.subject, []).append(trial.label)
        return len(self.trials[trial.subject]) - 1


def maze_task(mazes: list[list[str]]) -> Task:
    scenes = [to_scene(rows) for rows in mazes]
    ahead = scenes[0].dynamics.next_state[..., 0]
    neighbours = np.where(ahead == np.arange(len(ahead))[:, None], -1, ahead)
    moves = [np.where(scene.walls[ahead], -1, neighbours) for scene in scenes]
    return Task(np.stack(moves), np.stack([scene.goals for scene in scenes]), neighbours)


def _maze_files(mazes: Path, sheet: Sheet) -> tuple[dict[str, Path], list[str]]:
    """Return the files by stem, and each row's stem."""
    files = (
        [file for file in sorted(mazes.iterdir()) if file.is_file() and file.name[0] != "."]
        if mazes.is_dir()
        else [mazes]
    )
    found = {file.stem.casefold(): file for file in sorted(files, key=lambda file: file.suffix.lower() == ".txt")}
    if "maze" in sheet:
        stems = {spelling(stem).lstrip("0"): stem for stem in found} | {stem: stem for stem in found}  # 1 for 01.txt
        return found, [stems.get(label.casefold().removesuffix(".txt"), label) for label in sheet.labels("maze")]
    if len(found) != 1:
        raise UserError(f"--mazes {mazes} holds {len(found)} files, and the data have no column 'maze' to say which.")
    return found, [next(iter(found))] * len(sheet.table.lines)


def read_paths(
    path: Path, mazes: Path, names: dict[str, str], one_based: bool, extent: list[float] | None, skip_invalid: bool
) -> Recordings:
    sheet, kind = read_sheet(path, names, [("row", "col"), ("x", "y")])
    files, stems = _maze_files(mazes, sheet)
    used = [stem for stem in dict.fromkeys(stems) if stem in files] or list(files)[:1]
    if not used:
        raise UserError(f"--mazes {mazes} holds no files.")
    drawn = [read_maze(str(files[stem]), Path(), routes=False).split() for stem in used]
    height, width = shape = len(drawn[0]), len(drawn[0][0])
    for rows in drawn:
        check_size(shape, rows)
    task, walls = maze_task(drawn), np.array([[list(row) for row in rows] for rows in drawn]) == "#"
    found = Recordings(task, shape, [str(cell) for cell in range(height * width)], ["up", "right", "down", "left"])
    places = (
        tracking.in_cells(sheet, shape, extent)
        if "x" in kind
        else np.column_stack([*map(sheet.numbers, kind)]) - one_based
    )
    inside = ((places >= 0) & (places < shape) & (places % 1 == 0)).all(1)
    cells = np.where(inside, places @ [width, 1], -1).astype(int).tolist()
    choices, layouts = dict[str, list[tuple[float, ...]]](), {stem: layout for layout, stem in enumerate(used)}
    moves, solid, goals = task.moves.tolist(), walls.reshape(len(walls), -1).tolist(), task.goals.tolist()

    def invalid(trial: Trial, row: int, problem: str, count: int = 1) -> None:
        found.left_out["invalid"] += count
        if not skip_invalid:
            where = f"{path}: line {sheet.table.lines[row]}, subject {trial.subject}, trial {trial.label}"
            raise UserError(f"{where}: {problem} --skip-invalid skips and counts such moves.")

    def shown(row: int) -> str:
        return "(" + ", ".join(sheet.cells(key)[row] for key in kind) + ")"

    order = next((key for key in ("step", "time") if key in sheet and (key == "step" or "x" in kind)), None)
    for whole in sheet.trials(order):
        changes = [n for n in range(1, len(whole.rows)) if stems[whole.rows[n]] != stems[whole.rows[n - 1]]]
        for trial in (whole._replace(rows=rows) for rows in np.split(whole.rows, changes)):
            own, number, stem = choices.setdefault(trial.subject, []), found.number(trial), stems[trial.rows[0]]
            if (layout := layouts.get(stem)) is None:
                invalid(
                    trial,
                    trial.rows[0],
                    f"there is no maze '{stem}' in {mazes}. {suggest(stem, files)}",
                    len(trial.rows) - 1,
                )
                continue
            path_taken = (
                list(tracking.visited(places, trial.rows, walls[layout], task.moves[layout]))
                if "x" in kind
                else [(cells[row], row) for row in trial.rows.tolist()]
            )
            first = True
            for place, ((here, row), (there, next_row)) in enumerate(itertools.pairwise(path_taken)):
                if here >= 0 and goals[layout][here]:
                    found.left_out["after_goal"] += len(path_taken) - place - 1
                    break
                if min(here, there) < 0:
                    at = row if here < 0 else next_row
                    invalid(
                        trial,
                        at,
                        f"{shown(at)} is no cell of the {height}×{width} maze, counting from {int(one_based)}; "
                        "see --one-based.",
                    )
                elif here == there:
                    found.left_out["repeated"] += 1
                    continue
                elif solid[layout][here] or there not in moves[layout][here]:
                    at = row if solid[layout][here] else next_row
                    what = (
                        f"{shown(at)} is a wall of"
                        if solid[layout][here] or solid[layout][there]
                        else f"{shown(row)} to {shown(at)} is a jump in"
                    )
                    invalid(trial, at, f"{what} the maze '{stem}'.")
                else:
                    paid = goals[layout][there]
                    own.append(
                        (here, moves[layout][here].index(there), there, layout, number, next_row, paid, paid, first)
                    )
                    first = False
                    continue
                first = True
    return found.add(choices, path)


def read_decisions(path: Path, names: dict[str, str], skip_invalid: bool) -> Recordings:
    """A row is a choice, and leads to the next row's state. A state offers the actions that anyone took in it."""
    sheet, _ = read_sheet(path, names, [("state", "action", "reward")])
    states, actions = ([spelling(cell) for cell in sheet.cells(key)] for key in ("state", "action"))
    for row in (
        row for row, cells in enumerate(zip(states, actions, strict=True)) if not all(cells) and not skip_invalid
    ):
        raise sheet.table.fault(
            row, names["action" if states[row] else "state"], "is empty. --skip-invalid skips such trials."
        )
    sheet.cells("reward")[:] = [cell or "0" for cell in sheet.cells("reward")]
    rewards, labels = sheet.numbers("reward"), [sorted(set(cells) - {""}) for cells in (states, actions)]
    if len(labels[0]) > MOST_STATES or len(labels[1]) > MOST_ACTIONS:
        raise UserError(
            f"{path} has {len(labels[0])} states and {len(labels[1])} actions; "
            f"the limits are {MOST_STATES} and {MOST_ACTIONS}."
        )
    task = Task(
        np.full((1, *map(len, labels)), -1), np.zeros((1, len(labels[0])), dtype=bool), np.zeros((0, 0), dtype=np.int64)
    )
    found, choices = Recordings(task, None, labels[0], labels[1]), dict[str, list[tuple[float, ...]]]()
    state_of, action_of = ({label: number for number, label in enumerate(own)} for own in labels)
    for trial in sheet.trials("step" if "step" in sheet else None):
        own, number, rows = choices.setdefault(trial.subject, []), found.number(trial), trial.rows.tolist()
        if not all(states[row] and actions[row] for row in rows):
            found.left_out["invalid"] += len(rows)
            continue
        for row, after in zip(rows, [*(state_of[states[row]] for row in rows[1:]), -1], strict=True):
            state, action = state_of[states[row]], action_of[actions[row]]
            task.moves[0, state, action] = 0
            own.append((state, action, after, 0, number, row, rewards[row], after < 0, row == rows[0]))
    return found.add(choices, path)
