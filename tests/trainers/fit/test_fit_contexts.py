"""``fit contexts``, and the paper's reproduction."""

import json

import numpy as np
import pytest

import torchsr
from torchsr import UserError
from torchsr.benchmarks.contexts import found_labels, mixture
from torchsr.remapping.cuts import best_cuts
from torchsr.trainers.fit.contexts.feature_table import FeatureOptions, read_features

CLEAN = "länge,y\n1.5,2\n-3,4.25\n5,6e2\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]
SPELLINGS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "spaces": CLEAN.replace(",", "   "),
    "quoted decimal commas": '"länge","y"\n"1,5",2\n-3,"4,25"\n5,6e2\n',
    "sep line": f"sep=;\n{SEMICOLONS}",
    "capitals and blanks": SEMICOLONS.upper().replace(";", " ; ").replace("\n", " \t\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n\n"),
    "title": f"Session 3, rat twelve\n{CLEAN}",
    "padded title with a number": f"Rat;12\nBox;\n;\n{SEMICOLONS}",
    "title of numbers": f"2024\n{CLEAN}",
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "leading empty column": "," + CLEAN.replace("\n", "\n,"),
    "pandas' index": ",länge,y\n0,1.5,2\n1,-3,4.25\n2,5,6e2\n",
    "numpy's header": f"# {CLEAN}",
    "header again": CLEAN.replace("5,6", "Länge,Y\n5,6"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "true minus": CLEAN.replace("-", "−"),
    "no header": BODY,
    "no header, but a title": f"Rat 3\n{BODY}",
    "pandas' header": f"0,1\n{BODY}",
    "a number as a name": f"time,10\n{BODY}",
}


def read(home, content, circular=(), ignore=(), **more):
    (home / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_features(home / "data.csv", FeatureOptions(circular=circular, ignore=ignore, **more))[0]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_alike(home, spelling):
    assert read(home, SPELLINGS[spelling]).values.tolist() == [[1.5, 2], [-3, 4.25], [5, 600]]


@pytest.mark.parametrize(
    "text",
    [
        "x\n1.5\n2\n",
        "x\n1,5\n2\n",
        "Rat 1\n\nx\n1,5\n\n2,0",
        "x;\n1,5;\n2;",
        "1.5\n2\n",
        "a b\n1,5\n2,0",
        "Rat 3, day 1\nx\n1,5\n2,0",
    ],
)
def test_a_single_column(home, text):
    assert read(home, text).values.tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows of numbers"),
        ("x,y\n1,2\n3,\n5,6\n", r"line 3, column 'y' is empty \(row 1 "),
        ("x,y\n1,\n3,4\n5,6\n", "line 2, column 'y' is empty"),
        ("x,y\n1,2\n3,\n", "line 3, column 'y' is empty"),
        ("x,y\n1,\n3,\n5,6\n", "line 2, column 'y' is empty"),
        ("x,y\nabc,2\n3,4\n", "line 2, column 'x' has 'abc'"),
        ("x,y\nNA,1\n3,4\n", "line 2, column 'x' has 'NA'"),
        ("x,y\n1,2\n3,inf\n", "line 3, column 'y' has 'inf'"),
        ("x,y\n1,2\n3,1_0\n", "has '1_0'"),
        ("rat,x\na,1\nb,2\n", "line 2, column 'rat' has 'a'.*--ignore rat"),
        ("x,x,y\n1,2,3\n", "2 columns named 'x'"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 cells, but the header has 2"),
    ],
)
def test_a_fault_is_named(home, text, message):
    with pytest.raises(UserError, match=message):
        read(home, text)


def test_columns_are_declared_circular_or_ignored(home, capsys):
    found = read(home, "Rat,a,b,c\nx,10,1,23\ny,350,2,1\n", ["A", "b", "c=24"], ["rat"])
    assert found.periods == {"a": 360, "b": 2 * np.pi, "c": 24} and "'a' is read in degrees" in capsys.readouterr().err
    for circular, message in ((["haeding"], "Did you mean 'heading'"), (["heading=0"], "the period must be")):
        with pytest.raises(UserError, match=message):
            read(home, "heading\n1\n", circular)


def save(path, values):
    np.savetxt(path, values, delimiter=",", header=",".join(f"c{k}" for k in range(values.shape[1])), comments="")
    return path


