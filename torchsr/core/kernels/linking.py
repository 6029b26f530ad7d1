"""From numba-cuda's translation of a kernel, which serves every team, to the modules of one team.

A function is copied for each number of threads that run it together: a helper that is called in a parallel loop has
other barriers than it has outside. The ``Deferred`` functions are then written for the same numbers.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from llvmlite import ir

from torchsr.core.kernels.parallel import THREADS_OF_AN_ITERATION
from torchsr.core.kernels.team import DEFERRED, VOID, Team

_DEFINITION = re.compile(r'(?ms)^define [^\n]*?@"([^"]+)"\([^\n]*\n\{\n.*?^\}$')
_DECLARATION = re.compile(r'(?m)^declare [^\n]*?@"([^"]+)"\([^\n]*$')
_BLOCK = re.compile(r'(?m)^"?([^\s"]+)"?:\n((?:  .*\n)+)')
_CALLEE = re.compile(r'@"([^"]+)"\(')
_LABEL = re.compile(r'label %"([^"]+)"')
_LOOP_END = re.compile(rf'(?m)^  call void @"({"|".join(THREADS_OF_AN_ITERATION)})_\w+"\(\)\n')
_RETURN = re.compile(r"(?m)^  ret i32 (0|-2)$")  # numba's codes for a value and for None; the others pass an error on
_VECTOR = re.compile(r"<\d+ x (\w+)>")

Copy = tuple[str, int]
"""A function's name, and the number of threads that run it together."""


class _Linker:
    def __init__(self, modules: list[str], entry: str, team: Team) -> None:
        self.entry = entry
        self.team = team
        self.definitions = {found[1]: found[0] for text in modules for found in _DEFINITION.finditer(text)}
        self.copies: dict[Copy, str] = {}
        self.deferred: set[Copy] = set()
        self._name_of(entry, team.size)

    def _name_of(self, function: str, sharing: int) -> str:
        """Return the name of a function's copy, and make the copy if it is new."""
        if function in DEFERRED:
            self.deferred.add((function, sharing))
        elif function not in self.definitions:
            return function
        elif (function, sharing) not in self.copies:
            self.copies[function, sharing] = ""
            self.copies[function, sharing] = self._copy(function, sharing)
        return function if function == self.entry else _copy_name(function, sharing)

    def _renamed(self, text: str, sharing: int) -> str:
        return _CALLEE.sub(lambda found: f'@"{self._name_of(found[1], sharing)}"(', text)

    def _copy(self, function: str, sharing: int) -> str:
        head, body = self.definitions[function].split("\n{\n", 1)
        blocks = dict(_BLOCK.findall(body))
        written = []
        for label, loops in _loops_around(function, blocks).items():
            threads = min([sharing, *(_threads_of(blocks[loop]) for loop in loops)])
            written.append(f'"{label}":\n{self._renamed(_meeting_at_exit(label, blocks[label]), threads)}')
        return f"{_convergent(self._renamed(head, sharing))}\n{{\n{''.join(written)}}}"

    def module(self, text: str) -> str:
        """Return a module with the copies of its functions in place of them."""

        def define(found: re.Match[str]) -> str:
            return "\n".join(code for (function, _), code in self.copies.items() if function == found[1])

        def declare(found: re.Match[str]) -> str:
            if found[1] not in self.definitions and found[1] not in DEFERRED:
                return found[0]
            copies = sorted(copy for copy in (*self.copies, *self.deferred) if copy[0] == found[1])
            return "\n".join(_convergent(found[0].replace(found[1], _copy_name(*copy))) for copy in copies)

        text = _DEFINITION.sub(define, _DECLARATION.sub(declare, text))
        return text if self.team.size == 1 else _VECTOR.sub(r"<1 x \1>", text)

    def deferred_module(self, like: str) -> str:
        """Return the ``Deferred`` functions, in a module for the same target and version of NVVM as another."""
        module = ir.Module()
        module.triple, module.data_layout = re.findall(r'(?m)^target (?:triple|datalayout) = "(.*)"$', like)
        version = re.findall(r"!\{ i32 (\d+), i32 (\d+), i32 (\d+), i32 (\d+) \}", like)[0]
        module.add_named_metadata("nvvmir.version", [ir.IntType(32)(int(number)) for number in version])
        for name, sharing in sorted(self.deferred):
            emit, kind, options = DEFERRED[name]
            own_kind = ir.FunctionType(self._own(kind.return_type), map(self._own, kind.args))
            function = ir.Function(module, own_kind, _copy_name(name, sharing))
            function.linkage = "linkonce_odr"  # so that it is dropped once it has been inlined
            function.attributes.add("alwaysinline")
            function.attributes.add("convergent")
            builder = ir.IRBuilder(function.append_basic_block())
            result = emit(replace(self.team, sharing=sharing), builder, *function.args, *options)
            if kind.return_type == VOID:
                builder.ret_void()
            else:
                builder.ret(result)
        return str(module)

    def _own(self, kind: Any) -> Any:
        """Return a type as a thread holds it. In a team, that is one lane of each vector."""
        if isinstance(kind, ir.VectorType) and self.team.size > 1:
            return ir.VectorType(kind.element, 1)
        if isinstance(kind, ir.LiteralStructType):
            return ir.LiteralStructType(map(self._own, kind.elements))
        if isinstance(kind, ir.ArrayType):
            return ir.ArrayType(self._own(kind.element), kind.count)
        return kind


