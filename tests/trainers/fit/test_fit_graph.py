import json
import math

import networkx as nx
import numpy as np
import pytest
import torch

import torchsr
from torchsr.benchmarks.rooms import purity, room_walk
from torchsr.cscg import beam
from torchsr.cscg.sparse import SparseCSCG


def states_in(folder):
    assert (folder / "states.csv").read_text().startswith("row,state\n0,")
    return np.loadtxt(folder / "states.csv", int, delimiter=",", skiprows=1)[:, 1]


def metrics_in(folder):
    return json.loads((folder / "results.json").read_text())["metrics"]


def test_the_defaults_recover_a_room_that_can_be_applied_to_new_data(cli, home):
    room = room_walk(0, 50_000)
    room.save(home / "walk.csv")
    status, out, _ = cli("fit graph walk.csv --out fit")
    states, metrics = states_in(home / "fit"), metrics_in(home / "fit")
    assert status == 0 and "48 states" in out and purity(states, room.places) > 0.999
    assert list(dict.fromkeys(states)) == list(range(48)) and metrics["states_used"] == 48
    assert metrics["noise"] == 0 and not (home / "fit/misread.csv").exists()
    assert metrics["bits_per_step"] < 0.01 and metrics["held_out_bits_per_step"] < 0.01
    graph = nx.Graph(nx.read_graphml(home / "fit/graph.graphml"))
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    assert nx.is_isomorphic(graph, nx.grid_2d_graph(6, 8)) and (home / "fit/figures/graph.png").exists()

    rows = [f"{action};{colour}" for action, colour in zip(room.actions[900:1200], room.colours[900:1200], strict=True)]
    (home / "new.csv").write_text("\n".join(["action;observation", *rows, "0;purple"]))
    fit = torchsr.load("fit")
    decoded = fit.apply("new.csv")
    assert (decoded.states[20:300] == states[920:1200]).all() and (decoded.states[-1], decoded.bits[-1]) == (
        -1,
        math.inf,
    )
    status, out, _ = cli("fit graph new.csv --from fit --out new")
    assert status == 0 and "1 rows" in out and (states_in(home / "new") == decoded.states).all()
    assert fit.graph().route(0, int(states[5])).states[-1] == states[5]


def test_plain_em_runs_exactly_so_many_iterations_and_keeps_the_best(home):
    room = room_walk(0, 600, 3, 3, 2)
    options = {"clones": 4, "restarts": 3, "iterations": 7, "seed": 5}
    fits = [
        torchsr.fit_graph(room.save(home / "walk.csv"), backend=backend, **options) for backend in ("fused", "torch")
    ]
    labels = fits[0].labels
    walk = torchsr.Walk(
        [labels.observations.index(str(x)) for x in room.colours], [labels.actions.index(str(a)) for a in room.actions]
    )
    model = torchsr.CSCG(2, 4, 4, agents=3, seed=5)
    model.em(walk, 7)
    for fit in fits:
        assert fit.results["metrics"]["bits_per_step"] == pytest.approx(
            float(model.bits_per_step(walk).min()), abs=1e-5
        )


@pytest.mark.parametrize("iterations", [None, 60])
def test_held_out_rows_are_not_learned(home, iterations):
    noise = np.random.default_rng(0).integers(4, size=500)
    (home / "noise.csv").write_text("observation\n" + "\n".join(map(str, noise)))
    metrics = torchsr.fit_graph("noise.csv", clones=8, iterations=iterations).results["metrics"]
    assert metrics["bits_per_step"] < 2 < metrics["held_out_bits_per_step"] + 0.02