def test_the_command_writes_its_folder_and_units_make_no_difference(cli, home):
    values, labels = mixture(1, 200, 3, 3)
    status, out, _ = cli(f"fit contexts {save(home / 'm.csv', values)} --out fit")
    fit, other = (
        torchsr.load("fit"),
        torchsr.fit_contexts(save(home / "cm.csv", values * [100, 1e-9, 1e200] + [1e6, 0, 0])),
    )
    assert (status, fit.results["metrics"]["contexts"]) == (0, 3) and "3 context(s)" in out
    assert (home / "fit/contexts.csv").read_text().startswith("row,context,probability\n0,0,")
    assert len(set(zip(fit.contexts, labels, strict=True))) == 3 and (other.contexts == fit.contexts).all()
    assert (
        other.probabilities == pytest.approx(fit.probabilities, abs=1e-5)
        and (home / "fit/figures/contexts.png").exists()
    )
    summary = np.genfromtxt(home / "fit/summary.csv", delimiter=",", names=True)
    assert summary["mean_c1"][0] == pytest.approx(values[fit.contexts == 0, 1].mean(), rel=1e-5)
    assert cli("fit contexts m.csv --out fit")[0] == 2


def test_a_circular_column_has_no_seam(home):
    headings = np.random.default_rng(0).normal(np.arange(300) % 2 * 180, 10)[:, None] % 360
    data = save(home / "data.csv", headings)
    assert torchsr.fit_contexts(data, circular="c0").contexts.tolist() == [0, 1] * 150
    assert torchsr.fit_contexts(data).results["metrics"]["contexts"] > 2


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (30, 2), (40, 50)])
def test_one_row_constant_columns_and_many_features_are_one_context(home, shape):
    values = np.random.default_rng(0).normal(size=shape)
    values[:, :2] = 0.1
    fit = torchsr.fit_contexts(save(home / "data.csv", values), threads=1)
    assert fit.results["metrics"]["contexts"] == 1 and np.isfinite(fit.probabilities).all()


@pytest.mark.slow
def test_the_quick_reproduction(cli, home):
    assert cli("reproduce sanders2020 --quick --out run")[0] == 0
    claims = {claim["id"]: claim for claim in json.loads((home / "run/results.json").read_text())["claims"]}
    assert {name for name in claims if not claims[name]["holds"]} == {"fig2-partial", "fig2-partial-proper"}
    assert {claim["figure"][0] for claim in claims.values()} == set("123456789p")


@pytest.mark.parametrize(("shift", "scale", "contexts"), [(0, 1, 1), (1, 1, 3), (0, 2, 2)])
def test_a_wide_table_is_fitted_on_its_leading_components(home, capsys, shift, scale, contexts):
    rng, labels = np.random.default_rng(0), np.arange(1000) % contexts
    values = rng.normal(size=(1000, 300)) * scale ** labels[:, None] + shift * rng.normal(size=(3, 300))[labels]
    fit = torchsr.fit_contexts(values, threads=1)
    assert (fit.contexts == labels).all() and fit.results["metrics"]["features"] == 300
    assert "leading principal component(s) are fitted" in capsys.readouterr().err


def test_all_columns_of_a_wide_table_can_be_asked_for(home):
    values = np.random.default_rng(0).normal(size=(40, 51))
    assert "components" not in torchsr.fit_contexts(values, components="all").results["metrics"]
    assert torchsr.fit_contexts(values[:, :5], components=2).results["metrics"]["components"] == 2


@pytest.mark.parametrize(
    ("rows", "columns", "contexts", "shared"),
    [(600, 20, 2, 0), (1500, 15, 4, 0), (1500, 20, 2, 5), (100, 8, 2, 0), (300, 50, 2, 0), (500, 200, 2, 0)],
)
def test_contexts_that_differ_in_one_column_are_found(rows, columns, contexts, shared):
    """``shared`` is the size of a noise that all columns have in common."""
    rng = np.random.default_rng(1)
    labels = np.arange(rows) % contexts
    values = rng.normal(size=(rows, columns)) + shared * rng.normal(size=(rows, 1))
    assert not found_labels(values).any()
    values[:, 3] += 8 * labels
    assert (found_labels(values) == labels).mean() > 0.995


def test_a_columns_best_cuts_are_its_gaps_and_one_gaussian_has_none():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 500, p=[0.7, 0.05, 0.25])
    cuts = best_cuts(rng.normal(size=(500, 40)) + np.outer(12 * labels, np.arange(40) == 7))
    assert (cuts.labels[:, 7] == labels).all()
    assert cuts.gains[7] > 500
    assert np.delete(cuts.gains, 7).max() < 5


def test_a_skewed_or_heavy_tailed_column_makes_no_contexts_of_its_own(home):
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=500)
    data = {"gap": rng.normal(8 * truth), "skewed": rng.lognormal(size=500), "tails": rng.standard_t(3, 500)}
    fit = torchsr.fit_contexts(data)
    assert (fit.contexts == (truth != truth[0])).all() and fit.results["metrics"]["transformed"] == 2
    assert torchsr.fit_contexts(data, transform="none").contexts.max() > 1


def test_a_small_context_beside_a_large_one_is_not_taken_for_skew(home):
    rng = np.random.default_rng(0)
    fit = torchsr.fit_contexts({"x": rng.normal(5 * (rng.random(500) < 0.1))})
    assert fit.contexts.max() == 1 and "transformed" not in fit.results["metrics"]
