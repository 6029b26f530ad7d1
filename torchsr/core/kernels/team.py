"""The threads that take one agent's step together on a GPU. On a CPU the team is one thread.

A team does what one thread would, in the same order, because the compiler keeps one rule: all threads run all scalar
code alike, every store stands between two barriers, and the first thread alone stores a single number. In a loop of
``parallel.py`` the team splits up, and the rule then holds for the threads that share an iteration.

numba translates a kernel once for all teams. Code that depends on the team is left as a call of a ``Deferred``
function, which ``linking.py`` fills in.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from torchsr.core.indexing import LANES

GROUP = LANES
"""The threads that hold a vector between them. They are half a warp, so that a sum can keep a CPU's order."""
BLOCK = 8 * GROUP
TEAMS = (1, GROUP, BLOCK)
MAILBOX_BYTES = 8 * BLOCK // GROUP
"""The start of a block's memory on the chip, where each group can leave a number for the others."""

INT32, INT64, VOID = ir.IntType(32), ir.IntType(64), ir.VoidType()
_ON_CHIP = 3  # CUDA's address space for a block's shared memory
_BUTTERFLY = _BALLOT = 3  # NVVM's numbers for these modes of a shuffle and of a vote
_WORD_AND_FLAG = ir.LiteralStructType([INT32, ir.IntType(1)])


def on_cuda(builder: Any) -> bool:
    return bool(builder.module.triple.startswith("nvptx"))


def call_nvvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.nvvm.{name}"), values)


def special_register(builder: Any, name: str) -> Any:
    return call_nvvm(builder, f"read.ptx.sreg.{name}.x", INT32)


def chip_pointer(builder: Any, offset: Any, kind: Any) -> Any:
    """Return a pointer of the type ``kind`` to a byte of the block's memory on the chip."""
    chip = builder.module.globals.get("chip")
    if chip is None:
        chip = ir.GlobalVariable(builder.module, ir.ArrayType(ir.IntType(8), 0), "chip", _ON_CHIP)
        chip.linkage = "external"
        chip.align = 16
    byte = builder.gep(chip, [offset.type(0), offset])
    return builder.addrspacecast(builder.bitcast(byte, kind.pointee.as_pointer(_ON_CHIP)), kind)


@dataclass(frozen=True)
class Team:
    """What a binary is compiled for. The methods emit instructions."""

    size: int = 1
    sharing: int = 1
    """How many of the threads run the code in hand together: all of them, a group, or one."""
    row_width: int = 0
    """Of the model's padded rows. A team of one thread is given it at each launch instead."""
    tables_on_chip: tuple[int, ...] = ()
    scratch_on_chip: tuple[int, ...] = ()
    """The places, among a kernel's arrays, of those that are kept on the chip."""

    def rank(self, builder: Any, among: int = 0) -> Any:
        """Return this thread's number among so many, by default among those that share the code."""
        among = among or self.sharing
        if among == 1:
            return INT32(0)
        return builder.and_(special_register(builder, "tid"), INT32(among - 1))

    def barrier(self, builder: Any) -> None:
        if self.sharing == GROUP:
            call_nvvm(builder, "bar.warp.sync", VOID, self._group_mask(builder))
        elif self.sharing > GROUP:
            call_nvvm(builder, "barrier.sync", VOID, INT32(0))

    @contextmanager
    def storing(self, builder: Any, threads: int = 1) -> Iterator[None]:
        """Keep the rule for the stores that are emitted inside, which only the first ``threads`` make."""
        self.barrier(builder)
        if threads >= self.sharing:
            yield
        else:
            with builder.if_then(builder.icmp_unsigned("<", self.rank(builder), INT32(threads))):
                yield
        self.barrier(builder)

    def exchange(self, builder: Any, number: Any, distance: int) -> Any:
        """Return the ``number`` of the group's thread whose rank differs from this one's in the bit ``distance``."""

        def shuffle(word: Any) -> Any:
            values = self._group_mask(builder), INT32(_BUTTERFLY), word, INT32(distance), INT32(2 * GROUP - 1)
            return builder.extract_value(call_nvvm(builder, "shfl.sync.i32", _WORD_AND_FLAG, *values), 0)

        if number.type in (INT32, ir.FloatType()):
            return builder.bitcast(shuffle(builder.bitcast(number, INT32)), number.type)
        bits = builder.bitcast(number, INT64)
        low = builder.zext(shuffle(builder.trunc(bits, INT32)), INT64)
        high = builder.zext(shuffle(builder.trunc(builder.lshr(bits, INT64(32)), INT32)), INT64)
        return builder.bitcast(builder.or_(builder.shl(high, INT64(32)), low), number.type)

    def ballot(self, builder: Any, flag: Any) -> Any:
        """Return the flags of the group's threads, as the lowest bits of a word."""
        vote = call_nvvm(builder, "vote.sync", _WORD_AND_FLAG, self._group_mask(builder), INT32(_BALLOT), flag)
        return builder.lshr(builder.extract_value(vote, 0), self._group_start(builder))

    def _group_start(self, builder: Any) -> Any:
        """Return where this thread's group begins in its warp."""
        if self.size == GROUP:
            return INT32(0)
        return builder.and_(special_register(builder, "tid"), INT32(GROUP))

    def _group_mask(self, builder: Any) -> Any:
        return builder.shl(INT32((1 << GROUP) - 1), self._group_start(builder))


class Deferred(NamedTuple):
    """Code that ``emit(team, builder, *values, *options)`` writes once the team is known."""

    emit: Callable[..., Any]
    kind: ir.FunctionType
    options: tuple[Any, ...]


DEFERRED: dict[str, Deferred] = {}


def by_team(builder: Any, emit: Callable[..., Any], result: Any, values: Sequence[Any], *options: Any) -> Any:
    """Emit code that depends on the team: at once on a CPU, and on CUDA as a call of a ``Deferred`` function."""
    if not on_cuda(builder):
        return emit(Team(), builder, *values, *options)
    kind = ir.FunctionType(result, [value.type for value in values])
    subject = [emit.__module__, kind, *(getattr(option, "__qualname__", option) for option in options)]
    digest = hashlib.sha256(" ".join(map(str, subject)).encode()).hexdigest()[:12]
    name = f"{emit.__name__}_{digest}"
    DEFERRED[name] = Deferred(emit, kind, options)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _store_number(team: Team, builder: Any, number: Any, pointer: Any, alignment: int | None) -> None:
    with team.storing(builder):
        builder.store(number, pointer, align=alignment)


def store_by_the_rule(context: Any, builder: Any, kind: Any, value: Any, pointer: Any, align: Any = None) -> None:
    """Stand for numba-cuda's ``pack_value``, through which it writes every entry of an array and field of a record."""
    number = context.data_model_manager[kind].as_data(builder, value)
    by_team(builder, _store_number, VOID, [number, pointer], align)
