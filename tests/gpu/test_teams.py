"""Teams of threads, on the real PTX of small kernels and of whole models. The machine fails on any race."""

import uuid

import numpy as np
import pytest
import torch

from tests.core import vector_cases
from tests.gpu.common import needs_compiler
from tests.helpers import FORCED, configure
from torchsr.benchmarks.ptx.machine import Fault, Machine
from torchsr.benchmarks.ptx.runner import ARCHITECTURE, MachineRunner, beside_cpu, regions_of
from torchsr.core.kernels import products, rows
from torchsr.core.kernels.arguments import device_array, pack, table_pointer, unpacking
from torchsr.core.kernels.jit import routine
from torchsr.core.kernels.parallel import parallel, parallel_rows, raise_to, team_sum
from torchsr.core.kernels.team import BLOCK, GROUP, MAILBOX_BYTES, TEAMS, Team
from torchsr.core.kernels.vectors import splat, total
from torchsr.core.products import product
from torchsr.trainers.train.backends.cuda import compiler, runner

pytestmark = [pytest.mark.promise, needs_compiler]
RUN = uuid.uuid4()


def program_of(function, arguments, team):
    def entry_for(kind, _scratch):
        unpack = unpacking(kind, table_pointer)

        def entry(words, _scratch_words):
            function(*unpack(words, 0))

        return entry

    # The cache on disk knows nothing of this file's source, so each run of the tests has names of its own.
    return compiler.Program((function, RUN), entry_for, arguments, (0,), Team(team))


def on_machine(function, arrays, team):
    """Let one team call a function on some arrays, and return each thread's instructions."""
    arguments = tuple(device_array(torch.from_numpy(array)) for array in arrays)
    machine = Machine(program_of(function, arguments, team).ptx(ARCHITECTURE))
    return machine.launch(pack((arguments, 0)), 1, team, MAILBOX_BYTES, regions_of(arguments))[0]


@pytest.mark.parametrize(("dtype", "width"), vector_cases.KINDS)
def test_every_team_takes_vectors_of_any_kind_as_numpy_does(dtype, width):
    apply = vector_cases.operations(dtype, width)
    for team in TEAMS:
        arrays = vector_cases.arrays(dtype, width)
        on_machine(apply, arrays, team)
        vector_cases.assert_right(*arrays)


@routine
def nested(table, largest, counts):
    odd = 0
    for entry in parallel(3, table.shape[1], 2):
        odd += entry
    counts[0] += team_sum(odd)
    for row in parallel_rows(1, len(table)):
        table[row, 0] += 1
        positive = 0
        for column in parallel(table.shape[1]):
            table[row, column] *= 2
            positive += table[row, column] > 0
            raise_to(largest, column % 3, abs(table[row, column]))
        counts[row] += team_sum(positive)


def test_parallel_loops_nest_count_and_share_out_their_work():
    start = np.random.default_rng(0).normal(size=(34, 300)).astype(np.float32)
    expected = start.copy()
    expected[1:, 0] += 1
    expected[1:] *= 2
    busiest = []
    for team in TEAMS:
        table, largest, counts = start.copy(), np.zeros(3, np.float32), np.zeros(34, np.int64)
        busiest.append(on_machine(nested, (table, largest, counts), team).max())
        assert np.array_equal(table, expected)
        assert np.array_equal(largest, np.abs(expected[1:]).reshape(-1, 3).max(0))
        assert counts.tolist() == [sum(range(3, 300, 2)), *(expected[1:] > 0).sum(1)]
    assert busiest[0] > 8 * busiest[1] > 32 * busiest[2]


@routine
def whole_rows(result, inputs, matrix, scaled, found):
    products.add_product(result, inputs, matrix)
    rows.add_scaled(scaled[0], np.float32(0.3), scaled[1])
    found[len(found) - 1] = rows.list_above(scaled[1], np.float32(0.5), found)


