"""The expected time. The clocks here are made up, so nothing is timed."""

import numba
import pytest

import torchsr
from tests.helpers import ROOM, configure
from torchsr.trainers import forecast
from torchsr.trainers.console import progress_bar
from torchsr.trainers.train import outlook, stepping
from torchsr.trainers.train.backends.runner import Runner

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture
def clock(monkeypatch):
    """The time, as a list of one number that the test advances."""
    now = [0.0]
    monkeypatch.setattr(forecast.Stopwatch, "__call__", lambda self: now[0] - self.left_out)
    return now


def test_a_forecast_skips_the_start_up_and_is_revised_only_when_it_is_far_out(clock, capsys):
    with progress_bar("job") as report:
        for clock[0], share in ((500, 0.1), (501, 0.101), (510, 0.11), (620, 0.2), (1500, 0.3)):
            report(share)
    said = [line for line in capsys.readouterr().err.splitlines() if "expected" in line]
    assert [line.split("left: ")[1] for line in said] == ["about 15 minutes.", "now about 58 minutes."]


def test_compiling_is_not_work(monkeypatch):
    monkeypatch.setattr(forecast.time, "perf_counter", lambda: 0.0)
    with (stopwatch := forecast.Stopwatch()).running():
        numba.njit(lambda: 0)()
    assert stopwatch() < 0


@pytest.mark.parametrize(
    ("seconds", "options", "expected"),
    [
        (0.1, {"steps": 2000}, ["about 13 minutes."]),  # 4 chunks of 2,000 steps
        (0.1, {"config": {"protocol": [{"steps": 1500}, {"steps": 500}]}}, ["about 13 minutes."]),
        (0.1, {"steps": 2000, "progress": False}, []),
        (0.003, {"steps": 2000}, []),
    ],
)
def test_a_long_run_says_its_time_once(home, clock, monkeypatch, capsys, seconds, options, expected):
    def advance(self, now, until, advance=Runner.advance):
        clock[0] += seconds * (until - now) + 1000 * (clock[0] == 0)  # the first step compiles
        return advance(self, now, until)

    monkeypatch.setattr(Runner, "advance", advance)
    monkeypatch.setattr(stepping.FusedRunner, "longest_block", 50)
    monkeypatch.setattr("torchsr.trainers.train.loop.show_results", lambda *_: None)
    torchsr.train(env="room.txt", agents=8, set={"chunk": 2}, **options)
    said = [line for line in capsys.readouterr().err.splitlines() if "expected" in line]
    assert [line.split("left: ")[1] for line in said] == expected


def test_phases_of_episodes_are_forecast_from_their_length():
    protocol = [{"steps": 100}, {"episodes": 10}, {"episodes": 10, "steps": 50}]
    schedule = configure(env={"maze": ROOM}, protocol=protocol, agents=2).build(0, 2)[0].schedule
    schedule.phase[1], schedule.phase_episodes[1], schedule.time[1] = 1, 4, 180
    assert outlook.steps_left(schedule, None, 20) == ((100 + 200 + 50) + (120 + 50)) / 2
    assert outlook.steps_left(schedule, 200, 20) == (200 + 20) / 2
