"""Tables as R, pandas and numpy write them, sequences by line, and data from Python."""

import io
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchsr
from tests.trainers.tables import advice_in, choices_in, features_in, moves, walk_in
from torchsr import UserError

VALUES = np.random.default_rng(0).normal(size=(12, 2)).round(3)
FRAME = pd.DataFrame(VALUES, columns=["a", "b"])


def savetxt(values, **options):
    np.savetxt(text := io.StringIO(), values, **options)
    return text.getvalue()


def write_table(frame, sep):
    """As R does: quoted names, and no cell in the header for those of the rows."""
    return frame.set_axis([str(n + 1) for n in range(len(frame))]).to_csv(sep=sep, quoting=2, index_label=False)


FORMS = {
    "savetxt": savetxt(VALUES),
    "savetxt with a header": savetxt(VALUES, header="a b"),
    "write.table": write_table(FRAME, " "),
    "write.table with tabs": write_table(FRAME, "\t"),
    "write.table with commas": write_table(FRAME, ","),
    "write.table without quotes": FRAME.to_csv(sep="\t", index_label=False),
    "to_string": FRAME.to_string(),
    "concat": pd.concat([FRAME[:6], FRAME[6:].reset_index(drop=True)]).to_csv(),
    "an index of text": FRAME.set_axis(list("abcdefghijkl")).to_csv(),
    "an index of times": FRAME.set_axis(np.arange(12) / 8).to_csv(),
    "two indices": pd.concat({1: FRAME[:6], 2: FRAME[6:]}).to_csv(),
    "saved twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "numbered": pd.DataFrame(VALUES).to_csv(),
    "neurons' numbers": FRAME.set_axis([101, 102], axis=1).to_csv(index=False),
    "neurons' numbers and an index": FRAME.set_axis([101, 102], axis=1).to_csv(),
    "DataFrame": FRAME.set_axis(np.arange(12)[::-1]),
    "dictionary": {"a": VALUES[:, 0].tolist(), "b": torch.tensor(VALUES[:, 1], requires_grad=True)},
    "array": VALUES,
    "tensor": torch.tensor(VALUES),
    "lists": VALUES.tolist(),
    "records": FRAME.to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_features(home, form):
    np.testing.assert_allclose(features_in(home, FORMS[form])[0].values, VALUES, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('rate,spikes\n1.5,950\n2.5,"1,200"\n', [950, 1200]),
        ("rate;spikes\n1,5;950\n2,5;1.200\n", [950, 1200]),
        ("rate;spikes\n1,5;950\n2,5;1,200\n", [950, 1.2]),
        ("rate;spikes\n1,125;9,500\n2,250;1,200\n", [9.5, 1.2]),
        ('rate,spikes\n1,"1,200,300"\n2,"1,200"\n', [1200300, 1200]),
        ('rate,spikes\n1,"1,200.5"\n2,"1,200"\n', [1200.5, 1200]),
        ("rate\tspikes\n1\t1.200,5\n2\t1.200\n", [1200.5, 1200]),
        ("rate;spikes\n1;1\u202f200,5\n2;1'200\n", [1200.5, 1200]),
        ("rate,spikes\n1,950\n2,1.200\n", [950, 1.2]),
        ("rate,spikes\n1,TRUE\n2,FALSE\n", [1, 0]),
    ],
)
def test_thousands_are_told_from_decimals(home, text, values):
    assert features_in(home, text)[0].values[:, 1].tolist() == values


@pytest.mark.parametrize(
    "text", ['n,spikes\n1,950\n2,"1,200"\n', "n;spikes\n1;950\n2;1,200\n", "n\tspikes\n1\t950\n2\t1,200\n"]
)
def test_a_mark_that_cannot_be_told_is_asked_about(home, text):
    with pytest.raises(UserError, match="line 3, column 'spikes' has '1,200'.* --decimal point if it is 1200"):
        features_in(home, text)
    assert [features_in(home, text, decimal=mark)[0].values[1, 1] for mark in ("point", ",")] == [1200, 1.2]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.floats(-1e7, 1e7), min_size=2, max_size=8), st.integers(0, 4), st.booleans(), st.booleans())
def test_formatted_numbers_read_back(home, numbers, decimals, parted, european):
    cells = [(f"{number:{',' * parted}.{decimals}f}", f"{n}.5") for n, number in enumerate(numbers)]
    text = "x;y\n" + "".join(";".join(row) + "\n" for row in cells)
    found = features_in(home, text.translate(str.maketrans(",.", ".,")) if european else text)[0].values[:, 0]
    assert found == pytest.approx([float(cell.replace(",", "")) for cell, _ in cells], rel=1e-14)