@pytest.mark.parametrize("width", [5, 16, 50, 70, 129, 1100])
def test_every_team_gives_the_cpus_bits_for_whole_rows_of_any_width(width):
    generator = torch.Generator().manual_seed(width)
    inputs = torch.randn(3, 43, generator=generator)
    inputs[:, 16:].relu_()  # a dense block, a sparse one and a short one
    matrix = torch.randn(43, width, generator=generator)
    given = torch.randn(2, width, generator=generator)
    given[1, :16] = 1
    above = np.flatnonzero(given[1] > 0.5)
    results = []
    for team in TEAMS:
        result, scaled, found = np.zeros((3, width), np.float32), given.numpy().copy(), np.zeros(width + 1, np.uint32)
        on_machine(whole_rows, (result, inputs.numpy(), matrix.numpy(), scaled, found), team)
        assert np.array_equal(result, product(inputs[None], matrix[None])[0])
        assert np.array_equal(found[: found[-1]], above)
        results.append(scaled[0])
    np.testing.assert_allclose(results[0], given[0] + 0.3 * given[1], atol=1e-6)
    assert all(np.array_equal(results[0], other) for other in results[1:])


@routine
def breaks(row):
    for entry in parallel(len(row)):
        if row[entry] < 0:
            break
        row[entry] = 1
    row[0] = 2


@routine
def returns(row):
    for entry in parallel_rows(len(row)):
        if row[entry] < 0:
            return


@routine
def holds_a_vector(row):
    for entry in parallel(len(row)):
        row[entry] = total(splat(row[entry]))


@pytest.mark.parametrize(
    ("function", "message"),
    [(breaks, "break or return"), (returns, "break or return"), (holds_a_vector, "parallel_rows gives it a group")],
)
def test_what_a_team_cannot_do_is_refused_when_it_is_compiled(function, message):
    with pytest.raises(TypeError, match=message):
        program_of(function, (device_array(torch.zeros(4)),), BLOCK).modules()


@routine
def counts_up(row):
    for entry in range(1, len(row)):
        row[entry] += row[entry - 1]
    last = row[len(row) - 1]
    for entry in parallel(len(row)):
        row[entry] += last


@pytest.mark.parametrize("team", [GROUP, BLOCK])
def test_plain_code_is_right_in_a_team_only_by_the_rule_for_stores(monkeypatch, team):
    row = np.ones(20, np.int32)
    on_machine(counts_up, (row,), team)
    assert row.tolist() == list(range(21, 41))
    monkeypatch.setattr(f"{__name__}.RUN", uuid.uuid4())
    monkeypatch.setattr(Team, "barrier", lambda *_: None)
    with pytest.raises(Fault, match="race"):
        on_machine(counts_up, (row,), team)


def test_a_block_keeps_the_matrix_of_a_small_maze_on_the_chip_and_not_that_of_a_large_one():
    for maze, kept in (("open-field", True), ({"maze": "S" + "." * 150 + "G"}, False)):
        env, agent = configure("sr-td", maze).build(0, 3)
        chip = runner.Launch(env, agent, BLOCK).chip
        assert (agent.features.successor.data_ptr() in chip.offsets) == kept
        assert agent.features.weights.data_ptr() in chip.offsets
        assert not beside_cpu(env, agent, 100, BLOCK)[1]


@pytest.mark.parametrize("team", TEAMS)
def test_launches_that_run_out_of_time_or_of_room_go_on_where_they_stopped(monkeypatch, team):
    launches = []
    launch = MachineRunner._launch
    monkeypatch.setattr(MachineRunner, "_launch", lambda *call: launches.append(launch(*call)))
    env, agent = configure("sr-td", protocol=FORCED).build(0, 3)
    assert not beside_cpu(env, agent, 300, team)[1] and len(launches) == 1

    with monkeypatch.context() as patch:
        patch.setattr(runner, "LAUNCH_CYCLES", 0)
        assert not beside_cpu(env, agent, 60, team)[1] and len(launches) == 1 + 60

    launches.clear()
    monkeypatch.setattr(runner, "MOST_RECORDS", 2)
    assert not beside_cpu(env, agent, 300, team)[1] and len(launches) > 3
