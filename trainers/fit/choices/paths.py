"""A table of cells or positions, as choices in mazes."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.envs.mazes.maze import check_size
from torchsr.fit.data import Choices
from torchsr.trainers.fit.choices import extent, hidden_subjects, lost_frames, tracking
from torchsr.trainers.fit.choices.layouts import POSITIONS, Layout
from torchsr.trainers.fit.choices.maze_rewards import check_rewards
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.owners import Owners
from torchsr.trainers.fit.choices.recordings import Recordings, maze_task
from torchsr.trainers.fit.choices.trials import Trial, Trials
from torchsr.trainers.readers.cells import spelling
from torchsr.trainers.readers.groups import group_labels
from torchsr.trainers.readers.mazes import read_maze
from torchsr.trainers.readers.table import Table

OFF_THE_FLOOR = "in a wall or off the maze"
LOST = "where the tracker lost the animal"
MOST_CELLS = 2_000_000  # of all mazes together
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
        self.table = table
        self.kind = kind
        self.mazes = mazes
        self.skip_invalid = skip_invalid
        self.files, self.stems = _maze_files(mazes, table)
        used = [stem for stem in dict.fromkeys(self.stems) if stem in self.files] or list(self.files)[:1]
        if not used:
            raise UserError(f"--mazes {mazes} holds no files.")
        drawn = [read_maze(str(self.files[used[0]]), Path(), routes=False).split()]
        self.shape = height, width = len(drawn[0]), len(drawn[0][0])
        if (cells := len(used) * height * width) > MOST_CELLS:
            raise UserError(f"The mazes in {mazes} have {cells:,} cells in all, and the limit is {MOST_CELLS:,}.")
        drawn += [read_maze(str(self.files[stem]), Path(), routes=False).split() for stem in used[1:]]
        for rows in drawn:
            check_size(self.shape, rows)
        self.layouts = {stem: layout for layout, stem in enumerate(used)}
        self.marks = np.array([[list(row) for row in rows] for rows in drawn])
        self.walls = self.marks == "#"
        states = [str(cell) for cell in range(height * width)]
        self.found = Recordings(maze_task(drawn), self.shape, states, ["up", "right", "down", "left"])
        self.starts = self.marks.reshape(len(drawn), -1) == "S"
        self.moves = self.found.task.moves.tolist()
        self.goals = self.found.task.goals.tolist()
        self.solid = self.walls.reshape(len(drawn), -1).tolist()
        self.used, self.faulty = np.zeros((2, len(table)), dtype=bool)
        self.base = 0

    def read(self, owners: Owners, options: ChoiceOptions) -> Recordings:
        table = self.table
        account = table.account
        tracked = self.kind == POSITIONS
        clock = "step" if "step" in table else "time" if tracked and "time" in table else None
        ordered = Trials(table, owners, clock, options.order, one_row=False)
        trials = [part for trial in ordered for part in self._by_maze(trial)]
        self.places = np.column_stack([table.numbers(key, tracked) for key in self.kind[:: -1 if tracked else 1]])
        account.leave_out(np.isnan(self.places).any(1), "with no position")
        if not account.kept.any():
            raise UserError(f"{table.name} has no row with both {' and '.join(self.kind)}. {account.text()}")
        self.places[~account.kept] = np.nan
        rows, trial, layout = self._frames(trials)
        if tracked and len(rows):
            account.leave_out(rows[lost_frames.at_a_code(self.places[rows], trial)], LOST)
            rows, trial, layout = self._frames(trials)
        hidden_subjects.check_tracks(table, self.places[rows], rows)
        if tracked:
            self._read_track(rows, trial, layout, options.extent)
        else:
            self._choose_base(rows, trial, layout, options.one_based)
            self.cells = self._cells(self.base).tolist()
        self.present = account.kept
        self.found.left_out["missing"] = int((table.filled & ~self.present).sum())
        choices: dict[str, list[tuple[float, ...]]] = {}
        for own in trials:
            choices.setdefault(own.subject, []).extend(self._choices(own))
        account.leave_out(~self.used & self.faulty, "in an invalid move")
        account.leave_out(~self.used, "with no move before or after")
        if invalid := self.found.left_out["invalid"]:
            account.remarks.append(f"{invalid:,} invalid move(s) are skipped.")
        self.found.add(choices, table.name, account)
        self._check_digits()
        if not tracked and "reward" in table:
            cells = self._cells(self.base)
            layouts = [self.layouts.get(stem, 0) for stem in self.stems]
            check_rewards(table, trials, self.found.task.goals[layouts, cells] & (cells >= 0))
        return self.found

    def _check_digits(self) -> None:
        """Digits are floor. Stop at a maze of 0s and 1s in which nobody ever enters the cells of one of the two."""
        made = Choices.joined(self.found.subjects.values())
        entered = set(self.marks.reshape(len(self.marks), -1)[made.layout, made.after].tolist())
        digits = {mark for mark in np.unique(self.marks).tolist() if mark.isdigit()}
        if digits and digits <= {"0", "1"} and not self.walls.any() and (avoided := digits - entered):
            raise UserError(
                f"No subject ever enters a cell marked {min(avoided)} in {self.mazes}, but a digit is a colour of the "
                "floor. If those cells are walls, write them as '#'. If they are floor, write them as '.'."
            )

    def _frames(self, trials: list[Trial]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows that have a place in a known maze, in their order, and each one's trial and layout.

        A trial of one row has no move, and may be a row of totals.
        """
        trials = [trial for trial in trials if len(trial.rows) > 1 and self.stems[trial.rows[0]] in self.layouts]
        lengths = [len(trial.rows) for trial in trials]
        rows = np.concatenate([np.empty(0, dtype=int), *(trial.rows for trial in trials)])
        layouts = np.array([self.layouts[self.stems[trial.rows[0]]] for trial in trials], dtype=int)
        kept = self.table.account.kept[rows]
        return rows[kept], np.arange(len(trials)).repeat(lengths)[kept], layouts.repeat(lengths)[kept]

    def _read_track(self, rows: np.ndarray, trial: np.ndarray, layout: np.ndarray, edges: list[float] | None) -> None:
        """Turn the places into cells, and leave out the glitches."""
        if not len(rows):
            return
        goals = self.found.task.goals.reshape(self.walls.shape)
        track = extent.Track(self.places[rows], trial, layout, self.walls, goals)
        if edges is None:
            edges = extent.guess_extent(track)
        else:
            extent.check_extent(track, edges, self.skip_invalid)
        self.places = extent.in_cells(self.places, self.shape, edges)
        self.table.account.leave_out(rows[lost_frames.in_a_glitch(self.places[rows], trial)], LOST)

    def _by_maze(self, trial: Trial) -> list[Trial]:
        rows = trial.rows[self.stems[trial.rows] != ""]
        changes = np.flatnonzero(self.stems[rows[1:]] != self.stems[rows[:-1]]) + 1
        return [trial._replace(rows=part) for part in np.split(rows, changes) if len(part)]

    def _cells(self, base: int) -> np.ndarray:
        places = self.places - base
        inside = ((places >= 0) & (places < self.shape) & (places % 1 == 0)).all(1)
        return np.where(inside, places @ [self.shape[1], 1], -1).astype(int)

    def _choose_base(self, rows: np.ndarray, trial: np.ndarray, layout: np.ndarray, one_based: bool | None) -> None:
        """Cells count from 0 if the mazes bear that out. Rows after the goal may be the only ones that show a shift."""
        self.base = int(bool(one_based))
        if not len(rows):
            return
        firsts = np.diff(trial, prepend=-1) != 0
        lasts = np.diff(trial, append=-1) != 0

        def misfit(base: int) -> tuple[int, int]:
            cells = self._cells(base)[rows]
            faults = (cells < 0) | self.walls.reshape(len(self.walls), -1)[layout, cells]
            marks = (lasts & self.found.task.goals[layout, cells]) | (firsts & self.starts[layout, cells])
            return int(faults.sum()), -int((marks & ~faults).sum())

        own = misfit(self.base)
        other = misfit(1 - self.base)
        flags = ("--zero-based", "--one-based")
        if other[0] == 0 < own[0] or (one_based is None and other < own):
            why = "more rows are on the floor" if other[0] < own[0] else "more trials begin at S or end on G"
            remedy = f"add {flags[1 - self.base]}" if one_based is None else f"give {flags[1 - self.base]} instead"
            insist = f" If they do not, add {flags[0]}." if one_based is None else ""
            if one_based is None or not self.skip_invalid:
                finding = f"If the cells of {self.table.name} count from {1 - self.base}, {why}."
                raise UserError(f"{finding} If they do, {remedy}.{insist}")
        if one_based is None and other == own and not own[0]:
            raise UserError(
                f"No row or col of {self.table.name} is 0, and its cells suit the maze as well if they count from 1. "
                "Add --one-based if they do, or --zero-based if they count from 0."
            )

    def _shown(self, row: int) -> str:
        return "(" + ", ".join(self.table.cells(key)[row] for key in self.kind) + ")"

    def _refuse(self, trial: Trial, row: int, problem: str) -> None:
        if not self.skip_invalid:
            where = f"{self.table.name}: {self.table.account.where(row)}, subject {trial.subject}, trial {trial.label}"
            raise UserError(f"{where}: {problem} --skip-invalid skips and counts such moves.")

    def _fault(self, layout: int, one: Visit, other: Visit) -> tuple[int, str] | None:
        """Return the row at fault and its problem, if a move is impossible."""
        for cell, row in (one, other):
            if cell < 0:
                size = f"{self.shape[0]}×{self.shape[1]}"
                return row, f"{self._shown(row)} is no cell of the {size} maze, counting from {self.base}."
            if self.solid[layout][cell]:
                return row, f"{self._shown(row)} is a wall of the maze '{self.stems[row]}'."
        if one[0] != other[0] and other[0] not in self.moves[layout][one[0]]:
            move = f"{self._shown(one[1])} to {self._shown(other[1])}"
            return other[1], f"{move} is a jump in the maze '{self.stems[one[1]]}'."
        return None

    def _runs(self, visits: list[Visit], layout: int) -> Iterator[tuple[list[Visit], list[Visit]]]:
        """Yield the visits up to a goal, and those after it.

        Without a column of trials, another run begins where the subject is next put somewhere that it did not walk to.
        """
        begin = 0
        arrival = None
        for number, visit in enumerate(visits):
            if arrival is not None and "trial" not in self.table and self._is_put(layout, visits[number - 1], visit):
                yield visits[begin : arrival + 1], visits[arrival + 1 : number]
                begin = number
                arrival = None
            if arrival is None and visit[0] >= 0 and self.goals[layout][visit[0]]:
                arrival = number
        end = len(visits) if arrival is None else arrival + 1
        yield visits[begin:end], visits[end:]

    def _is_put(self, layout: int, one: Visit, other: Visit) -> bool:
        return not self._fault(layout, other, other) and bool(self._fault(layout, one, other))

    def _choices(self, trial: Trial) -> list[tuple[float, ...]]:
        account = self.table.account
        stem = self.stems[trial.rows[0]]
        if (layout := self.layouts.get(stem)) is None:
            self.found.number(trial.subject, trial.label)
            self._refuse(
                trial, trial.rows[0], f"there is no maze '{stem}' in {self.mazes}. {suggest(stem, self.files)}"
            )
            self.found.left_out["invalid"] += len(trial.rows) - 1
            account.leave_out(trial.rows, "in an unknown maze")
            return []
        present = self.present[trial.rows]
        gaps = dict(zip(trial.rows.tolist(), np.cumsum(~present).tolist(), strict=True))
        rows = trial.rows[present]
        if self.kind == POSITIONS:
            visits = list(
                tracking.visited(
                    self.places, rows, self.walls[layout], self.found.task.moves[layout], self.goals[layout]
                )
            )
        else:
            visits = [(self.cells[row], row) for row in rows.tolist()]
        runs = list(self._runs(visits, layout))
        places = {row: place for place, row in enumerate(rows.tolist())}
        ends = [*(places[run[0][1]] for run, _ in runs[1:]), len(rows)]
        choices = []
        entered = []
        for (run, beyond), end in zip(runs, ends, strict=True):
            self.found.left_out["after_goal"] += len(beyond)
            if run and run[-1][0] >= 0 and self.goals[layout][run[-1][0]]:
                account.leave_out(rows[places[run[-1][1]] + 1 : end], "after the goal")
            entries = [
                next(stay) for _, stay in itertools.groupby(run, lambda visit: visit[0] if visit[0] >= 0 else visit)
            ]
            self.found.left_out["repeated"] += len(run) - len(entries)
            entered += [row for _, row in entries]
            choices += self._moves(trial, layout, entries, gaps)
        idle = np.setdiff1d(rows, entered)
        if self.kind == POSITIONS:
            account.leave_out(idle[~tracking.on_floor(self.places[idle], self.walls[layout])], OFF_THE_FLOOR)
        account.leave_out(idle, "repeated positions")
        return choices

    def _moves(self, trial: Trial, layout: int, entries: list[Visit], gaps: dict[int, int]) -> list[tuple[float, ...]]:
        """``gaps`` counts, for each row, the trial's rows without a position up to it."""
        label = trial.label if "trial" in self.table else str(len(self.found.trials.get(trial.subject, ())) + 1)
        number = self.found.number(trial.subject, label)
        choices: list[tuple[float, ...]] = []
        first = True
        for one, other in itertools.pairwise(entries):
            if fault := self._fault(layout, one, other):
                unseen = gaps[one[1]] != gaps[other[1]]
                if not unseen or self._fault(layout, one, one) or self._fault(layout, other, other):
                    self._refuse(trial, *fault)
                    self.found.left_out["invalid"] += 1
                    self.faulty[[one[1], other[1]]] = True
                first = True
                continue
            paid = self.goals[layout][other[0]]
            action = self.moves[layout][one[0]].index(other[0])
            choices.append((one[0], action, other[0], layout, number, other[1], paid, paid, first))
            self.used[one[1]] = self.used[other[1]] = True
            first = False
        return choices