@pytest.mark.parametrize("first", ["NaN,0.5", "0.5,NA", ",0.5", "#N/A,0.5", "0.5,"])
def test_a_first_row_with_a_missing_value_is_no_header(home, first):
    with pytest.raises(UserError, match=r"line 1, column '[12]' .*\(row 0 "):
        features_in(home, f"{first}\n1.5,0.25\n2.5,0.75\n3.5,0.1\n")


@pytest.mark.parametrize("below", [np.arange(24).reshape(12, 2) % 7, 100 + 5 * VALUES])
def test_a_first_line_of_numbers_that_may_be_names_is_asked_about(home, below):
    text = "101,102\n" + savetxt(below, fmt="%g", delimiter=",")
    with pytest.raises(UserError, match="--header if it names the columns, or --no-header"):
        features_in(home, text)
    assert [len(features_in(home, text, header=header)[0].values) for header in (True, False)] == [12, 13]


WALK = pd.DataFrame({"observation": [1, 2, 1, 3], "action": [0, 1, 0, 1]})
WALKS = {
    "write.table": write_table(WALK.astype(str), " "),
    "write.table with tabs": write_table(WALK.astype(str), "\t"),
    "savetxt": savetxt(WALK, header="observation action"),
    "DataFrame": WALK.astype({"observation": "category", "action": float}),
    "dictionary": WALK.to_dict("list"),
    "array": WALK.to_numpy(),
}


@pytest.mark.parametrize("form", WALKS)
def test_every_form_gives_the_same_walk(home, form):
    walk, labels, *_ = walk_in(home, WALKS[form])
    assert (walk.symbols.tolist(), walk.actions.tolist(), labels) == (
        [0, 1, 0, 2],
        [0, 1, 0, 1],
        (["1", "2", "3"], ["0", "1"]),
    )


@pytest.mark.parametrize("group", ["subject", "session"])
def test_a_new_subject_or_session_begins_an_episode(home, group):
    assert walk_in(home, f"{group},episode,observation\nA,1,a\nA,1,b\nB,1,a\nB,1,b\n").walk.first.tolist() == [
        1,
        0,
        1,
        0,
    ]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ("abcb\n\nabc\n", {}),
        ("a b c b\r\na  b c \r\n", {}),
        ("a,b,c,b\na,b,c,\n", {}),
        ("a\tb\tc\tb\na\tb\tc\n".encode("utf-16"), {}),
        ([["a", "b", "c", "b"], ["a", "b", "c"]], {}),
        (["abcb", "abc"], {"sequences": "characters"}),
    ],
)
@pytest.mark.parametrize("name", ["songs.txt", "songs.csv"])
def test_a_sequence_on_each_line(home, data, options, name):
    found = walk_in(home, data, name, **options)
    assert found.labels.observations == ["a", "b", "c"] and found.walk.symbols.tolist() == [0, 1, 2, 1, 0, 1, 2]
    assert found.walk.first.nonzero()[:, 0].tolist() == [0, 4] and found.places[5].tolist() == [1, 1]


def test_text_is_words_or_characters_and_a_bare_column_is_one_sequence(home):
    text = "the cat, they say, sat\nthe dog sat\n"
    assert walk_in(home, text, "a.txt").labels.observations[:3] == ["the", "cat,", "they"]
    assert "".join(walk_in(home, text, "a.txt", sequences="characters").labels.observations) == "the␣ca,ysdog"
    for column in (savetxt([3, 1, 3, 2]), "c\na\nc\nb\n", np.array([3, 1, 3, 2]), list("cacb")):
        walk = walk_in(home, column, "a.txt").walk
        assert walk.symbols.tolist() == [0, 1, 0, 2] and walk.first.sum() == 1


@pytest.mark.parametrize("name", ["a.txt", "a.csv"])
@pytest.mark.parametrize(
    "text", ["obs,action\na,l\nb,r\n", "syllable\na\nb\na\n", "room\n" + "hall\nden\n" * 3, "state action\na l\nb r\n"]
)
def test_a_table_under_other_names_is_not_taken_for_sequences(cli, home, name, text):
    (home / name).write_text(text)
    status, _, error = cli(f"fit graph {name}")
    assert status == 2 and cli(f"fit graph {name} --clones 1 --iterations 1 {advice_in(error, '--column')}")[0] == 0


