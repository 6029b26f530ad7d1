"""What each form of instruction does, as C in the words of ``machine.c`` and ``numbers.h``.

The meanings are those of NVIDIA's "Parallel Thread Execution ISA". An operation or a modifier that is not known here
is an error. The ``.approx`` functions are the C library's, so their last bits may differ from a card's.
"""

import re
from collections.abc import Callable
from itertools import accumulate

from torchsr.benchmarks.ptx.assembly import Form

ROUNDINGS = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
SPACES = {"global": "GLOBAL", "const": "GLOBAL", "shared": "SHARED", "local": "LOCAL"}
WINDOWS = {"global": "0", "const": "0", "shared": "SHARED_WINDOW", "local": "LOCAL_WINDOW"}
CONNECTIVES = {"and": "&", "or": "|", "xor": "^"}
# In these formulas, {0}, {1} and {2} are the sources.
REAL = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "fma({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "min": "least({0}, {1})",
    "max": "-least(-{0}, -{1})",
    "copysign": "copysign({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "sqrt({0})",
    "rsqrt": "1 / sqrt((f64){0})",
    "ex2": "exp2({0})",
    "lg2": "log2({0})",
    "sin": "sin({0})",
    "cos": "cos({0})",
    "tanh": "tanh({0})",
}
WHOLE = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "div": "(s128){0} / DIVISOR({1})",
    "rem": "(s128){0} % DIVISOR({1})",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "popc": "__builtin_popcountll({0})",
    "clz": "8 * sizeof {0} - bit_length({0})",
    "brev": "reversed({0}, 8 * sizeof {0})",
    "prmt": "permuted({0}, {1}, {2})",
}
COMPARISONS = {
    "eq": "{0} == {1}",
    "ne": "{0} < {1} || {0} > {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "equ": "!({0} < {1} || {0} > {1})",
    "neu": "{0} != {1}",
    "ltu": "!({0} >= {1})",
    "leu": "!({0} > {1})",
    "gtu": "!({0} <= {1})",
    "geu": "!({0} < {1})",
    "nan": "{0} != {0} || {1} != {1}",
    "num": "{0} == {0} && {1} == {1}",
}
CONTROL = {
    "count": "R(0).u64++;",
    "clock": "R(0).u64 = launch.most_jumps - jumps_left;",  # a jump stands for a cycle
    "branch": "JUMP(FIELD(0));",
    "branch_if": "if (R(1).u32 & 1) JUMP(FIELD(0));",
    "branch_unless": "if (!(R(1).u32 & 1)) JUMP(FIELD(0));",
    "call": 'if (R(1).u64) FAIL("a function calls itself"); R(1).u64 = at - table + 1; JUMP(FIELD(0));',
    "ret": "u64 link = R(0).u64; R(0).u64 = 0; JUMP(link);",
    "exit": "leave(thread); return;",
    "trap": 'FAIL("a trap");',
}


class Opcode:
    """A form being translated. Each modifier must be taken by the code that honours it."""

    def __init__(self, form: Form) -> None:
        self.operation, *modifiers = form.opcode.split(".")
        self.kinds = [name.replace("b", "u") for name in modifiers if re.fullmatch(r"[bsuf]\d+|pred", name)]
        self.left = [name for name in modifiers if name.replace("b", "u") not in self.kinds]
        self.kind = self.kinds[-1] if self.kinds else "u32"
        self.widths = form.widths
        self.starts = [0, *accumulate(form.widths)]
        self.flushes = bool(self.take("ftz"))

    @property
    def bits(self) -> int:
        return int(self.kind[1:])

    def take(self, *names: str) -> str:
        """Return whichever of these modifiers it has, or an empty string."""
        found = next((name for name in self.left if name in names), "")
        if found:
            self.left.remove(found)
        return found

    def get(self, operand: int, kind: str = "", member: int = 0) -> str:
        kind = kind or self.kind
        register = f"R({self.starts[operand] + member})"
        if kind == "pred":
            return f"({register}.u32 & 1)"
        return f"flushed({register}.f32)" if kind == "f32" and self.flushes else f"{register}.{kind}"

    def sources(self) -> list[str]:
        return [self.get(operand) for operand in range(1, len(self.widths))]

    def put(self, value: str, kind: str = "", member: int = 0) -> str:
        """Whole numbers are extended to the register, since a load or a conversion may write to a wider one."""
        kind = kind or self.kind
        if kind == "pred":
            return f"R({member}).u32 = {value};"
        if kind == "f32" and self.flushes:
            value = f"flushed({value})"
        return f"R({member}).{kind if kind[0] == 'f' else kind[0] + '64'} = ({kind})({value});"

    def put_rounded(self, formula: str, sources: list[str], kind: str = "") -> str:
        self.take("rn")
        if self.take("sat"):
            formula = f"saturated({formula})"
        rounding = self.take(*ROUNDINGS)
        if not rounding:
            return self.put(formula.format(*sources), kind)
        # The volatile copies keep the arithmetic between the two changes of mode.
        names = [f"source{number}" for number in range(len(sources))]
        copies = ", ".join(f"{name} = {source}" for name, source in zip(names, sources, strict=True))
        return (
            f"volatile {self.kind} {copies}; fesetround({ROUNDINGS[rounding]}); "
            f"volatile {kind or self.kind} result = {formula.format(*names)}; fesetround(FE_TONEAREST); "
            + self.put("result", kind)
        )

    def pointer(self, operand: int, members: int, access: str) -> str:
        """Declare ``place``, which points to the memory that an address operand names."""
        self.take("v2", "v4")
        self.take("nc", "volatile", "relaxed")
        self.take("cta", "gpu", "sys")
        address = f"{self.get(operand, 'u64')} + FIELD({self.starts[operand] + 1})"
        if self.take("param"):
            return f"{self.kind} *place = (void *)(file + {address});"
        space = SPACES.get(self.take(*SPACES), "GENERIC")
        return f"MAY_PAUSE; {self.kind} *place = locate(at, {address}, {members * self.bits // 8}, {space}, {access});"


