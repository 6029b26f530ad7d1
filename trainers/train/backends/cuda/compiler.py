"""From a kernel's source to a binary for one architecture. None of it needs a GPU or its driver.

Only this module and ``toolchain.py`` know numba-cuda. Its own ``cuda.jit`` cannot be told to round as a CPU does, so we
call its two stages ourselves, and pin its version.
"""

import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple
from unittest import mock

from numba import types

from torchsr.core import disk
from torchsr.core.kernels.arguments import pack, type_of
from torchsr.core.kernels.jit import APART
from torchsr.core.kernels.linking import for_team
from torchsr.core.kernels.target import next_in_range
from torchsr.core.kernels.team import Team, store_by_the_rule
from torchsr.trainers.train.backends import cache
from torchsr.trainers.train.backends.cuda import toolchain

ENTRY = "fused_loop"
# PTX serves any later card. All cards from the A100 on get the same, which is the one that ``make ptx-check`` runs.
NEWEST_PTX = 80
# As on a CPU: no product is fused with a sum unless the source says so, and numbers below 1e-38 count as zero.
ROUNDING = {"fma": False, "ftz": True, "prec_div": True, "prec_sqrt": True}


class Binary(NamedTuple):
    code: bytes
    registers: int
    """Of a thread."""
    spilled: int
    """The bytes that a thread stores in memory for want of registers."""


def _rolled(module: str) -> str:
    """Forbid unrolling loops of unknown length, such as those over a row. Four vectors at once would spill."""
    marked = re.sub(r"(?m)^\s*br label \S+$", r"\g<0>, !llvm.loop !90000", module)
    return marked + '\n!90000 = distinct !{!90000, !90001}\n!90001 = !{!"llvm.loop.unroll.runtime.disable"}\n'


def _kept_apart(module: str) -> str:
    return re.sub(rf"(?m)^define [^(]*{APART}.*\)", r"\g<0> noinline", module)


def _with_plain_ranges(get_function: Callable[..., Any]) -> Callable[..., Any]:
    def find(context: Any, function: Any, signature: Any, **options: Any) -> Any:
        if function == "iternext" and signature.args[0] == types.range_iter64_type:
            return lambda builder, args: next_in_range(context, builder, signature, args)
        return get_function(context, function, signature, **options)

    return find


def _assemble(ptx: bytes, architecture: str) -> Binary:
    """torch pins nvJitLink, which is often older than NVVM. It then refuses the PTX for its version number alone.

    The kernels use no recent instruction, and it would still refuse one. So the number is lowered to its own.
    """
    try:
        return _link(ptx, architecture)
    except Exception as error:
        known = re.search(r"Unsupported \.version .*; current version is '([\d.]+)'", str(error))
        if not known:
            raise
    return _link(re.sub(rb"(?m)^\.version .*", f".version {known[1]}".encode(), ptx), architecture)


def _link(ptx: bytes, architecture: str) -> Binary:
    from cuda.core import Linker, LinkerOptions, ObjectCode

    options = LinkerOptions(arch=architecture, ptxas_options=["-v"], verbose=True, no_cache=True)
    linker = Linker(ObjectCode.from_ptx(ptx), options=options)
    code, report = bytes(linker.link("cubin").code), linker.get_info_log()
    registers, spills = re.findall(r"Used (\d+) registers", report), re.findall(r"(\d+) bytes spill stores", report)
    return Binary(code, max(map(int, registers)), sum(map(int, spills)))


class Program:
    """The entry point that ``entry_for`` makes from the types of the arguments given, compiled for a team."""

    _translations: ClassVar[dict[str, list[str]]] = {}  # they take longest to make, and serve every team

    def __init__(
        self, name: object, entry_for: Callable[[Any, Any], Any], shared: Any, scratch: Any, team: Team
    ) -> None:
        self.entry_for, self.kinds = entry_for, (type_of(shared), type_of(scratch))
        self.words = len(pack(shared)), len(pack(scratch))
        self.team = team
        self.source_name = repr((name, self.kinds))
        self.name = f"{self.source_name} {team}"

    def _translate(self) -> list[str]:
        from numba.cuda import compiler, dispatcher
        from numba.cuda.core.compiler_lock import global_compiler_lock
        from numba.cuda.target import CUDATargetContext

        entry, capability = self.entry_for(*self.kinds), (8, 0)
        signature = tuple(types.UniTuple(types.int64, count) for count in self.words)
        card = SimpleNamespace(compute_capability=capability)  # each helper would ask the driver for it
        with (
            global_compiler_lock,
            mock.patch.object(dispatcher, "get_current_device", lambda: card),
            mock.patch.object(CUDATargetContext, "pack_value", store_by_the_rule),
            mock.patch.object(CUDATargetContext, "get_function", _with_plain_ranges(CUDATargetContext.get_function)),
        ):
            compiled = compiler.compile_cuda(entry, types.void, signature, cc=capability)
        name = compiled.fndesc.llvm_func_name
        compiler.kernel_fixup(compiled.library.get_function(name), debug=False)
        return [text.replace(name, ENTRY) for text in compiled.library.llvm_strs]

    def modules(self) -> list[str]:
        """Return it as modules of LLVM's language, which serve any architecture."""
        if self.source_name not in self._translations:
            self._translations[self.source_name] = self._translate()
        linked = for_team(self._translations[self.source_name], ENTRY, self.team)
        return [_kept_apart(_rolled(text)) for text in linked]

    def ptx(self, architecture: str) -> bytes:
        """Return what NVVM makes of it for an architecture such as ``sm_90``, from the disk if it is there."""
        from numba.cuda.cudadrv import nvvm

        target = f"compute_{min(int(architecture.removeprefix('sm_')), NEWEST_PTX)}"
        name = cache.name_for((self.name, target, toolchain.nvvm_version()), "ptx")
        if (ptx := disk.read(name)) is None:
            toolchain.prepare()
            ptx = nvvm.compile_ir(self.modules(), arch=target, opt=3, **ROUNDING)
            disk.write(name, ptx)
        return ptx

    def build(self, architecture: str) -> Binary:
        return _assemble(self.ptx(architecture), architecture)

    def code(self, architecture: str) -> bytes:
        """Return the binary's code, from the disk if it has been built before."""
        versions = toolchain.nvvm_version(), toolchain.nvjitlink_version()
        name = cache.name_for((self.name, architecture, versions), "cubin")
        if (code := disk.read(name)) is None:
            disk.write(name, code := self.build(architecture).code)
        return code
