"""Letting the processor guess an action."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def guessed(_typing: Any, action: Any, sizes: Any) -> Any:
    """Return ``action``, by way of a branch for each of its values.

    As a number, the action makes the next step wait for this one's dot products. As a branch it is predicted, mostly
    rightly once a route is learned, and steps overlap. The empty assembly keeps LLVM from folding the branches away.
    """

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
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