@pytest.mark.parametrize("rows", ["a", "a\na", "a\nb\nc", "<b>&\n$x$\n=1+1\n" * 12 + "\x01\nlate"])
@pytest.mark.parametrize("flags", ["", "--iterations 2"])
def test_small_and_odd_data(cli, home, rows, flags):
    (home / "data.csv").write_text("observation\n" + rows)
    assert cli(f"fit graph data.csv --out fit {flags}")[0] == 0
    assert all(map(math.isfinite, metrics_in(home / "fit").values())) and len(
        nx.read_graphml(home / "fit/graph.graphml")
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("none.csv", "cannot read none.csv"),
        ("data.csv --clones 0", "clones = 0"),
        ("data.csv --iterations -1", "iterations = -1"),
        ("data.csv --device cuda:99", "is not available"),
        ("many.csv --clones 4000", "of memory"),
        ("data.csv --from .", "holds no fitted graph"),
        ("data.csv --from . --clones 3", "--from fits nothing"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(cli, home, flags, message):
    (home / "data.csv").write_text("observation\na\nb\n")
    (home / "many.csv").write_text("observation\n" + "\n".join(map(str, range(500))))
    status, _, error = cli(f"fit graph {flags}")
    assert status == 2 and message in error and not (home / "runs").exists()


def test_a_used_folder_and_a_damaged_model_are_refused(cli, home):
    (home / "data.csv").write_text("observation\na\nb\n")
    assert [cli("fit graph data.csv --out fit")[0] for _ in range(2)] == [0, 2]
    assert "already holds" in cli("train --out fit --resume")[2]
    content = bytearray((home / "fit/model.safetensors").read_bytes())
    content[-1] ^= 1
    (home / "fit/model.safetensors").write_bytes(content)
    with pytest.raises(torchsr.UserError, match="is damaged"):
        torchsr.load("fit")


def test_the_defaults_learn_the_noise_and_recover_the_room_behind_it(cli, home):
    room, truth = (room_walk(0, 25_000, misread=share) for share in (0.1, 0))
    room.save(home / "walk.csv")
    status, out, _ = cli("fit graph walk.csv --restarts 2 --out fit")
    states, metrics, wrong = states_in(home / "fit"), metrics_in(home / "fit"), room.colours != truth.colours
    assert status == 0 and "48 states" in out and "misread.csv" in out and purity(states, room.places) > 0.99
    assert metrics["noise"] == pytest.approx(wrong.mean(), abs=0.003)
    assert metrics["held_out_bits_per_step"] == pytest.approx(
        -0.9 * math.log2(0.9) - 0.1 * math.log2(0.1 / 3), abs=0.08
    )
    row, seen, likeliest = np.loadtxt(home / "fit/misread.csv", int, delimiter=",", skiprows=1).T
    assert (seen == room.colours[row]).all() and (likeliest == truth.colours[row]).sum() > 0.98 * wrong.sum()

    fit = torchsr.load("fit")
    assert fit.noise == metrics["noise"] and (fit.apply("walk.csv").states == states).all()
    assert cli("fit graph walk.csv --from fit --out new")[0] == 0 and (home / "new/misread.csv").exists()


@pytest.mark.parametrize("options", [{}, {"iterations": 5}])
def test_a_given_noise_is_kept(home, options):
    data = room_walk(0, 2000, 3, 3, misread=0.05).save(home / "walk.csv")
    noisy, plain = (torchsr.fit_graph(data, noise=noise, clones=6, restarts=1, **options) for noise in (0.25, 0))
    assert (noisy.noise, noisy.results["metrics"]["noise"], plain.noise) == (0.25, 0.25, 0)


def test_chance_in_the_transitions_is_not_taken_for_noise(home):
    room = room_walk(0, 5000, 3, 3)
    assert torchsr.fit_graph({"observation": room.colours}, clones=6).results["metrics"]["noise"] == 0


@pytest.mark.parametrize(("labels", "rows"), [(40, 500), (65, 4000), (1000, 20_000)])
def test_noise_is_found_in_a_ring_of_any_size(home, labels, rows):
    rng = np.random.default_rng(0)
    wrong = rng.random(rows) < 0.05
    data = {"observation": (np.arange(rows) + wrong * rng.integers(1, labels, rows)) % labels}
    fit = torchsr.load(torchsr.fit_graph(data, restarts=2).path)
    assert fit.results["metrics"]["states_used"] == labels
    assert fit.noise == pytest.approx(wrong.mean(), abs=0.002)
    states = fit.apply(data).states
    assert (states[labels:] == states[:-labels]).mean() > 0.999
    assert float(fit.model.noise) == fit.noise


def test_rare_pairs_of_many_labels_are_not_taken_for_noise(home):
    zipf = 1 / np.arange(1, 301)
    words = np.random.default_rng(0).choice(300, 2000, p=zipf / zipf.sum())
    assert torchsr.fit_graph({"observation": words}, restarts=1).results["metrics"]["noise"] == 0


@pytest.mark.parametrize("trail", [1, 1 << 20])
def test_a_beam_gives_what_all_the_states_give(monkeypatch, trail):
    """The shorter trail fills up many times. The walk has several episodes, and a symbol that the graph lacks."""
    monkeypatch.setattr(beam, "SMALLEST_TRAIL", trail)
    clean = room_walk(0, 6000, 4, 5, 5)
    seen = room_walk(0, 6000, 4, 5, 5, misread=0.1).colours
    seen[4000] = 5
    walk = torchsr.Walk(seen, clean.actions, np.arange(6000) // 2500)
    states = torch.from_numpy(clean.colours * 20 + clean.places)[None]
    model = SparseCSCG(5, 4, 20, torch.zeros(3, 1, dtype=torch.int64))
    model.recount(walk, states)
    model.keep(torch.isin(torch.arange(100), states).view(1, 5, 20))
    model.set_noise(0.1)
    exact = model.dense()
    assert (model.decode(walk) == exact.decode(walk)).float().mean() > 0.998
    errors = (model.log_chances(walk) - exact.log_chances(walk)).nan_to_num().abs()
    assert errors.mean() < 1e-3
    assert model.decode(walk)[0, 4000] == -1


def test_default_clones_that_fill_up_are_doubled_unless_the_graph_overfits(home, capsys):
    """Among 600 labels the default is 2 clones, and the label 0 stands for five places."""
    ring = np.insert(np.arange(1, 601), [100, 200, 300, 400, 500], 0)
    data = {"observation": np.tile(ring, 20)}
    assert torchsr.fit_graph(data, restarts=1, noise=0).results["metrics"]["states_used"] == len(ring)
    assert torchsr.fit_graph(data, restarts=1, noise=0, clones=2).results["metrics"]["states_used"] < len(ring)
    capsys.readouterr()
    torchsr.fit_graph({"observation": np.random.default_rng(0).integers(600, size=9000)}, restarts=1, noise=0)
    assert "twice as many" not in capsys.readouterr().err
