"""Laying out a parsed module as one table of instructions, whose operands are places in a thread's register file.

The file also holds the literals, the parameters of functions, and a counter for each basic block. No function calls
itself, so each has one fixed set of places.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsr.benchmarks.ptx.costs import cost
from torchsr.benchmarks.ptx.parsing import Function, Instruction, Label, Module, Variable, literal, parts

WORD = 8
MOST_OPERANDS = 7
SPECIAL = ("%tid.x", "%ntid.x", "%ctaid.x", "%nctaid.x", "%laneid", "%warpid", "%dynamic_smem_size")
"""The registers that a launch sets, which are the first words of the file."""


class Form(NamedTuple):
    """What the C for an instruction depends on."""

    opcode: str
    widths: tuple[int, ...]
    """The fields that each operand takes: a vector has one for each member, and an address has a base and an offset."""


@dataclass
class BasicBlock:
    first_line: int
    last_line: int
    counter: int
    """Its word in the register file."""
    cost: int = 0


class Space:
    """Hands out the addresses of one kind of memory."""

    def __init__(self) -> None:
        self.size = 0

    def reserve(self, size: int, alignment: int = WORD) -> int:
        address = self.size + -self.size % alignment
        self.size = address + size
        return address


class Assembly:
    """A module, ready for the machine. The entry point is its first instruction."""

    def __init__(self, module: Module) -> None:
        self.forms: dict[Form, int] = {}
        self.rows: list[list[int]] = []
        self.lines: list[int] = []
        self.blocks: list[BasicBlock] = []
        self.constants: list[np.ndarray] = []
        """The module's own global memory."""
        self.file = Space()
        self.local = Space()
        self.shared = Space()
        self._literals: dict[int, int] = {}
        self._special = {name: self.file.reserve(WORD) for name in SPECIAL}
        self._variables = {variable.name: variable for variable in module.variables}
        self._addresses: dict[str, int] = {}
        self._registers: dict[str, int] = {}
        self._labels: dict[str, int] = {}
        self._jumps: list[tuple[list[int], str]] = []
        self._line = 0
        self._block: BasicBlock | None = None
        self._functions = {function.name: function for function in module.functions}
        self._links = {name: self.file.reserve(WORD) for name in self._functions}
        self._frames = {function.name: self._frame(function) for function in module.functions}
        self._place_shared(module)
        (entry,) = (function for function in module.functions if function.is_entry)
        self.parameters = [self._frames[entry.name][variable.name] // WORD for variable in entry.parameters]
        """The words that take the arguments of a launch."""
        for function in sorted(module.functions, key=lambda function: not function.is_entry):
            self._function(function)
        for row, label in self._jumps:
            row[1] = self._labels[label]

    def table(self) -> np.ndarray:
        """Return [instruction, field]: the number of its form, and then its operands."""
        return np.array([row + [0] * (1 + MOST_OPERANDS - len(row)) for row in self.rows], np.int32)

    def blank_file(self) -> np.ndarray:
        words = np.zeros(-(-self.file.size // WORD), np.uint64)
        for value, place in self._literals.items():
            words[place // WORD] = value
        return words

    def _frame(self, function: Function) -> dict[str, int]:
        return {own.name: self.file.reserve(own.size) for own in function.results + function.parameters}

    def _place_shared(self, module: Module) -> None:
        """The memory whose size the launch gives comes after all the rest."""
        declared = module.variables + [item for function in module.functions for item in function.body]
        shared = [item for item in declared if isinstance(item, Variable) and item.space == "shared"]
        for variable in sorted(shared, key=lambda variable: variable.size == 0):
            self._addresses[variable.name] = self.shared.reserve(variable.size, variable.alignment)

    def _function(self, function: Function) -> None:
        self._registers = {}
        self._addresses |= self._frames[function.name]
        self._labels[function.name] = len(self.rows)
        self._block = None
        for item in function.body:
            if isinstance(item, Label):
                self._labels[f"{function.name} {item.name}"] = len(self.rows)
                self._block = None
            elif isinstance(item, Instruction):
                self._instruction(item, function)
            elif item.space == "local":
                self._addresses[item.name] = self.local.reserve(item.size, item.alignment)
            elif item.space == "param":
                self._addresses[item.name] = self.file.reserve(item.size)
        self._emit("trap")  # where a function that does not return would run into the next

    def _instruction(self, instruction: Instruction, function: Function) -> None:
        self._count(instruction)
        operation = instruction.opcode.split(".")[0]
        guard = instruction.guard
        if operation == "bra":
            label = f"{function.name} {instruction.operands[0]}"
            if guard:
                self._jump(label, "branch_if", self._place(guard))
            else:
                self._jump(label, "branch")
        elif guard:
            after = f"after {len(self.rows)}"
            self._jump(after, "branch_unless", self._place(guard))
            self._unguarded(operation, instruction, function)
            self._labels[after] = len(self.rows)
        else:
            self._unguarded(operation, instruction, function)
        if operation in ("bra", "ret", "exit"):
            self._block = None

    def _unguarded(self, operation: str, instruction: Instruction, function: Function) -> None:
        if operation == "ret" and function.is_entry:
            self._emit("exit")
        elif operation == "ret":
            self._emit("ret", [self._links[function.name]])
        elif instruction.operands[1:] == ["%clock64"]:
            self._emit("clock", [self._place(instruction.operands[0])])
        elif operation == "call":
            self._call(instruction.operands)
        else:
            self._emit(instruction.opcode, *map(self._fields, instruction.operands))

    def _count(self, instruction: Instruction) -> None:
        self._line = instruction.line
        if self._block is None:
            counter = self.file.reserve(WORD)
            self._block = BasicBlock(instruction.line, instruction.line, counter // WORD)
            self.blocks.append(self._block)
            self._emit("count", [counter])
        self._block.last_line = instruction.line
        self._block.cost += cost(instruction.opcode)

    def _call(self, operands: list[str]) -> None:
        """The operands are ``(results), name, (arguments)``, and either list may be absent."""
        results = parts(operands[0]) if operands[0].startswith("(") else []
        name, *rest = operands[1:] if results else operands
        if name not in self._functions:
            raise NotImplementedError(f"line {self._line} calls {name}, which the module does not define")
        callee = self._functions[name]
        frame = self._frames[name]
        for argument, parameter in zip(parts("".join(rest)), callee.parameters, strict=True):
            self._copy(frame[parameter.name], self._addresses[argument], parameter.size)
        self._jump(name, "call", self._links[name])
        for given, result in zip(results, callee.results, strict=True):
            self._copy(self._addresses[given], frame[result.name], result.size)

    def _copy(self, target: int, source: int, size: int) -> None:
        for offset in range(0, size, WORD):
            self._emit("mov.b64", [target + offset], [source + offset])

    def _jump(self, label: str, opcode: str, *places: int) -> None:
        self._emit(opcode, [0], *([place] for place in places))
        self._jumps.append((self.rows[-1], label))

    def _emit(self, opcode: str, *operands: list[int]) -> None:
        number = self.forms.setdefault(Form(opcode, tuple(map(len, operands))), len(self.forms))
        self.rows.append([number, *(field for operand in operands for field in operand)])
        self.lines.append(self._line)

    def _fields(self, operand: str) -> list[int]:
        if operand.startswith("["):
            base, _, offset = operand[1:-1].partition("+")
            return [self._place(base.strip()), int(offset or "0", 0)]
        return [self._place(part) for part in parts(operand)]

    def _place(self, name: str) -> int:
        """Return where a register, a literal or the address of a variable is kept."""
        if name in self._registers:
            return self._registers[name]
        if name in self._special:
            return self._special[name]
        if name.startswith("!"):
            negated = self.file.reserve(WORD)
            self._emit("not.pred", [negated], [self._place(name[1:])])
            return negated
        if name in self._addresses or name in self._variables:
            return self._literal(self._address(name))
        if (value := literal(name)) is not None:
            return self._literal(value)
        if "." in name or name.startswith(("%clock", "%lanemask", "%smid", "%globaltimer")):
            raise NotImplementedError(f"line {self._line} reads the special register {name}")
        self._registers[name] = self.file.reserve(WORD)
        return self._registers[name]

    def _literal(self, value: int) -> int:
        if value not in self._literals:
            self._literals[value] = self.file.reserve(WORD)
        return self._literals[value]

    def _address(self, name: str) -> int:
        if name not in self._addresses:
            self.constants.append(self._variables[name].content())
            self._addresses[name] = self.constants[-1].ctypes.data
        return self._addresses[name]
