"""Two moves of memory that EM needs on a CPU."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchsr.core.kernels.team import INT32, VOID
from torchsr.core.kernels.vector_type import shuffle
from torchsr.core.kernels.vectors import entry_pointer


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Ask for the numbers at ``array[index]`` to be brought near, without waiting for them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(entry_pointer(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(VOID, [cgutils.voidptr_t, *[INT32] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, INT32(0), INT32(2), INT32(1)])  # to read, at the second level, data
        return context.get_dummy_value()

    return types.void(array, index), emit


@intrinsic
def transpose_square(_typing: Any, source: Any, index: Any, target: Any) -> Any:
    """Copy the 4 × 4 numbers at ``source[block, i, j]``, transposed, to ``target[block, j, i]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block, i, j = cgutils.unpack_tuple(builder, args[1])

        def rows(side: int, first: Any, column: Any) -> list[Any]:
            kind = signature.args[side]
            array = context.make_array(kind)(context, builder, args[side])
            places = ([block, builder.add(first, first.type(row)), column] for row in range(4))
            pointers = (cgutils.get_item_pointer(context, builder, kind, array, place) for place in places)
            return [builder.bitcast(pointer, ir.VectorType(ir.FloatType(), 4).as_pointer()) for pointer in pointers]

        a, b, c, d = (builder.load(pointer, align=4) for pointer in rows(0, i, j))
        upper, lower = shuffle(builder, a, b, range(8)), shuffle(builder, c, d, range(8))
        for column, pointer in enumerate(rows(2, j, i)):
            builder.store(shuffle(builder, upper, lower, range(column, 16, 4)), pointer, align=4)
        return context.get_dummy_value()

    return types.void(source, types.UniTuple(types.int64, 3), target), emit
