"""A table reads alike however it is packed, and one that is too large is refused."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import torchsr
from tests.trainers.tables import bandit_table, choices_in, features_in, outcomes, outcomes_of, walk_in
from torchsr import UserError

TABLE = bandit_table(subjects=2)
RIGHT = outcomes_of(TABLE)
COLUMNS = {name: TABLE[name].to_numpy(dtype=str if name == "subject" else float) for name in TABLE}
MATRICES = {name: COLUMNS[name].reshape(2, -1) for name in ("action", "reward")}
ONE, TWO = (own.drop(columns="subject") for _, own in TABLE.groupby("subject"))


def cells(entries):
    array = np.empty(len(entries), dtype=object)
    array[:] = list(entries)
    return array


WRITERS = {
    **{f"a.csv.{ending}": TABLE.to_csv for ending in ("gz", "bz2", "xz", "zip")},
    "a.parquet": TABLE.set_index("subject").astype({"action": "category", "reward": bool}).to_parquet,
    "a.npz": lambda path: np.savez_compressed(path, **COLUMNS),
    "a.npy": lambda path: np.save(path, TABLE.to_records(index=False, column_dtypes={"subject": "U2"})),
    "vectors.mat": lambda path: savemat(path, COLUMNS | {"lfp": np.zeros(5000)}, do_compression=True),
    "struct.mat": lambda path: savemat(path, {"data": {"behaviour": COLUMNS, "rate": 30}}),
    "records.mat": lambda path: savemat(path, {"trials": TABLE.to_records(index=False)}),
    "matrices.mat": lambda path: savemat(path, {"subject": [7, 8]} | {key: own.T for key, own in MATRICES.items()}),
    "cells.mat": lambda path: savemat(path, {key: cells(own) for key, own in MATRICES.items()}),
    "headed.mat": lambda path: savemat(path, {"T": np.array([list(TABLE), *TABLE.to_numpy().tolist()], dtype=object)}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_choices(home, name):
    WRITERS[name](home / name)
    assert outcomes(choices_in(home, home / name)[0]) == RIGHT
    (home / name).write_bytes((home / name).read_bytes()[:150])
    with pytest.raises(UserError, match=name):
        choices_in(home, home / name)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.mat", lambda path: savemat(path, MATRICES), "nothing says which way the trials run"),
        ("a.mat", lambda path: savemat(path, COLUMNS | {"subject": [1, 2]}), "'subject' .* has 2 rows"),
        ("a.npz", lambda path: np.savez(path, action=cells("ab"), reward=[0, 1]), r"astype\(str\)"),
        ("a.h5", lambda path: path.write_bytes(b"\x89HDF"), "pandas.read_hdf"),
    ],
)
def test_a_container_that_cannot_be_read_says_how_to_save_it(home, name, write, message):
    write(home / name)
    with pytest.raises(UserError, match=message):
        choices_in(home, home / name)


def folder(home, files):
    for name, content in files.items():
        path = home / "data" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return home / "data"


@pytest.mark.parametrize(
    "files",
    [
        {"a.csv": ONE, "b.csv": TWO.iloc[:, ::-1], "README.txt": "Two rats.", "maze.txt": "S.G\n", "._a.csv": "x"},
        {"a/data.csv": ONE, "b/data.csv": TWO},
        {"a_day2.csv": ONE[:30], "a_day10.csv": ONE[30:], "b_day1.csv": TWO},
        {"x.csv": ONE.assign(subject="a"), "y.csv": TWO.assign(subject="b")},
    ],
)
def test_a_folder_has_a_subject_in_each_file(home, files):
    found = choices_in(home, folder(home, files))[0]
    assert list(found.subjects) == ["a", "b"] and outcomes(found) == RIGHT


@pytest.mark.parametrize(
    ("files", "column"),
    [
        ({"rat1.csv": ONE.assign(subject=1), "rat10.csv": TWO.assign(subject=1)}, "subject=file+subject"),
        (
            {"a1.csv": ONE[:30].assign(ppt=5), "a2.csv": ONE[30:].assign(ppt=5), "b.csv": TWO.assign(ppt=6)},
            "subject=ppt",
        ),
    ],
)
def test_files_and_a_column_that_disagree_on_the_subjects_are_asked_about(home, files, column):
    with pytest.raises(UserError, match=column.replace("+", r"\+")):
        choices_in(home, folder(home, files))
    assert outcomes(choices_in(home, home / "data", columns=column)[0]) == RIGHT


def test_several_files_may_be_named_and_a_row_left_out_names_its_own(cli, home):
    folder(home, {"a.csv": ONE, "b.csv": TWO.assign(action=TWO.action.mask(TWO.trial == 3))})
    status, said, _ = cli("fit choices data/a.csv data/b.csv --models random --out fit")
    assert status == 0 and "2 subject(s), 119 trials" in said
    assert pd.read_csv("fit/left_out.csv").to_numpy().tolist() == [[62, 4, "with a missed response", "data/b.csv"]]
    assert torchsr.load("fit").config["files"] == ["data/a.csv", "data/b.csv"]


def test_joined_files_are_read_by_their_own_headers(home):
    one, two = (own for _, own in TABLE.groupby("subject"))
    top = one.to_csv(index=False)
    assert outcomes(choices_in(home, top + two.assign(age=3).iloc[:, ::-1].to_csv(index=False))[0]) == RIGHT
    with pytest.raises(UserError, match="from line 63 on have no column 'reward'"):
        choices_in(home, top + two.rename(columns={"reward": "rt"}).to_csv(index=False))
    with pytest.raises(UserError, match="line 62 parts its cells with ';'"):
        choices_in(home, top + two.to_csv(index=False, sep=";"))


def test_graphs_and_contexts_take_containers_too(home):
    walk = walk_in(home, folder(home, {"a.csv": "observation\nx\ny\n", "b.csv": "observation\ny\nx\n"})).walk
    assert walk.symbols.tolist() == [0, 1, 1, 0] and walk.first.tolist() == [True, False, True, False]
    values = np.random.default_rng(0).normal(size=(20, 3))
    savemat(home / "a.mat", {"rates": values, "speed": values[:, 0]})
    assert np.array_equal(features_in(home, home / "a.mat", table="rates")[0].values, values)


@pytest.mark.parametrize("fit", ["fit_choices", "fit_graph", "fit_contexts"])
@pytest.mark.parametrize(
    ("data", "limit"),
    [
        (np.broadcast_to(0.0, (10**9, 2)), "10,000,000"),
        (np.broadcast_to(0.0, (10, 10**7)), "10,000"),
        ({"action": range(10**10)}, "10,000,000"),
    ],
)
def test_oversize_data_are_refused_before_they_are_copied(home, fit, data, limit):
    with pytest.raises(UserError, match=f"the limit is {limit}\\."):
        getattr(torchsr, fit)(data)


def test_a_small_file_that_unpacks_beyond_the_limit_is_refused(home):
    (home / "a.csv.gz").write_bytes(gzip.compress(bytes(1 << 24)) * 40)
    with pytest.raises(UserError, match="when unpacked, is larger than the limit of 512 MiB"):
        choices_in(home, home / "a.csv.gz")


def test_too_many_labels_are_refused(home):
    labels = np.arange(3000)
    with pytest.raises(UserError, match="3,000 actions, and the limit is 1,000"):
        choices_in(home, {"action": labels, "reward": labels % 2})
    with pytest.raises(UserError, match="pairs of an observation and an action, and the limit is 4,000,000"):
        walk_in(home, {"observation": labels, "action": labels})
