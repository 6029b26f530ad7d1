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

FLUSH_TO_ZERO = 0x8040  # x86's FTZ and DAZ bits
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_GLOBAL = 1  # CUDA's address space for a tensor's memory


def _on_cuda(builder: Any) -> bool:
    return bool(builder.module.triple.startswith("nvptx"))


def padded_alignment(builder: Any) -> int:
    """Return the bytes to which padded rows are taken to be aligned. A GPU then reads four numbers at once."""
    return 16 if _on_cuda(builder) else 4


def multiply_add(builder: Any) -> str:
    """Name the instruction. CUDA code is built with nothing fused that the source does not fuse, as on a CPU."""
    return "llvm.fma" if _on_cuda(builder) else "llvm.fmuladd"


def row_width(builder: Any, compiled_for: int, given: Any) -> Any:
    """Return a row's width: on a CPU a constant, so that whole rows are unrolled.

    On CUDA those would spill registers. So it is the number given at the launch, and one binary serves every maze.
    """
    if not _on_cuda(builder):
        return _INT64(compiled_for)
    return builder.zext(_hidden(builder, builder.trunc(given, _INT32)), _INT64)


def _hidden(builder: Any, number: Any) -> Any:
    register = "r" if number.type == _INT32 else "l"
    return builder.asm(ir.FunctionType(number.type, [number.type]), "", f"={register},0", [number], True)


def device_pointer(builder: Any, address: Any, kind: Any) -> Any:
    """Return a pointer to a tensor's memory on a GPU."""
    return builder.addrspacecast(builder.inttoptr(address, kind.pointee.as_pointer(_GLOBAL)), kind)


@intrinsic
def afresh(_typing: Any, number: Any) -> Any:
    """Return ``number``. CUDA's compiler then works out anew what depends on it, and keeps none of it in registers."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _hidden(builder, args[0]) if _on_cuda(builder) else args[0]

    return types.int64(types.int64), emit


@intrinsic
def thread_number(_typing: Any) -> Any:
    """On CUDA only: return this thread's place in the launch."""

    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        def register(name: str) -> Any:
            reader = f"llvm.nvvm.read.ptx.sreg.{name}.x"
            return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(_INT32, []), reader), [])

        return builder.zext(builder.add(builder.mul(register("ctaid"), register("ntid")), register("tid")), _INT64)

    return types.int64(), emit


@intrinsic
def swap_flush_mode(_typing: Any, mode: Any) -> Any:
    """Set whether this thread reads numbers below 1e-38 as zero, and return the mode it had.

    Unvisited entries of a successor matrix decay into that range, where many x86 processors are very slow. CUDA code
    is built to flush them always.
    """

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if _on_cuda(builder) or platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        slot = cgutils.alloca_once(builder, _INT32)
        address = builder.bitcast(slot, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [address])
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, _INT32(~FLUSH_TO_ZERO)), args[0]), slot)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [address])
        return builder.and_(old, _INT32(FLUSH_TO_ZERO))

    return types.int32(types.int32), emit


@intrinsic
def guessed(_typing: Any, action: Any, sizes: Any) -> Any:
    """Return ``action``, by way of a branch for each of its values.

    As a number, the action makes the next step wait for this one's dot products. As a branch it is predicted, mostly
    rightly once a route is learned, and steps overlap. The empty assembly keeps LLVM from folding the branches away.
    """

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if _on_cuda(builder):  # which predicts nothing, and would run the branches one after another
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
