"""How many of a card's instructions one instruction of PTX counts as.

PTX is a virtual instruction set. NVIDIA's assembler drops its copies, and expands its divisions and its 64-bit
arithmetic. These weights estimate that expansion, and say nothing of time.
"""

import functools

DIVISIONS = ("div", "rem", "sqrt", "rcp")


@functools.cache
def cost(opcode: str) -> int:
    operation, *modifiers = opcode.split(".")
    kind = modifiers[-1] if modifiers else ""
    if operation in ("mov", "cvta") or opcode.startswith("ld.param"):
        return 0
    if operation == "cvt":
        return int("f32" in modifiers or "f64" in modifiers)
    if operation in DIVISIONS:
        return 10 if kind == "f32" else 20
    if not kind.endswith("64") or operation in ("ld", "st", "shl", "shr", "and", "popc"):
        return 1
    return 3 if operation == "mul" else 2