def _load(op: Opcode) -> str:
    members = range(op.widths[0])
    return op.pointer(1, len(members), "READ") + "".join(op.put(f"place[{n}]", member=n) for n in members)


def _store(op: Opcode) -> str:
    members = range(op.widths[1])
    return op.pointer(0, len(members), "WRITE") + "".join(f"place[{n}] = {op.get(1, member=n)};" for n in members)


def _atomic(op: Opcode) -> str:
    """``red`` is ``atom`` without a result. A sum of floats would depend on the threads' order, so none is known."""
    if op.kind[0] == "f":
        raise KeyError(op.kind)
    address = int(op.operation == "atom")
    formula = (WHOLE | {"exch": "{1}"})[op.take("add", "min", "max", "exch", *CONNECTIVES)]
    code = op.pointer(address, 1, "ATOMIC")
    code += f"{op.kind} old = *place; *place = {formula.format('old', op.get(address + 1))};"
    return code + op.put("old") if op.operation == "atom" else code


def _convert_address(op: Opcode) -> str:
    sign = "-" if op.take("to") else "+"
    space = op.take(*WINDOWS)
    return op.put(f"{op.get(1)} {sign} {WINDOWS[space]}")


def _move(op: Opcode) -> str:
    targets, sources = op.widths
    if targets == sources:
        return op.put(op.get(1))
    bits = op.bits // max(targets, sources)
    if targets == 1:
        return op.put(" | ".join(f"(u64){op.get(1, f'u{bits}', n)} << {n * bits}" for n in range(sources)))
    pieces = (op.put(f"whole >> {n * bits}", f"u{bits}", n) for n in range(targets))
    return f"u64 whole = {op.get(1)};" + "".join(pieces)


def _convert(op: Opcode) -> str:
    target, source = op.kinds
    formula = "{0}"
    if rounding := op.take(*TO_WHOLE):
        formula = TO_WHOLE[rounding] + "({0})"
    if target[0] == "f":
        return op.put_rounded(formula, op.sources(), target)
    value = formula.format(op.get(1))
    if source[0] == "f":
        value = f"clamped({value}, {target[1:]}, {int(target[0] == 's')})"
    return op.put(value, target)


def _compare(op: Opcode) -> str:
    code = f"u32 holds = {COMPARISONS[op.take(*COMPARISONS)].format(op.get(1), op.get(2))};"
    connective = op.take(*CONNECTIVES)
    rest = f" {CONNECTIVES[connective]} {op.get(3, 'pred')}" if connective else ""
    results = ("holds", "!holds")[: op.widths[0]]
    return code + "".join(op.put(result + rest, "pred", n) for n, result in enumerate(results))


def _select(op: Opcode) -> str:
    return op.put(f"{op.get(3, 'pred')} ? {op.get(1)} : {op.get(2)}")


def _with_carry(op: Opcode, first: str, sign: str, second: str) -> str:
    """``addc``, ``subc`` and ``madc`` take the carry in, and ``.cc`` gives it out."""
    unsigned = f"u{op.bits}"
    code = f"u128 sum = (u128)({unsigned})({first}) {sign} ({unsigned})({second})"
    code += f" {sign} thread->carry;" if op.operation.endswith("c") else ";"
    if op.take("cc"):
        code += f"thread->carry = sum >> {op.bits} & 1;"
    return code + op.put("sum")


def _multiply(op: Opcode) -> str:
    half = op.take("lo", "hi", "wide")
    double = f"{op.kind[0]}{2 * op.bits}"
    product = f"({double}){op.get(1)} * {op.get(2)}"
    if half == "wide":
        return op.put(product if op.operation == "mul" else f"{product} + {op.get(3, double)}", double)
    if half == "hi":
        product = f"{product} >> {op.bits}"
    return op.put(product) if op.operation == "mul" else _with_carry(op, product, "+", op.get(3))


def _shift(op: Opcode) -> str:
    """A shift by the whole width or more shifts everything out."""
    sign = "<<" if op.operation == "shl" else ">>"
    distance = op.get(2, "u32")
    beyond = f"{op.get(1)} >> {op.bits - 1}" if op.kind[0] == "s" else "0"
    return op.put(f"{distance} < {op.bits} ? {op.get(1)} {sign} {distance} : {beyond}")


