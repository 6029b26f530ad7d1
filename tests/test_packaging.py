import os
import shutil
import subprocess
import sys
import tomllib

import pytest

import torchsr
from tests.helpers import ROOT

LINKS = ("benchmarks", "configs", "envs", "trainers")


def test_every_package_is_listed():
    found = {
        path.parent.relative_to(ROOT) for top in ("torchsr", *LINKS) for path in (ROOT / top).glob("**/__init__.py")
    }
    names = {".".join(("torchsr", *path.parts)).replace("torchsr.torchsr", "torchsr") for path in found}
    assert names == set(tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"])


def test_the_public_names():
    assert all(getattr(torchsr, name).__doc__ for name in torchsr.__all__)


@pytest.mark.promise
def test_a_checkout_without_symlinks_installs_and_trains_a_preset(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for top in ("torchsr", *LINKS):
        shutil.copytree(ROOT / top, source / top, ignore=shutil.ignore_patterns("__pycache__", *LINKS))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source], check=True, capture_output=True
    )
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"bin", "torchsr"}
    run = "torchsr.train('russek2017-detour', agents=2, steps=20, backend='torch')"
    program = f"import torchsr; print(torchsr.__file__, {run})"
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(site)) and "Run of 2 sr-td agents" in done.stdout
