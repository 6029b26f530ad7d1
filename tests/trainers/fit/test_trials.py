"""Sessions, clocks, cells and tracked positions: which choices a table of paths holds."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import torchsr
from tests.trainers.tables import advice_in, choices_in, moves
from torchsr import UserError

OPEN = "S....\n.....\n.....\n.....\n....G\n"


def walks(seed, trials, side=5):
    """Return random paths from one corner to the other, and their choices."""
    rng, paths = np.random.default_rng(seed), []
    for _ in range(trials):
        path = [(0, 0)]
        while path[-1] != (side - 1, side - 1):
            cell = np.add(path[-1], [(-1, 0), (0, 1), (1, 0), (0, -1)][rng.choice(4, p=[0.15, 0.35, 0.35, 0.15])])
            path += [tuple(cell.tolist())] * bool(0 <= cell.min() <= cell.max() < side)
        paths.append(path)
    return paths


def table_of(paths, per_session=4):
    """Each session's trial numbers and clock begin again, the clock at a time of its own."""
    rows = []
    for number, path in enumerate(paths):
        session, trial = divmod(number, per_session)
        began = 500 * trial + 0.37 * session
        rows += [("A", session + 1, trial + 1, step, began + step, *cell) for step, cell in enumerate(path)]
    table = pd.DataFrame(rows, columns=["subject", "session", "trial", "step", "time", "row", "col"])
    return table.assign(x=table.col + 0.5, y=table.row + 0.5)


def steps_of(paths):
    return [(5 * r + c, 5 * s + d, n == 0) for path in paths for n, ((r, c), (s, d)) in enumerate(pairwise(path))]


def read(home, table, columns=None, maze=OPEN, **options):
    (home / "open.txt").write_text(maze)
    text = table[columns.split() if columns else table.columns].to_csv(index=False)
    made = next(iter(moves(choices_in(home, text, "open.txt", **options)[0]).values()))
    return [(state, after, first) for state, _, after, _, first in made]


PATHS = walks(0, 12)
TABLE, STEPS = table_of(PATHS), steps_of(PATHS)


@pytest.mark.parametrize("groups", ["subject session trial", "subject trial", "trial"])
@pytest.mark.parametrize("places", ["row col", "step row col", "x y", "time x y", "step x y"])
def test_restarting_trials_and_clocks_keep_the_files_order(home, groups, places):
    assert read(home, TABLE, f"{groups} {places}") == STEPS


@pytest.mark.parametrize("columns", ["session trial row col", "session row col", "trial time x y", "step row col"])
def test_sessions_of_one_trial_stay_apart(home, columns):
    assert read(home, table_of(PATHS, 1), columns) == STEPS


@pytest.mark.parametrize("places", ["step row col", "time x y"])
def test_shuffled_rows_are_sorted_by_session_and_refused_without_it(home, capsys, places):
    shuffled = TABLE.sample(frac=1, random_state=0)
    assert read(home, shuffled, f"session trial {places}") == STEPS and "are not in order" in capsys.readouterr().err
    with pytest.raises(UserError, match="repeats that of line .* add a column 'session'"):
        read(home, shuffled.assign(time=shuffled.step), f"trial {places}")


def test_sessions_are_honoured_in_a_table_that_is_sorted_by_trial(home):
    named = TABLE.assign(session=TABLE.session.map({1: "pre", 2: "lesion", 3: "post"}))
    assert read(home, named.sort_values("trial", kind="stable"), "session trial row col") == STEPS


def test_sessions_that_take_turns_are_not_gathered(home):
    table = table_of(PATHS, 12)
    assert read(home, table.assign(session=table.trial % 2), "session trial step row col") == STEPS


def test_swapped_frames_are_no_new_trial_and_a_missing_time_keeps_its_place(home):
    table = TABLE.iloc[[0, 1, 2, 3, 5, 4, *range(6, len(TABLE))]].reset_index(drop=True)
    table.loc[[0, 7, len(PATHS[0])], "time"] = np.nan
    assert read(home, table, "trial time x y") == STEPS


def test_a_copied_row_is_refused_where_steps_are_numbered(home):
    with pytest.raises(UserError, match="line 4, column 'step' repeats that of line 3"):
        read(home, TABLE.iloc[[0, 1, *range(1, len(TABLE))]], "trial step row col")


def test_cells_that_count_from_one_are_noticed_even_after_the_goal(cli, home):
    (home / "open.txt").write_text("S..\n...\n..G\n")
    (home / "data.csv").write_text("trial,row,col\n1,1,1\n1,1,2\n1,2,2\n1,2,3\n1,3,3\n")
    status, _, error = cli("fit choices data.csv --mazes open.txt --models random")
    assert status == 2 and "add --one-based" in error
    assert "4 choices" in cli("fit choices data.csv --mazes open.txt --models random --one-based")[1]
    assert "add --one-based" in cli("fit choices data.csv --mazes open.txt --models random --skip-invalid")[2]


def test_a_shift_that_stays_inside_the_maze_is_noticed_by_the_goal(home):
    (home / "m.txt").write_text("S....\n..G..\n.....\n")
    path = "row,col\n1,1\n2,1\n2,2\n2,3\n"
    with pytest.raises(UserError, match="more trials begin at S or end on G. If they do, add --one-based"):
        choices_in(home, path, "m.txt")
    assert choices_in(home, path, "m.txt", one_based=True)[0].subjects["1"].reward.tolist() == [0, 0, 1]
    with pytest.raises(UserError, match="Add --one-based if they do, or --zero-based"):
        choices_in(home, "row,col\n2,1\n2,2\n", "m.txt")
    with pytest.raises(UserError, match="give --zero-based instead"):
        read(home, TABLE, "trial row col", one_based=True)


