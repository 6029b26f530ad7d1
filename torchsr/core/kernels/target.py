"""All that differs inside a kernel between its two targets, a CPU and CUDA.

numba-cuda compiles the same helpers and intrinsics as numba does. It has no numpy functions of single numbers, so
kernels call ``math``.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchsr.core.kernels.parallel import sum_over_threads
from torchsr.core.kernels.team import INT32, INT64, Team, by_team, on_cuda, special_register

FLUSH_TO_ZERO = 0x8040  # x86's FTZ and DAZ bits
_GLOBAL = 1  # CUDA's address space for a tensor's memory


def padded_alignment(builder: Any) -> int:
    """Return the bytes to which padded rows are taken to be aligned. A GPU then reads 16 at once."""
    return 16 if on_cuda(builder) else 4


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emit a·b + c. CUDA code is built with nothing fused that the source does not fuse, as on a CPU."""
    name = "llvm.fma" if on_cuda(builder) else "llvm.fmuladd"
    if isinstance(a.type, ir.VectorType):
        name += f".v{a.type.count}{a.type.element.intrinsic_name}"
    else:
        name += f".{a.type.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def row_width(builder: Any, compiled_for: int, given: Any) -> Any:
    """Return a row's width, if possible as a constant, so that whole rows are unrolled.

    A GPU's single thread has too few registers for that. It takes the number given at the launch.
    """
    return by_team(builder, _row_width, INT64, [given]) if on_cuda(builder) else INT64(compiled_for)


def _row_width(team: Team, builder: Any, given: Any) -> Any:
    if team.size > 1:
        return INT64(team.row_width)
    return builder.zext(_hidden(builder, builder.trunc(given, INT32)), INT64)


def _hidden(builder: Any, number: Any) -> Any:
    register = "r" if number.type == INT32 else "l"
    return builder.asm(ir.FunctionType(number.type, [number.type]), "", f"={register},0", [number], True)


def device_pointer(builder: Any, address: Any, kind: Any) -> Any:
    """Return a pointer to a tensor's memory on a GPU."""
    return builder.addrspacecast(builder.inttoptr(address, kind.pointee.as_pointer(_GLOBAL)), kind)


@intrinsic
def afresh(_typing: Any, number: Any) -> Any:
    """Return ``number``. CUDA's compiler then works out anew what depends on it, and keeps none of it in registers."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _hidden(builder, args[0]) if on_cuda(builder) else args[0]

    return types.int64(types.int64), emit


def next_in_range(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Stand for numba-cuda's step of a ``range``, which has a branch that hides the counter from NVIDIA's compiler.

    That then keeps two counters, and a test for a negative index at every access, which doubles a short loop.
    """
    state = context.make_helper(builder, signature.args[0], args[0])
    result = context.make_helper(builder, signature.return_type)
    left = builder.load(state.count)
    result.first = builder.load(state.iter)
    result.second = builder.icmp_signed(">", left, INT64(0))
    builder.store(builder.sub(left, INT64(1), flags=["nsw"]), state.count)
    builder.store(builder.add(result.first, state.step, flags=["nsw"]), state.iter)
    return result._getvalue()


def _agent_number(team: Team, builder: Any) -> Any:
    number = special_register(builder, "ctaid")
    if team.size == 1:
        number = builder.add(builder.mul(number, special_register(builder, "ntid")), special_register(builder, "tid"))
    return builder.zext(number, INT64)


@intrinsic
def agent_number(_typing: Any) -> Any:
    """On CUDA only: return the place of this thread's agent in the launch. A team of several threads is a block."""
    return types.int64(), lambda _context, builder, _signature, _args: by_team(builder, _agent_number, INT64, [])


def _cycles(team: Team, builder: Any) -> Any:
    """NVVM would move its own intrinsic for the clock out of a loop, so this is assembly."""
    own = builder.asm(ir.FunctionType(INT64, []), "mov.u64 $0, %clock64;", "=l", [], True)
    is_first = builder.icmp_unsigned("==", team.rank(builder), INT32(0))
    return sum_over_threads(team, builder, builder.select(is_first, own, INT64(0)))


@intrinsic
def cycles(_typing: Any) -> Any:
    """On CUDA only: read the card's clock. A team gets its first thread's reading, so that all decide alike."""
    return types.int64(), lambda _context, builder, _signature, _args: by_team(builder, _cycles, INT64, [])


@intrinsic
def swap_flush_mode(_typing: Any, mode: Any) -> Any:
    """Set whether this thread reads numbers below 1e-38 as zero, and return the mode it had.

    Unvisited entries of a successor matrix decay into that range, where many x86 processors are very slow. CUDA code
    is built to flush them always.
    """

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if on_cuda(builder) or platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        slot = cgutils.alloca_once(builder, INT32)
        address = builder.bitcast(slot, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [address])
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, INT32(~FLUSH_TO_ZERO)), args[0]), slot)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [address])
        return builder.and_(old, INT32(FLUSH_TO_ZERO))

    return types.int32(types.int32), emit


@intrinsic
def guessed(_typing: Any, action: Any, sizes: Any) -> Any:
    """Return ``action``, by way of a branch for each of its values.

    As a number, the action makes the next step wait for this one's dot products. As a branch it is predicted, mostly
    rightly once a route is learned, and steps overlap. The empty assembly keeps LLVM from folding the branches away.
    """

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if on_cuda(builder):  # which predicts nothing, and would run the branches one after another
            return args[0]
        word, joined, cases = args[0].type, builder.append_basic_block(), []
        for value in range(sizes.sizes.actions):
            case, rest = builder.append_basic_block(), builder.append_basic_block()
            if value + 1 < sizes.sizes.actions:
                builder.cbranch(builder.icmp_signed("==", args[0], word(value)), case, rest)
            else:
                builder.branch(case)
            builder.position_at_end(case)
            cases.append((builder.asm(ir.FunctionType(word, [word]), "", "=r,0", [word(value)], True), case))
            builder.branch(joined)
            builder.position_at_end(rest)
        builder.unreachable()
        builder.position_at_end(joined)
        result = builder.phi(word)
        for value, case in cases:
            result.add_incoming(value, case)
        return result

    return types.int64(types.int64, sizes), emit
