import pytest

from torchsr.benchmarks import host
from torchsr.benchmarks.harness import Machine


@pytest.mark.usefixtures("undrawn")
def test_every_kind_of_the_hosts_work_is_met_and_timed(home, monkeypatch):
    for name, small in {"AGENTS": 8, "STEPS": 3000, "WARM_STEPS": 1, "MAZE": "room.txt"}.items():
        monkeypatch.setattr(host, name, small)
    figures = list(host.host(Machine()))
    assert len(figures) == 7 and all(figure.value >= 0 for figure in figures)