@pytest.mark.parametrize("jitter", [0, 0.05, 0.12])
@pytest.mark.parametrize("border", [0, 1])
def test_centres_of_cells_give_the_true_path_without_an_extent(home, capsys, jitter, border):
    noise = np.random.default_rng(0).uniform(-jitter, jitter, (2, len(TABLE)))
    table = TABLE.assign(x=20 * (TABLE.x + noise[0]), y=20 * (TABLE.y + noise[1]) + 3)
    maze = "\n".join(["#" * 7, *(f"#{row}#" for row in OPEN.split()), "#" * 7]) if border else OPEN
    found = read(home, table, "trial x y", maze)
    assert found == read(home, TABLE.assign(row=TABLE.row + border, col=TABLE.col + border), "trial row col", maze)
    extent = capsys.readouterr().err.partition("--extent=")[2].partition(".\n")[0]
    assert read(home, table, "trial x y", maze, extent=extent.split(",")) == found


def test_an_extent_that_cannot_be_told_is_asked_for_and_a_wrong_one_is_refused(home):
    with pytest.raises(UserError, match="edges cannot be told .* --extent"):
        read(home, TABLE[TABLE.col < 3], "trial x y")
    with pytest.raises(UserError, match="seems to hold the centres of cells"):
        read(home, TABLE, "trial x y", extent=[0.5, 0.5, 4.5, 4.5], skip_invalid=True)
    with pytest.raises(UserError, match="upside down. Give --extent=0,5,5,0"):
        read(home, TABLE.assign(y=5 - TABLE.y), "trial x y", extent=[0, 0, 5, 5])
    with pytest.raises(UserError, match="upside down, as with --extent=0,5,5,0"):
        read(home, TABLE.assign(y=5 - TABLE.y), "trial x y")
    assert read(home, TABLE.assign(y=5 - TABLE.y), "trial x y", extent=[0, 5, 5, 0]) == STEPS


def test_frames_before_the_animal_is_put_in_are_no_sign_of_a_wrong_extent(home):
    first = TABLE[: len(PATHS[0])]
    outside = first[: len(first) * 2 // 3].assign(x=lambda table: -3 - table.step / 100)
    assert read(home, pd.concat([outside, first]), "x y", extent=[0, 0, 5, 5]) == steps_of(PATHS[:1])


def test_a_maze_whose_walls_are_written_as_ones_is_refused(home):
    (home / "m.txt").write_text("S00\n110\nG00\n")
    with pytest.raises(UserError, match="No subject ever enters a cell marked 1 .* write them as '#'"):
        choices_in(home, "row,col\n0,0\n0,1\n0,2\n1,2\n", "m.txt")
    assert len(choices_in(home, "row,col\n0,0\n0,1\n1,1\n", "m.txt")[0].subjects["1"].state) == 2


def deeplabcut(individuals=("",)):
    """The nose follows the first path, with frames of low likelihood far from it."""
    track = np.repeat([(20 * c + 10, 20 * r + 10, 0.99) for r, c in PATHS[0]], 3, 0)
    track[1::3] = 90, 10, 0.3
    levels = [["net"], individuals, ["tail", "nose"], ["x", "y", "likelihood"]]
    columns = pd.MultiIndex.from_product(levels, names=["scorer", "individuals", "bodyparts", "coords"])
    frame = pd.DataFrame(np.hstack([np.ones((len(track), len(columns) - 3)), track]), columns=columns)
    return frame if len(individuals) > 1 else frame.droplevel("individuals", axis=1)


@pytest.mark.parametrize("form", [lambda f: f.to_csv(), lambda f: f.to_csv(sep=";", decimal=","), lambda f: f])
@pytest.mark.parametrize("animal", [None, "b"])
def test_deeplabcuts_table_reads_as_saved(home, form, animal):
    (home / "open.txt").write_text(OPEN)
    data, options = (
        form(deeplabcut(["a", "b"]) if animal else deeplabcut()),
        {"extent": [0, 0, 100, 100], "individual": animal},
    )
    found, account = choices_in(home, data, "open.txt", body_part="Nose", **options)
    assert [(state, after, first) for state, _, after, _, first in moves(found)["1"]] == steps_of(PATHS[:1])
    assert account.summary()["left_out"]["with a likelihood under --min-likelihood 0.6"] == len(PATHS[0])
    with pytest.raises(UserError, match="2 body parts: tail, nose. Choose one, as in --body-part"):
        choices_in(home, data, "open.txt", **options)
    options |= {"body_part": "nose", "min_likelihood": 0.2, "skip_invalid": True, "columns": ["subject="]}
    assert "likelihood" not in choices_in(home, data, "open.txt", **options)[1].text()


def test_the_contexts_of_a_tracked_point(home):
    fit = torchsr.fit_contexts(deeplabcut(), body_part="nose")
    assert fit.results["columns"] == ["x", "y"] and (fit.contexts[1::3] == -1).all()


def test_the_advice_on_columns_works(cli, home):
    rows = "".join(f"{subject}\t{n}\t{1 + n % 2}\t{n % 3}\n" for subject in (1, 2) for n in range(9))
    for header in ("subjID\ttrial\tchoice\toutcome", "ppt\ttrial_nr\taction\treward"):
        (home / "data.txt").write_text(f"{header}\n{rows}")
        status, _, error = cli("fit choices data.txt --models random")
        said = cli(f"fit choices data.txt --models random {advice_in(error, '--column')}")[1]
        assert status == 2 and "2 subject(s), 18 trials" in said
    assert "1 subject(s), 18 trials" in cli("fit choices data.txt --models random --column subject= --column trial=")[1]
    assert "Leave out --mazes" in cli("fit choices data.txt --mazes room.txt")[2]
