"""Reading the text of a PTX module as variables and functions."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_COMMENT = re.compile(r"//.*|^\s*\.(?:version|target|address_size|file|loc)\b.*|\0", re.MULTILINE)
_HEADER = r"(?:\.\w+\s+)?\.(?:entry|func)\b[^{;]*"
_STATEMENT = re.compile(rf"[{{}}]|[\w$]+:(?!:)|{_HEADER}|[^\s;][^;]*")
_SIGNATURE = re.compile(r"\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?")
_VARIABLE = re.compile(
    r"\.(?P<space>global|const|shared|local|param)\s+(?:\.align\s+(?P<alignment>\d+)\s+)?\.[bsuf](?P<bits>\d+)\s+"
    r"(?:\.ptr\s+(?:\.\w+\s+)?\.align\s+\d+\s+)?(?P<name>[\w$]+)(?:\[(?P<length>\d*)\])?(?:\s*=\s*(?P<values>.*))?",
    re.DOTALL,
)
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,\s]+")
_LITERAL = re.compile(r"0[fd](?P<bits>[0-9A-Fa-f]+)|(?P<whole>-?(?:0x[0-9A-Fa-f]+|\d+))U?")


class Variable(NamedTuple):
    name: str
    space: str
    alignment: int
    item_bytes: int
    length: int
    """0 for the shared memory whose size a launch gives."""
    initialiser: str

    @property
    def size(self) -> int:
        return self.item_bytes * self.length

    def content(self) -> np.ndarray:
        """Return its bytes as the module is loaded."""
        items = np.zeros(self.length, f"<u{self.item_bytes}")
        values = [literal(text) for text in parts(self.initialiser)]
        if None in values:
            raise NotImplementedError(f"the initialiser of {self.name}: {self.initialiser}")
        items[: len(values)] = np.array(values, np.uint64).astype(items.dtype)
        return items.view(np.uint8)


class Instruction(NamedTuple):
    line: int
    guard: str | None
    """The predicate on which it is executed, perhaps after a ``!``."""
    opcode: str
    """With its modifiers, such as ``ld.global.v4.f32``."""
    operands: list[str]


class Label(NamedTuple):
    name: str


class Function(NamedTuple):
    name: str
    is_entry: bool
    results: list[Variable]
    parameters: list[Variable]
    body: list[Instruction | Label | Variable]


class Module(NamedTuple):
    variables: list[Variable]
    functions: list[Function]


def literal(text: str) -> int | None:
    """Return a number's 64 bits, or None if the text is a name."""
    found = _LITERAL.fullmatch(text)
    if not found:
        return None
    if found["bits"]:
        return int(found["bits"], 16)
    return int(found["whole"], 0) % (1 << 64)


def parts(operand: str) -> list[str]:
    """Return the members of ``{a, b}``, ``(a, b)`` or ``a|b``. A plain operand is its only member."""
    return re.findall(r"[^\s,|{}()]+", operand)


def _statements(ptx: str) -> Iterator[tuple[int, str]]:
    text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), ptx)
    line = 1
    counted = 0
    for found in _STATEMENT.finditer(text):
        line += text.count("\n", counted, found.start())
        counted = found.start()
        yield line, found[0].strip()


def _variable(text: str) -> Variable:
    found = _VARIABLE.search(text)
    if not found:
        raise NotImplementedError(f"the declaration {text}")
    item_bytes = int(found["bits"]) // 8
    length = 1 if found["length"] is None else int(found["length"] or 0)
    alignment = int(found["alignment"] or item_bytes)
    return Variable(found["name"], found["space"], alignment, item_bytes, length, found["values"] or "")


def _variables(listed: str | None) -> list[Variable]:
    return [_variable(text) for text in (listed or "").split(",") if text.strip()]


def _body(statements: Iterator[tuple[int, str]]) -> Iterator[Instruction | Label | Variable]:
    """Take the statements up to the brace that closes a function."""
    depth = 1
    for line, text in statements:
        if text == "{":
            depth += 1
        elif text == "}":
            depth -= 1
            if depth == 0:
                return
        elif text.endswith(":"):
            yield Label(text[:-1])
        elif text.startswith((".reg", ".pragma")):
            continue
        elif text.startswith("."):
            yield _variable(text)
        elif found := _INSTRUCTION.fullmatch(text):
            yield Instruction(line, found[1], found[2], _OPERAND.findall(found[3]))


def parse(ptx: str) -> Module:
    module = Module([], [])
    statements = _statements(ptx)
    signature = None
    for _, text in statements:
        if text == "{" and signature:
            kind, results, name, parameters = signature.groups()
            body = list(_body(statements))
            module.functions.append(Function(name, kind == "entry", _variables(results), _variables(parameters), body))
        elif not (signature := _SIGNATURE.search(text)):
            module.variables.append(_variable(text))
    return module
