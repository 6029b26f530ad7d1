"""What ``make test-latest`` runs, on the newest Python and the newest release of each package."""

import json

import numpy as np
import pytest

import torchsr
from tests.gpu.common import needs_compiler
from tests.helpers import configure
from torchsr.benchmarks.ptx.runner import beside_cpu
from torchsr.benchmarks.rooms import room_walk
from torchsr.benchmarks.two_step_subjects import two_step_table
from torchsr.core.kernels.team import TEAMS
from torchsr.trainers.train.backends.cuda import toolchain

pytestmark = pytest.mark.slow  # other tests cover the same on the pinned versions


def test_it_trains(cli, home):
    assert cli("train --model sr-td --env room.txt --agents 16 --steps 3000 --threads 1 --out run")[0] == 0
    results = json.loads((home / "run/results.json").read_text())
    assert results["backend"] == "fused" and results["metrics"]["final_steps"] < 8


def test_it_fits_choices(home):
    fit = torchsr.fit_choices(two_step_table(np.zeros(2), trials=100), threads=1)
    metrics = fit.results["metrics"]
    assert metrics["q-learning/log_likelihood"] > metrics["random/log_likelihood"]


def test_it_fits_a_graph(home):
    walk = room_walk(0, 600, 3, 3, 2).save(home / "walk.csv")
    fit = torchsr.fit_graph(walk, clones=6, restarts=2, iterations=30, threads=1)
    assert fit.results["metrics"]["bits_per_step"] < 0.5


@needs_compiler
@pytest.mark.parametrize("team", TEAMS)
def test_it_builds_a_cuda_kernel_that_gives_the_cpus_episodes(team):
    assert toolchain.problem((9, 0)) is None
    runner, differences = beside_cpu(*configure("sr-td", "open-field").build(0, 3), 300, team)
    assert not differences
    assert runner.launch.program.build("sm_90").code
