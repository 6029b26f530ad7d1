"""``make ptx-check`` passes on a real kernel, and fails on each fault that is planted in its PTX."""

import json
import re

import pytest

from tests.gpu.common import needs_compiler
from torchsr.benchmarks.ptx import cases, check
from torchsr.core.errors import UserError
from torchsr.trainers.train.backends.cuda import build
from torchsr.trainers.train.backends.cuda.compiler import Program

pytestmark = [pytest.mark.promise, needs_compiler]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "ELSEWHERE", ())
    monkeypatch.setitem(cases.EFFORTS, "sr-td", cases.Effort(3, 2000, 20))

    def run():
        passed = check.check(["sr-td"], tmp_path)
        return passed, json.loads((tmp_path / "results.json").read_text())

    return run


def test_it_counts_the_instructions_of_each_team_and_keeps_earlier_results(run):
    passed, results = run()
    metrics = results["metrics"]
    counts = [metrics[f"sr-td/team_{team}/instructions"] for team in (1, 16, 128)]
    assert passed and results["finished"] and len(results["passed"]) == 3
    assert metrics["sr-td/instructions"] == min(counts) < counts[0] / 2
    assert metrics["sr-td/difference_from_cpu"] == 0
    with pytest.raises(UserError, match="already holds"):
        run()


def test_it_refuses_a_model_that_it_does_not_know(tmp_path):
    with pytest.raises(UserError, match="sr-td"):
        check.check(["sr-tdd"], tmp_path)


LEADER_SKIPS = rb"mov.u32 %planted, %tid.x; setp.eq.s32 %leads, %planted, 0; @!%leads \g<0>"


@pytest.mark.parametrize(
    ("team", "pattern", "planted", "problem"),
    [
        (1, rb"(ld.global.v4.f32 .*\[%rd\d+)\]", rb"\1+4]", "misaligned"),
        (1, rb"(ld.global.v4.f32 .*\[%rd\d+)\]", rb"\1+1073741824]", "out of bounds in global"),
        (128, rb"(st.shared.f32\s+\[%\w+)\]", rb"\1+65536]", "out of bounds in shared"),
        (16, rb"bar.warp.sync.*;", b"", "a race"),
        (128, rb"(bar|barrier).sync.*;", b"", "a race"),
        (128, rb"(bar|barrier).sync.*;", LEADER_SKIPS, "a deadlock|a divergent barrier|a race"),
        (16, rb"fma.rn", b"fma.rz", "differs from one thread in agent"),
        (1, rb"fma.rn", b"fma.rz", "differs from the CPU in agent"),
    ],
)
def test_it_fails_on_a_planted_fault(run, monkeypatch, team, pattern, planted, problem):
    def spoiled(program, architecture, ptx=Program.ptx):
        text = ptx(program, architecture)
        return re.sub(pattern, planted, text) if program.team.size == team else text

    monkeypatch.setattr(Program, "ptx", spoiled)
    passed, results = run()
    assert not passed and not results["metrics"]
    assert re.search(problem, results["failed"][f"sr-td in open-field: step, team of {team}"])