def test_choices_from_python_are_those_of_the_file(home):
    frame = pd.DataFrame(
        {"subject": 7, "trial": range(6), "action": [1, 2, np.nan, 1, 1, 2], "reward": [1, 0, 0, 1, 0, 1]}
    )
    expected = moves(choices_in(home, frame.to_csv())[0])
    forms = [
        frame.set_index(["subject", "trial"]).astype({"action": "Int64", "reward": bool}),
        frame.to_dict("list") | {"subject": 7},
        frame.to_dict("records"),
        np.ma.masked_invalid(frame.to_numpy()),
    ]
    assert len(expected["7"]) == 5 and all(moves(choices_in(home, form)[0]) == expected for form in forms)
    fit = torchsr.fit_choices(frame, models=[], held_out=0)
    assert torchsr.load(fit.path).config["data"] == "DataFrame" and fit.fits["random"]["7"].choices == 5


@pytest.mark.parametrize("fit", ["fit_graph", "fit_contexts", "fit_choices"])
@pytest.mark.parametrize("data", [None, 3, [], np.zeros((2, 2, 2)), {"a": [1], "b": [1, 2]}, {"name": ["x"]}, b"a.csv"])
def test_what_is_no_table_is_refused_in_words(home, fit, data):
    with pytest.raises(UserError):
        getattr(torchsr, fit)(data)


def test_a_workbook_with_several_tables_asks_which_to_read(home):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("day 2")):
        for row in (["x", "y"], [1.5, 2], [], [3, 4]):
            sheet.append(row)
    book.save(home / "book.xlsx")
    with pytest.raises(UserError, match="--table all .* --table Sheet"):
        features_in(home, home / "book.xlsx")
    assert features_in(home, home / "book.xlsx", table="day 2")[1].kept.tolist() == [True, False, True]
    assert len(features_in(home, home / "book.xlsx", table="all")[0].values) == 4


def test_training_does_not_wait_for_pandas():
    program = "import sys, torchsr; torchsr.train, torchsr.load; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_label_with_a_comma_does_not_turn_a_decimal_point_into_thousands(home):
    frame = pd.DataFrame({"trial": [1, 2], "state": ["1,5", "2,5"], "action": [0, 1], "reward": [1.125, 2.125]})
    for data in (frame, frame.to_csv()):
        assert choices_in(home, data, actions="all")[0].subjects["1"].reward.tolist() == [1.125, 2.125]


@pytest.mark.parametrize("lines", ["0110 0011 1010", "011 001 101", "41125 6232 51", "0110 0011 " * 5])
def test_a_run_of_digits_is_a_sequence(home, lines):
    found = walk_in(home, lines.replace(" ", "\n"), "a.txt")
    assert "".join(found.labels.observations[symbol] for symbol in found.walk.symbols) == lines.replace(" ", "")
    assert found.walk.first.sum() == len(lines.split())


def test_numbers_are_observations_and_a_few_long_ones_are_asked_about(home):
    assert walk_in(home, "12\n7\n130\n12\n45\n", "a.txt").walk.symbols.tolist() == [0, 1, 2, 0, 3]
    with pytest.raises(UserError, match="--sequences characters .* --sequences lines"):
        walk_in(home, "1011\n1020\n" * 20, "a.txt")


def test_a_walk_follows_its_steps(home):
    table = pd.DataFrame({"episode": np.arange(24) // 12, "step": np.arange(24) % 12, "observation": np.arange(24)})
    for other in (table.astype(str).sort_values(["episode", "step"]), table.drop(columns="episode")):
        found = walk_in(home, other)
        assert found.labels.observations == list(map(str, range(24)))
        assert found.walk.first.nonzero()[:, 0].tolist() == [0, 12]
    with pytest.raises(UserError, match="--column episode=trial"):
        walk_in(home, table.rename(columns={"episode": "trial"}))


def test_a_clock_is_no_feature_and_other_counters_are_asked_about(home):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])
    assert features_in(home, table.assign(time=np.arange(20) / 10))[0].values.shape == (20, 2)
    for name, column in (("light", np.arange(20) / 10), ("subject", np.arange(20) % 2)):
        with pytest.raises(UserError, match=f"--ignore {name}, or if it is a feature, --keep {name}"):
            features_in(home, table.assign(**{name: column}))
        assert features_in(home, table.assign(**{name: column}), keep=name)[0].values.shape == (20, 3)
