"""The host's work on a block goes on beside the next, and changes no result."""

import threading

import numpy as np
import pytest

import torchsr
from torchsr.trainers.metrics.curves import Curves
from torchsr.trainers.metrics.trials import Trials
from torchsr.trainers.store import checkpoint, journal
from torchsr.trainers.train import stepping
from torchsr.trainers.train.backends.runner import RECORD, Episodes, Runner, joined

pytestmark = pytest.mark.usefixtures("undrawn")

RUN = {"env": "room.txt", "agents": 6, "steps": 400, "progress": False}
PATIENCE = 20  # seconds


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    monkeypatch.setattr(stepping.FusedRunner, "longest_block", 50)
    monkeypatch.setattr("torchsr.trainers.train.loop.Trainer._picture_is_due", lambda *_: False)


def test_a_block_is_taken_in_while_the_next_is_stepped_with_the_same_results(home, monkeypatch):
    alone = torchsr.train(**RUN, threads=1)
    advance, append, add = Runner.advance, journal.append, Trials.add
    meeting, met = threading.Barrier(3, timeout=PATIENCE), []

    def stepping_on(runner, now, until):
        if len(met) == 3:
            meeting.wait()
        met.append(now)
        return advance(runner, now, until)

    def meeting_on_the_third_block(job):
        calls = []

        def run(*arguments):
            calls.append(None)
            if len(calls) == 3:
                meeting.wait()
            job(*arguments)

        return run

    monkeypatch.setattr(Runner, "advance", stepping_on)
    monkeypatch.setattr(journal, "append", meeting_on_the_third_block(append))
    monkeypatch.setattr(Trials, "add", meeting_on_the_third_block(add))
    beside = torchsr.train(**RUN, threads=2)
    assert len(met) > 4 and beside.results["metrics"] == alone.results["metrics"]
    for name in ("episodes.csv", "by_episode.csv", "by_phase.csv"):
        assert (beside.path / name).read_bytes() == (alone.path / name).read_bytes()


def test_a_checkpoint_waits_for_its_block_and_is_not_written_after_an_error(home, monkeypatch):
    add, save, added, saved = Curves.add, checkpoint.save, [], []

    def slow_add(curve, episodes, now):
        threading.Event().wait(0.02)
        if now > 100:
            raise ArithmeticError("planted")
        add(curve, episodes, now)
        added.append(now)

    def noted_save(folder, config, progress, *rest):
        saved.append((progress.clock, added[-1]))
        save(folder, config, progress, *rest)

    options = RUN | {"threads": 2, "set": {"log.checkpoint_seconds": 0}}
    with monkeypatch.context() as patch, pytest.raises(ArithmeticError, match="planted"):
        patch.setattr(Curves, "add", slow_add)
        patch.setattr(checkpoint, "save", noted_save)
        torchsr.train(**options, out="run")
    assert len(saved) > 1 and saved == [(now, now) for now in added]
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("bookkeeping")]
    resumed, whole = torchsr.train(out="run", resume=True), torchsr.train(**options)
    assert resumed.results["metrics"] == whole.results["metrics"]
    assert np.array_equal(resumed.episodes(), whole.episodes())


def test_joined_blocks_are_in_order_of_agent_then_time():
    rng, parts, rows = np.random.default_rng(0), [], []
    for block in range(4):
        counts = rng.integers(0, 4 if block != 2 else 1, 5, dtype=np.int32)
        records = np.zeros(counts.sum(), RECORD)
        for name in RECORD.names:
            records[name] = rng.integers(1, 1000, len(records))
        parts.append(Episodes(counts, records))
        rows += zip(np.repeat(np.arange(5), counts).tolist(), records.tolist(), strict=True)
    counts, records = joined([joined(parts[:2]), *parts[2:]])
    assert records.tolist() == [record for _, record in sorted(rows, key=lambda row: row[0])]
    assert counts.tolist() == sum(part.counts for part in parts).tolist()
