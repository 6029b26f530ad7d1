import sys
import uuid

import pytest
import torch
from hypothesis import settings

from tests.helpers import ROOM, ROOT
from tests.stand_in import stand_in
from torchsr.core import disk
from torchsr.trainers.cli.app import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (ROOT / "tests/extended.txt").read_text("utf-8").splitlines()
    names = tuple(f"tests/{line}" for line in lines if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(names):
            item.add_marker(pytest.mark.extended)


@pytest.fixture(scope="session", autouse=True)
def _marks(tmp_path_factory):
    """Keep the marks of trusted runs out of the user's own folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty working folder that holds a maze, room.txt."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "room.txt").write_text(ROOM)
    return tmp_path


@pytest.fixture
def undrawn(monkeypatch):
    """Leave out a run's maps and film, which take most of a small run's time."""
    monkeypatch.setattr("torchsr.trainers.figures.runs.save_maps", lambda *_: None)
    monkeypatch.setattr("torchsr.trainers.train.gallery.Gallery.film", lambda *_: None)


@pytest.fixture
def cli(home, monkeypatch, capsys):
    """Run the command line in this process; return its exit status, output and errors."""

    def run(command):
        monkeypatch.setattr(sys, "argv", ["torchsr", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def card(monkeypatch, tmp_path_factory):
    """The stand-in for a GPU, as its meter. It has passed no check yet, but shares its builds with make cuda-build."""
    own = tmp_path_factory.mktemp("card")
    kind = f"Stand-in {uuid.uuid4()}"
    monkeypatch.setattr(disk, "path", lambda name: (disk.folder() if name.endswith((".ptx", ".so")) else own) / name)
    with stand_in() as meter:
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device=None: kind)
        yield meter
        monkeypatch.undo()  # later, it would put back the stand-in's parts that the test has replaced


@pytest.fixture
def gpu(request):
    """A real GPU if there is one, and otherwise the stand-in."""
    if not torch.cuda.is_available():
        request.getfixturevalue("card")
