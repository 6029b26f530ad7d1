from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsr.trainers.store import episodes_csv, journal
from torchsr.trainers.store.checkpoint import Progress
from torchsr.trainers.train.backends.runner import RECORD, Episodes


def row(number, agent=0, episode=0, steps=1):
    piece = journal.Piece(agent, episode, np.ones((1, 1), "i4"), np.array([(steps, number, 2)], journal.ROW))
    return episodes_csv.to_text(piece).to_pybytes().decode()


@given(st.floats(width=32), st.integers(0, 2**40), st.integers(0, 2**50), st.integers(1, 2**31 - 1))
def test_a_row_reads_back(number, agent, episode, steps):
    *whole, real = row(number, agent, episode, steps).split(",")
    assert whole == [str(agent), str(episode), "2", str(steps)]
    assert float(real) == pytest.approx(number, rel=1e-6, abs=0, nan_ok=True)


@pytest.mark.parametrize(
    "text", ["0", "1", "-20", "0.83", "-0.01", "0.0001234", "1.5e-9", "123456.7", "16777216", "3e+20"]
)
def test_numbers_are_written_plainly(text):
    assert row(float(text)) == f"0,0,2,1,{text}\n"


def test_a_sum_does_not_show_its_rounding():
    assert row(np.float32(-0.01) * 15) == "0,0,2,1,-0.15\n" and str(np.float32(-0.01) * 15) != "-0.15"


@pytest.mark.parametrize("piece_rows", [1, 7, 25, 1000])
def test_rows_are_sorted_by_agent_whatever_the_blocks_and_pieces(tmp_path, monkeypatch, piece_rows):
    monkeypatch.setattr(journal, "PIECE_ROWS", piece_rows)
    rng, chunks, steps = np.random.default_rng(0), [Progress(0, 5), Progress(5, 3)], [[] for _ in range(8)]
    for chunk in chunks * 4:
        counts = rng.integers(0, 5, chunk.size) * (np.arange(chunk.size) != 1)
        records = np.zeros(counts.sum(), RECORD)
        records["steps"] = rng.integers(1, 1000, len(records))
        journal.append(tmp_path, chunk, Episodes(counts, records))
        for agent, length in zip(np.repeat(np.arange(chunk.size), counts), records["steps"], strict=True):
            steps[chunk.first + agent].append(length)
    with ThreadPoolExecutor(2) as pool:
        episodes_csv.write(tmp_path, chunks, pool, 2)
    rows = [f"{k},{n},0,{length},0" for k, own in enumerate(steps) for n, length in enumerate(own)]
    assert (tmp_path / "episodes.csv").read_text().splitlines()[1:] == rows


def test_whole_and_other_returns_may_alternate():
    texts = ["0.5", "3", "-0", "-1.25", "-7", "nan", "100"]
    rows = np.array([(10**n, float(text), n) for n, text in enumerate(texts)], journal.ROW)
    written = episodes_csv.to_text(journal.Piece(9, 98, np.array([[len(rows)]], "i4"), rows)).to_pybytes().decode()
    assert written.splitlines() == [f"9,{98 + n},{n},{10**n},{text}" for n, text in enumerate(texts)]
