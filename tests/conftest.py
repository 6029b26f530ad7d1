import sys

import pytest
import torch
from hypothesis import settings

from tests.helpers import ROOM
from torchsr.trainers.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty working folder that holds a maze, room.txt."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "room.txt").write_text(ROOM)
    return tmp_path


@pytest.fixture
def cli(home, monkeypatch, capsys):
    """Run the command line in this process; return its exit status, output and errors."""

    def run(command):
        monkeypatch.setattr(sys, "argv", ["torchsr", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run
