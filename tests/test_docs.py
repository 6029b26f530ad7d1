"""The manual stays true."""

import re
import runpy
import tomllib

import pytest

import torchsr
from tests.helpers import ROOM, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONFIGS = [text for page in PAGES for text in re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.DOTALL)]


def test_the_page_of_settings_is_current():
    page = runpy.run_path(str(ROOT / "docs/make_settings.py"))["page"]()
    assert (ROOT / "docs/settings.md").read_text("utf-8") == page, "run python docs/make_settings.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("text", CONFIGS, ids=range(len(CONFIGS)))
def test_every_config_in_the_manual_runs(home, text):
    (home / "my-maze.txt").write_text(ROOM)
    assert torchsr.train(tomllib.loads(text), agents=2, steps=20, backend="torch").results["steps"] == 20
