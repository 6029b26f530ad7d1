import pytest

from tests.active_inference.test_kernel import taught
from tests.helpers import advance
from torchsr.benchmarks import planning


@pytest.mark.slow
def test_pymdp_gives_the_same_expected_free_energies_as_the_module_and_the_kernel():
    pytest.importorskip("pymdp")
    env, agent = taught(6)
    advance(env, agent, 3, "fused")
    assert planning.difference_from_pymdp(env, agent) < 1e-4  # a few roundings of sums of up to 50 nats


def test_the_count_of_work_follows_the_beliefs():
    """At first, a belief rests on all the clones of a view."""
    env, agent = taught(8)
    lost = planning.work_per_step(env, agent, 1)
    advance(env, agent, 30, "fused")
    found = planning.work_per_step(env, agent, 30)
    assert lost.operations > found.operations > 167 * planning.LOG and lost.bytes > found.bytes
