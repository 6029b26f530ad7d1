import pytest

from torchsr import UserError
from torchsr.trainers.fit.graph.options import SequenceOptions
from torchsr.trainers.fit.graph.sequences import read_walk

CLEAN = 'episode,observation,action\n1,café,up\n1,"a, b",down\n2,1.5,up\n2,café,\n'
SEMICOLONS = "episode;observation;action\n1;café;up\n1;a, b;down\n2;1,5;up\n2;café;\n"
SPELLINGS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.encode(),
    "tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "capitals": CLEAN.replace("episode,observation,action", "EPISODE, Observation ,Action").encode(),
    "blanks": SEMICOLONS.replace(";", " ; ").replace("\n", " \t\n").encode(),
    "empty rows": ("\n" + CLEAN.replace("\n", "\n,,\n\n")).encode(),
    "title": f'Rat 3, "day 1\nobservation\n;;\n{CLEAN}'.encode(),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").encode(),
    "leading column": ("," + CLEAN.replace("\n", "\n0,")[:-2]).encode(),
    "numpy's header": f"# {CLEAN}".encode(),
    "short last row": CLEAN[:-2].encode(),
    "merged cells": CLEAN.replace('1,"a', ',"a').encode(),
    "header again": CLEAN.replace("2,1.5", "Episode,Observation,Action\n2,1.5").encode(),
    "fenced": f"```csv\n{CLEAN}```\n".encode(),
    "decomposed accent": CLEAN.replace("é,up", "e\u0301,up").encode(),
}


def read(home, content, name="data.csv", **options):
    (home / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    walk, labels, *_ = read_walk(home / name, SequenceOptions(**options))
    return walk.symbols.tolist(), walk.actions.tolist(), walk.first.tolist(), *labels


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_alike(home, spelling):
    expected = [0, 1, 2, 0], [0, -1, 0, -1], [True, False, True, False], ["café", "a, b", "1.5"], ["up"]
    assert read(home, SPELLINGS[spelling]) == read(home, CLEAN) == expected


@pytest.mark.parametrize(
    "text", ["observation\n1.5\nna\n1.5\n", "Walk\n\nObservation\n1,5\nna\n;\n1,5", '"observation";\n"1,5";\nna;\n1,5;']
)
def test_a_single_column(home, text):
    assert read(home, text) == ([0, 1, 0], [0, 0, 0], [True, False, False], ["1.5", "na"], [""])


def test_labels_are_any_text_and_whole_numbers_have_one_spelling(home):
    assert read(home, 'observation,x\n12,a\n12.0,a\n012,a\n"two\nlines",a\n')[3] == ["12", "012", "two\nlines"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("observation,action\n", "no rows below its header"),
        ("observaton,action\na,b\n", "Should it be 'observaton'"),
        ("x,y\n1,2\n", "no header with a column 'observation'. Its columns seem to be: x, y"),
        ("observation,Observation\na,b\n", "2 columns named 'observation'"),
        ("Title\nobservation,action\na,b\n1,5,b\n", "line 4 has 3 cells, but the header has 2"),
        ('observation,action\n"a,b\nc",d\n', "line 2, column 'observation' runs over several lines"),
        ('observation,note\na,"b\nc,d\n', "line 2: a quotation mark"),
    ],
)
def test_a_fault_is_named(home, text, message):
    with pytest.raises(UserError, match=message):
        read(home, text)


def test_a_label_that_comes_back_begins_a_new_episode(home, capsys):
    assert read(home, "observation,episode\na,1\na,2\na,1\n")[2] == [True] * 3
    assert "comes back on line 4" in capsys.readouterr().err
