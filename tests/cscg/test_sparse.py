"""Graphs over many labels hold only the pairs that occur."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
import torch

import torchsr
from tests.cscg.test_inference import random_walk
from tests.helpers import assert_same, peak_bytes
from torchsr import CSCG, Walk
from torchsr.cscg.sparse import SparseCSCG


@pytest.mark.parametrize("clones", [2, [1, 3, 2] * 10, 5])
@pytest.mark.parametrize("pseudocount", [0, 0.01])
def test_a_sparse_graph_is_the_dense_one_with_zeros(clones, pseudocount):
    walk, other = random_walk(400, 30, 2), Walk(np.arange(50) % 31, np.arange(50) % 2)
    moves = walk.links(30, 2, torch.device("cpu")).moves
    sparse = SparseCSCG(30, 2, clones, moves, agents=3, pseudocount=pseudocount)
    dense = CSCG(30, 2, clones, agents=3, pseudocount=pseudocount, backend="torch")
    dense.load_state_dict(sparse.dense().state_dict())
    assert_same(sparse.em(walk, 4), dense.em(walk, 4))
    assert_same(sparse.dense().counts, dense.counts, 1e-3)
    assert_same(sparse.log_chances(other).exp(), dense.log_chances(other).exp())
    states = dense.graph(1).states
    assert_same(sparse.edges(1).among(states).counts(2, len(states)), dense.graph(1).counts, 1e-3)


def test_a_ring_of_thousands_costs_no_bits_and_little_memory(home):
    ring, fits = np.arange(30_000) % 3000, []
    torchsr.fit_graph(ring[:100])  # so that compiling and importing are not counted
    tracemalloc.start()
    in_torch = peak_bytes(lambda: fits.append(torchsr.fit_graph(ring, out="fit")))
    in_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    metrics, fit = fits[0].results["metrics"], torchsr.load("fit")
    assert metrics["bits_per_step"] < 0.01 and metrics["states_used"] == 3000
    assert max(in_torch, in_numpy) < 4 * 6000**2 / 2 and (home / "fit/model.safetensors").stat().st_size < 1e6
    assert fit.apply(ring[5:9]).states.tolist() == [5, 6, 7, 8] and fit.graph().route(2998, 1).states == [
        2998,
        2999,
        0,
        1,
    ]
    assert nx.read_graphml(home / "fit/graph.graphml").number_of_edges() == 3000


def test_the_model_of_a_sparse_fit_is_a_whole_cscg(home):
    fit = torchsr.fit_graph(np.arange(700) % 70)
    assert isinstance(fit.stored, SparseCSCG) and type(fit.model) is CSCG
    states = fit.model.sample([0] * 5)[0] // fit.model.most
    assert (states.diff() % 70 == 1).all() and fit.apply([3, 4]).states.tolist() == [3, 4]