def _funnel_shift(op: Opcode) -> str:
    both = f"((u64){op.get(2)} << 32 | {op.get(1)})"
    distance = f"({op.get(3)} & 31)" if op.take("wrap", "clamp") == "wrap" else f"({op.get(3)} < 32 ? {op.get(3)} : 32)"
    return op.put(f"{both} << {distance} >> 32" if op.take("l", "r") == "l" else f"{both} >> {distance}")


def _extract_bits(op: Opcode) -> str:
    signed = int(op.kind[0] == "s")
    return op.put(f"extracted({op.get(1)}, {op.get(2, 'u8')}, {op.get(3, 'u8')}, {signed})")


def _insert_bits(op: Opcode) -> str:
    return op.put(f"inserted({op.get(1)}, {op.get(2)}, {op.get(3, 'u8')}, {op.get(4, 'u8')})")


def _find_bit(op: Opcode) -> str:
    magnitude = f"{op.get(1)} < 0 ? ~{op.get(1)} : {op.get(1)}"
    found = f"length ? {op.bits} - length : -1" if op.take("shiftamt") else "length - 1"
    return f"int length = bit_length({magnitude});" + op.put(found, "u32")


def _barrier(op: Opcode) -> str:
    op.take("cta")
    op.take("aligned")
    if op.take("warp") and op.take("sync"):
        return f"MEET(meet_in_warp(thread, {op.get(0)}, 0, ORDERS_MEMORY));"
    if op.take("sync") and len(op.widths) == 1:
        return "MEET(meet_in_block(thread, 0));"
    if not op.take("red") or len(op.widths) != 3:
        raise KeyError("a barrier for a part of a block")
    results = {"popc": "thread->votes", "or": "thread->votes > 0", "and": "thread->votes == launch.threads"}
    return f"MEET(meet_in_block(thread, {op.get(2, 'pred')}));" + op.put(results[op.take(*results)])


def _shuffle(op: Opcode) -> str:
    op.take("sync")
    mode = op.take("bfly", "idx", "up", "down").upper()
    code = f"MEET(meet_in_warp(thread, {op.get(4)}, {op.get(1)}, ORDERS_NOTHING));"
    code += f"int source = source_lane(thread->lane, {mode}, {op.get(2)}, {op.get(3)});"
    code += op.put("value_from(thread, source)")
    return code + op.put("source >= 0", "pred", 1) if op.widths[0] == 2 else code


def _vote(op: Opcode) -> str:
    op.take("sync")
    everyone = "thread->votes == thread->mask"
    results = {"ballot": "thread->votes", "any": "thread->votes != 0", "all": everyone}
    results["uni"] = f"!thread->votes || {everyone}"
    meeting = f"MEET(meet_in_warp(thread, {op.get(2, 'u32')}, {op.get(1, 'pred')}, ORDERS_NOTHING));"
    return meeting + op.put(results[op.take(*results)])


def _arithmetic(op: Opcode) -> str:
    if op.kind[0] == "f":
        op.take("approx", "full")
        return op.put_rounded(REAL[op.operation], op.sources())
    if op.operation in ("mul", "mad", "madc"):
        return _multiply(op)
    if op.operation in ("addc", "subc") or "cc" in op.left:
        return _with_carry(op, op.get(1), "+" if op.operation.startswith("add") else "-", op.get(2))
    return op.put(WHOLE[op.operation].format(*op.sources()))


TRANSLATORS: dict[str, Callable[[Opcode], str]] = {
    "ld": _load,
    "st": _store,
    "atom": _atomic,
    "red": _atomic,
    "cvta": _convert_address,
    "mov": _move,
    "cvt": _convert,
    "setp": _compare,
    "selp": _select,
    "shl": _shift,
    "shr": _shift,
    "shf": _funnel_shift,
    "bfe": _extract_bits,
    "bfi": _insert_bits,
    "bfind": _find_bit,
    "bar": _barrier,
    "barrier": _barrier,
    "shfl": _shuffle,
    "vote": _vote,
}


def translate(form: Form) -> str:
    if form.opcode in CONTROL:
        return CONTROL[form.opcode]
    op = Opcode(form)
    try:
        code = TRANSLATORS.get(op.operation, _arithmetic)(op)
    except KeyError:
        code = None
    if code is None or op.left:
        raise NotImplementedError(f"the PTX machine does not know the instruction {form.opcode}")
    return code


def to_c(forms: list[Form]) -> str:
    """Return the part of ``execute`` in ``machine.c`` that depends on the module."""
    labels = ", ".join(f"&&form{number}" for number in range(len(forms)))
    lines = [f"static const void *const forms[] = {{{labels}}};", "DISPATCH;"]
    for number, form in enumerate(forms):
        lines.append(f"form{number}: /* {form.opcode} */ {{ {translate(form)} }} at++; DISPATCH;")
    return "\n".join(lines)
