"""A table of cells or positions, as choices in mazes."""

import itertools
from pathlib import Path

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.envs.mazes.maze import check_size
from torchsr.envs.mazes.text import digits_notice
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices import tracking
from torchsr.trainers.fit.choices.layouts import POSITIONS, Layout
from torchsr.trainers.fit.choices.recordings import Recordings, maze_task
from torchsr.trainers.fit.choices.trials import Trial, Trials
from torchsr.trainers.readers.cells import spelling
from torchsr.trainers.readers.groups import group_labels
from torchsr.trainers.readers.mazes import read_maze
from torchsr.trainers.readers.table import Table

OFF_THE_FLOOR = "in a wall or off the maze"
Visit = tuple[int, int]
"""A cell, or -1 if it is off the maze, and the row at which it was entered."""


def _maze_files(mazes: Path, table: Table) -> tuple[dict[str, Path], np.ndarray]:
    """Return the files by stem, and each row's stem."""
    files = (
        [file for file in sorted(mazes.iterdir()) if file.is_file() and file.name[0] != "."]
        if mazes.is_dir()
        else [mazes]
    )
    found = {file.stem.casefold(): file for file in sorted(files, key=lambda file: file.suffix.lower() == ".txt")}
    if "maze" in table:
        stems = {spelling(stem).lstrip("0"): stem for stem in found} | {stem: stem for stem in found}  # 1 for 01.txt
        labels = group_labels(table, "maze")
        named = {label: label and stems.get(label.casefold().removesuffix(".txt"), label) for label in set(labels)}
        return found, np.array([named[label] for label in labels], dtype=object)
    if len(found) != 1:
        raise UserError(f"--mazes {mazes} holds {len(found)} files, and the data have no column 'maze' to say which.")
    return found, np.full(len(table), next(iter(found)), dtype=object)