def _copy_name(function: str, sharing: int) -> str:
    return f"{function}_by_{sharing}"


def _convergent(signature: str) -> str:
    """Tell LLVM that a function may hold a barrier, so that it never gives different threads calls of their own."""
    return f"{signature.rstrip()} convergent"


def _threads_of(head: str) -> int:
    """Return the threads that share an iteration of the parallel loop that begins with a block; 0 if none does."""
    marker = _LOOP_END.search(head)
    return THREADS_OF_AN_ITERATION[marker[1]] if marker else 0


def _loops_around(function: str, blocks: dict[str, str]) -> dict[str, tuple[str, ...]]:
    """Follow the branches from the first block. Return the heads of the parallel loops that each block lies in."""

    def leads_to(label: str, head: str) -> bool:
        """numba may put blocks before a head that only copy variables."""
        targets = _LABEL.findall(blocks[label])
        return label == head or (len(targets) == 1 and leads_to(targets[0], head))

    early = TypeError(f"a parallel loop cannot be left by break or return, as it is in {function}")
    waiting = [next(iter(blocks))]
    around: dict[str, tuple[str, ...]] = {waiting[0]: ()}
    while waiting:
        label = waiting.pop()
        if around[label] and _RETURN.search(blocks[label]):
            raise early
        for number, target in enumerate(_LABEL.findall(blocks[label])):
            enters_body = number == 0 and _threads_of(blocks[label])
            loops = (*around[label], label) if enters_body else around[label]
            if target not in around:
                around[target] = loops
                waiting.append(target)
            elif around[target] != loops and not (loops and leads_to(target, loops[-1])):
                raise early
    return around


def _meeting_at_exit(label: str, code: str) -> str:
    """If a block is the head of a parallel loop, move the barrier that marks it to where the loop is left."""
    marker = _LOOP_END.search(code)
    if marker is None:
        return code
    _, after = _LABEL.findall(code)
    code = code.replace(marker[0], "").replace(f'label %"{after}"', f'label %"{label}.met"')
    return f'{code}"{label}.met":\n{marker[0]}  br label %"{after}"\n'


def for_team(modules: list[str], entry: str, team: Team) -> Iterator[str]:
    """Yield the modules of LLVM's language in which a whole team runs the function ``entry``."""
    linker = _Linker(modules, entry, team)
    yield from map(linker.module, modules)
    yield linker.deferred_module(modules[0])
