"""Loops whose iterations are shared among a team's threads. On a CPU they are ``range``.

No iteration may read or write what another writes, or leave the loop by ``break`` or ``return``. A variable that the
body changes stays each thread's own, so a count must go through ``team_sum`` afterwards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.team import GROUP, INT32, INT64, VOID, Team, by_team, chip_pointer, on_cuda


def parallel(*bounds: int) -> range:
    """Like a rising ``range`` from 0 or above, but a GPU's threads share out the iterations.

    No iteration may depend on another, leave the loop early, or use vectors.
    """
    return range(*bounds)


def parallel_rows(*bounds: int) -> range:
    """Like ``parallel``, with a group of threads for each iteration. The body may use vectors, and ``parallel``."""
    return range(*bounds)


def end_of_parallel(team: Team, builder: Any) -> None:
    team.barrier(builder)


def end_of_rows(team: Team, builder: Any) -> None:
    team.barrier(builder)


THREADS_OF_AN_ITERATION = {end_of_parallel.__name__: 1, end_of_rows.__name__: GROUP}
"""By the function that marks a loop's head. ``linking.py`` moves its call to where the loop is left."""


class _Share(types.SimpleIteratorType):
    """One thread's iterations of a parallel loop, on CUDA."""

    def __init__(self, end: Callable[..., None]) -> None:
        self.end = end
        super().__init__(f"Share({end.__name__})", types.int64)


@register_model(_Share)
class _ShareModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Share) -> None:
        members = [("counter", types.EphemeralPointer(types.int32)), ("stop", types.int32), ("stride", types.int32)]
        super().__init__(manager, kind, members)


def _first_iteration(team: Team, builder: Any, start: Any, step: Any, threads: int) -> Any:
    team.barrier(builder)
    return builder.add(start, builder.mul(builder.udiv(team.rank(builder), INT32(threads)), step))


def _stride(team: Team, builder: Any, step: Any, threads: int) -> Any:
    return builder.mul(step, INT32(max(team.sharing // threads, 1)))


@lower_builtin("iternext", _Share)
def _next_iteration(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    share = context.make_helper(builder, signature.args[0], args[0])
    counter = builder.load(share.counter)
    result = context.make_helper(builder, signature.return_type)
    result.first = builder.zext(counter, INT64)
    result.second = builder.icmp_signed("<", counter, share.stop)
    builder.store(builder.add(counter, share.stride, flags=["nuw", "nsw"]), share.counter)
    by_team(builder, signature.args[0].end, VOID, [])
    return result._getvalue()


def _define_loop(loop: Callable[..., range], end: Callable[..., None]) -> None:
    @type_callable(loop)
    def loop_type(context: Any) -> Any:
        def typer(first: Any, stop: Any = None, step: Any = None) -> Any:
            result = types.range_state64_type if isinstance(context, typing.Context) else _Share(end)
            return result(*(types.int64 for bound in (first, stop, step) if bound is not None))

        return typer

    def begin(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not on_cuda(builder):
            return context.get_function(range, signature)(builder, args)
        bounds = [builder.trunc(bound, INT32) for bound in args]
        if len(bounds) == 1:
            bounds.insert(0, INT32(0))
        start, stop, step = [*bounds, INT32(1)][:3]
        threads = THREADS_OF_AN_ITERATION[end.__name__]
        share = context.make_helper(builder, signature.return_type)
        first = by_team(builder, _first_iteration, INT32, [start, step], threads)
        share.counter = cgutils.alloca_once_value(builder, first)
        share.stop = stop
        share.stride = by_team(builder, _stride, INT32, [step], threads)
        return share._getvalue()

    for count in (1, 2, 3):
        lower_builtin(loop, *[types.int64] * count)(begin)


_define_loop(parallel, end_of_parallel)
_define_loop(parallel_rows, end_of_rows)


def _team_size(team: Team, _builder: Any) -> Any:
    return INT64(team.size)


@intrinsic
def team_size(_typing: Any) -> Any:
    """Return the number of the agent's threads. It is a constant, for choosing how to divide work."""
    return types.int64(), lambda _context, builder, _signature, _args: by_team(builder, _team_size, INT64, [])


def sum_over_threads(team: Team, builder: Any, count: Any) -> Any:
    if team.sharing == 1:
        return count
    for bit in range(GROUP.bit_length() - 1):
        count = builder.add(count, team.exchange(builder, count, 1 << bit))
    if team.sharing == GROUP:
        return count
    mailbox = chip_pointer(builder, INT32(0), INT64.as_pointer())
    team.barrier(builder)
    with builder.if_then(builder.icmp_unsigned("==", team.rank(builder, GROUP), INT32(0))):
        builder.store(count, builder.gep(mailbox, [builder.udiv(team.rank(builder), INT32(GROUP))]))
    team.barrier(builder)
    total = INT64(0)
    for group in range(team.sharing // GROUP):
        total = builder.add(total, builder.load(builder.gep(mailbox, [INT32(group)])))
    return total


@intrinsic
def team_sum(_typing: Any, count: Any) -> Any:
    """Add up the whole numbers that the threads have counted in a ``parallel`` loop."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return by_team(builder, sum_over_threads, INT64, args)

    return types.int64(types.int64), emit


def _atomic_maximum(team: Team, builder: Any, pointer: Any, number: Any) -> None:
    """Floats from 0 up are in the same order as their bits."""
    if team.size > 1:
        with team.storing(builder):
            word = builder.bitcast(pointer, INT32.as_pointer())
            builder.atomic_rmw("max", word, builder.bitcast(number, INT32), "monotonic")


@intrinsic
def _raise_in_team(_typing: Any, row: Any, entry: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(row)(context, builder, args[0])
        pointer = cgutils.get_item_pointer(context, builder, row, array, [args[1]])
        assert pointer.type.pointee == ir.FloatType()
        by_team(builder, _atomic_maximum, VOID, [pointer, args[2]])
        return context.get_dummy_value()

    return types.void(row, types.int64, types.float32), emit


@inline
def raise_to(row: np.ndarray, entry: int, number: np.float32) -> None:
    """Raise an entry to at least ``number``. Neither is below 0. Iterations of a parallel loop may share the entry."""
    if team_size() > 1:
        _raise_in_team(row, entry, number)
    else:
        row[entry] = max(row[entry], number)