class Paths:
    """Follows each trial through its maze. A row is used if a choice begins or ends on it."""

    def __init__(self, table: Table, kind: Layout, mazes: Path, skip_invalid: bool) -> None:
        self.table, self.kind, self.mazes, self.skip_invalid = table, kind, mazes, skip_invalid
        self.files, self.stems = _maze_files(mazes, table)
        used = [stem for stem in dict.fromkeys(self.stems) if stem in self.files] or list(self.files)[:1]
        if not used:
            raise UserError(f"--mazes {mazes} holds no files.")
        drawn = [read_maze(str(self.files[stem]), Path(), routes=False).split() for stem in used]
        self.shape = height, width = len(drawn[0]), len(drawn[0][0])
        for stem, rows in zip(used, drawn, strict=True):
            check_size(self.shape, rows)
            if notice := digits_notice(str(self.files[stem]), "\n".join(rows)):
                notify(notice)
        self.layouts = {stem: layout for layout, stem in enumerate(used)}
        self.walls = np.array([[list(row) for row in rows] for rows in drawn]) == "#"
        states = [str(cell) for cell in range(height * width)]
        self.found = Recordings(maze_task(drawn), self.shape, states, ["up", "right", "down", "left"])
        self.moves, self.goals = self.found.task.moves.tolist(), self.found.task.goals.tolist()
        self.solid = self.walls.reshape(len(drawn), -1).tolist()
        self.used, self.faulty = np.zeros((2, len(table)), dtype=bool)
        self.other_base = ""
        """The advice to count cells the other way, if the rows fit the mazes better so."""

    def read(self, one_based: bool, extent: list[float] | None) -> Recordings:
        table, account, tracked = self.table, self.table.account, self.kind == POSITIONS
        clock = "step" if "step" in table else "time" if tracked and "time" in table else None
        trials = [part for trial in Trials(table, clock) for part in self._by_maze(trial)]
        table.point_out_twins("subjects", [trial.subject for trial in trials])
        self.places = np.column_stack([table.numbers(key, tracked) for key in self.kind[:: -1 if tracked else 1]])
        account.leave_out(np.isnan(self.places).any(1), "with no position")
        self.present, self.base = account.kept, int(one_based)
        self.found.left_out["missing"] = int((table.filled & ~self.present).sum())
        if not self.present.any():
            raise UserError(f"{table.name} has no row with both {' and '.join(self.kind)}. {account.text()}")
        self.places[~self.present] = np.nan
        if tracked:
            longer = [trial.rows for trial in trials if len(trial.rows) > 1]  # and so no row of totals
            rows = np.concatenate(longer) if longer else np.arange(len(table))
            self.places = tracking.in_cells(self.places, rows, self.walls, extent)
        else:
            self._compare_bases(trials)
            self.cells = self._cells(self.base).tolist()
        choices: dict[str, list[tuple[float, ...]]] = {}
        for trial in trials:
            choices.setdefault(trial.subject, []).extend(self._choices(trial))
        account.leave_out(~self.used & self.faulty, "in an invalid move")
        account.leave_out(~self.used, "with no move before or after")
        if invalid := self.found.left_out["invalid"]:
            account.remarks.append(f"{invalid:,} invalid move(s) are skipped.")
        if 4 * (off := int((account.reasons == OFF_THE_FLOOR).sum())) > self.present.sum():
            notify(
                f"warning: {off / self.present.sum():.0%} of the positions are {OFF_THE_FLOOR}, so the maze's edges "
                "may be wrong. Give them as --extent LEFT,TOP,RIGHT,BOTTOM; if y grows upwards, TOP is the larger."
            )
        if self.other_base:
            notify(f"warning: the cells of {table.name} are read as counting from {self.base}. {self.other_base}")
        return self.found.add(choices, table.name, account)

    def _by_maze(self, trial: Trial) -> list[Trial]:
        rows = trial.rows[self.stems[trial.rows] != ""]
        changes = np.flatnonzero(self.stems[rows[1:]] != self.stems[rows[:-1]]) + 1
        return [trial._replace(rows=part) for part in np.split(rows, changes) if len(part)]

    def _cells(self, base: int) -> np.ndarray:
        places = self.places - base
        inside = ((places >= 0) & (places < self.shape) & (places % 1 == 0)).all(1)
        return np.where(inside, places @ [self.shape[1], 1], -1).astype(int)

    def _compare_bases(self, trials: list[Trial]) -> None:
        """Check every row, since those after the goal may be the only ones that show a shift."""
        layouts = np.array([self.layouts.get(stem, -1) for stem in self.stems])
        known, lasts = self.present & (layouts >= 0), [trial.rows[-1] for trial in trials]

        def misfit(base: int) -> tuple[int, int]:
            cells = self._cells(base)
            faults = known & ((cells < 0) | self.walls.reshape(len(self.walls), -1)[layouts, cells])
            arrivals = known & (cells >= 0) & self.found.task.goals[layouts, cells]
            return int(faults.sum()), -int(arrivals[lasts].sum())

        own, other = misfit(self.base), misfit(1 - self.base)
        if other < own:
            why = "more rows are on the floor" if other[0] < own[0] else "more trials end on the goal"
            remedy = "leave out" if self.base else "add"
            self.other_base = f"Counting from {1 - self.base}, {why}: if they count so, {remedy} --one-based."

    def _shown(self, row: int) -> str:
        return "(" + ", ".join(self.table.cells(key)[row] for key in self.kind) + ")"

    def _refuse(self, trial: Trial, row: int, problem: str) -> None:
        if not self.skip_invalid:
            where = f"{self.table.name}: {self.table.account.where(row)}, subject {trial.subject}, trial {trial.label}"
            advice = f"{self.other_base} Otherwise " * bool(self.other_base)
            raise UserError(f"{where}: {problem} {advice}--skip-invalid skips and counts such moves.")

    def _fault(self, layout: int, one: Visit, other: Visit) -> tuple[int, str] | None:
        """Return the row at fault and its problem, if a move is impossible."""
        for cell, row in (one, other):
            if cell < 0:
                counting = f"counting from {self.base}" + " (see --one-based)" * (not self.other_base)
                return row, f"{self._shown(row)} is no cell of the {self.shape[0]}×{self.shape[1]} maze, {counting}."
            if self.solid[layout][cell]:
                return row, f"{self._shown(row)} is a wall of the maze '{self.stems[row]}'."
        if one[0] != other[0] and other[0] not in self.moves[layout][one[0]]:
            move = f"{self._shown(one[1])} to {self._shown(other[1])}"
            return other[1], f"{move} is a jump in the maze '{self.stems[one[1]]}'."
        return None

    def _visits(self, rows: np.ndarray, layout: int) -> tuple[list[Visit], list[Visit]]:
        """Return the cells that a trial enters up to its goal, and those after it. Leave out all but the first."""
        account, counts = self.table.account, self.found.left_out
        if self.kind == POSITIONS:
            visits = list(tracking.visited(self.places, rows, self.walls[layout], self.found.task.moves[layout]))
        else:
            visits = [(self.cells[row], row) for row in rows.tolist()]
        arrival = next((n for n, (cell, _) in enumerate(visits) if cell >= 0 and self.goals[layout][cell]), len(visits))
        if arrival < len(visits):
            counts["after_goal"] += len(visits) - arrival - 1
            account.leave_out(rows[np.flatnonzero(rows == visits[arrival][1])[0] + 1 :], "after the goal")
        entries = [
            next(stay)
            for _, stay in itertools.groupby(visits[: arrival + 1], lambda visit: visit[0] if visit[0] >= 0 else visit)
        ]
        counts["repeated"] += len(visits[: arrival + 1]) - len(entries)
        idle = np.setdiff1d(rows, [row for _, row in entries])
        if self.kind == POSITIONS:
            account.leave_out(idle[~tracking.on_floor(self.places[idle], self.walls[layout])], OFF_THE_FLOOR)
        account.leave_out(idle, "repeated positions")
        return entries, visits[arrival + 1 :]

    def _choices(self, trial: Trial) -> list[tuple[float, ...]]:
        number, stem = self.found.number(*trial[:2]), self.stems[trial.rows[0]]
        if (layout := self.layouts.get(stem)) is None:
            self._refuse(
                trial, trial.rows[0], f"there is no maze '{stem}' in {self.mazes}. {suggest(stem, self.files)}"
            )
            self.found.left_out["invalid"] += len(trial.rows) - 1
            self.table.account.leave_out(trial.rows, "in an unknown maze")
            return []
        present = self.present[trial.rows]
        gaps = dict(zip(trial.rows.tolist(), np.cumsum(~present).tolist(), strict=True))
        choices, first = list[tuple[float, ...]](), True
        entries, beyond = self._visits(trial.rows[present], layout)
        for one, other in itertools.pairwise(entries):
            if fault := self._fault(layout, one, other):
                unseen = gaps[one[1]] != gaps[other[1]] and self.kind != POSITIONS
                if not (unseen and not self._fault(layout, one, one) and not self._fault(layout, other, other)):
                    self._refuse(trial, *fault)
                    self.found.left_out["invalid"] += 1
                    self.faulty[[one[1], other[1]]] = True
                first = True
                continue
            paid, action = self.goals[layout][other[0]], self.moves[layout][one[0]].index(other[0])
            choices.append((one[0], action, other[0], layout, number, other[1], paid, paid, first))
            self.used[one[1]] = self.used[other[1]] = True
            first = False
        for visit in beyond if self.other_base else ():
            if fault := self._fault(layout, visit, visit):
                self._refuse(trial, *fault)
        return choices
