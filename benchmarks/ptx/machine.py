"""Running a module of PTX on memory of this process."""

import ctypes
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchsr.benchmarks.ptx import library
from torchsr.benchmarks.ptx.assembly import SPECIAL, Assembly
from torchsr.benchmarks.ptx.parsing import parse

ORDERS = ("forward", "backward", "random")
WARP = 32
MOST_THREADS = 1024
MOST_SHARED_BYTES = 227 << 10  # of a block, on an H100
MOST_JUMPS = 1 << 32  # of a block, which is minutes of work

Region = tuple[int, int]
"""The first address of some memory that a kernel may touch, and the address after its last."""


class Fault(Exception):
    """A kernel did what a card would refuse, or what it would not always do alike."""


class Hotspot(NamedTuple):
    """A basic block, and the instructions that were executed in it."""

    instructions: int
    visits: int
    first_line: int
    last_line: int


def _merged(regions: Iterable[Region]) -> np.ndarray:
    """Regions that overlap become one. Those that only touch stay apart, so that no access may span them."""
    merged = [[0, 0]]
    for begin, end in sorted(regions):
        if begin < merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        elif begin < end:
            merged.append([begin, end])
    return np.array(merged, np.uint64)


class Machine:
    """One module, with one entry point whose parameters are 64-bit words."""

    def __init__(self, ptx: str | bytes) -> None:
        text = ptx if isinstance(ptx, str) else ptx.decode()
        self.lines = text.split("\n")
        self.assembly = Assembly(parse(text))
        forms = sorted(self.assembly.forms)  # so that modules with the same forms share a library
        self.library = library.load(forms)
        self.table = self.assembly.table()
        self.table[:, 0] = np.array([forms.index(form) for form in self.assembly.forms])[self.table[:, 0]]
        self.counters = np.array([block.counter for block in self.assembly.blocks])
        self.costs = np.array([block.cost for block in self.assembly.blocks])
        self.busiest = np.zeros(len(self.costs), np.int64)
        """How often the busiest thread of the last launch entered each basic block."""

    def launch(
        self,
        words: Sequence[int],
        blocks: int,
        threads: int,
        shared_bytes: int,
        regions: Iterable[Region],
        order: str = "random",
        seed: int = 0,
        most_jumps: int = MOST_JUMPS,
    ) -> np.ndarray:
        """Return the instructions of each [block, thread], weighted as in ``costs.py``, or raise ``Fault``."""
        shared_bytes_in_all = self.assembly.shared.size + shared_bytes
        if len(words) != len(self.assembly.parameters):
            raise Fault(f"the kernel takes {len(self.assembly.parameters)} words, and is given {len(words)}")
        if blocks < 1 or not 1 <= threads <= MOST_THREADS or shared_bytes_in_all > MOST_SHARED_BYTES:
            raise Fault(f"no card starts {blocks} blocks of {threads} threads and {shared_bytes_in_all} shared bytes")
        files = np.tile(self.assembly.blank_file(), (threads, 1))
        files[:, self.assembly.parameters] = np.array([word % (1 << 64) for word in words], np.uint64)
        constants = [(own.ctypes.data, own.ctypes.data + own.nbytes) for own in self.assembly.constants]
        bounds = _merged([*regions, *constants])
        given = library.Launch(
            table=self.table.ctypes.data,
            instructions=len(self.table),
            regions=bounds.ctypes.data,
            region_count=len(bounds),
            files=files.ctypes.data,
            file_bytes=files.strides[0],
            local_bytes=self.assembly.local.size,
            shared_bytes=shared_bytes_in_all,
            threads=threads,
            order=ORDERS.index(order),
            seed=seed,
            most_jumps=most_jumps,
        )
        instructions = np.zeros((blocks, threads), np.int64)
        try:
            if not self.library.begin_launch(ctypes.byref(given)):
                raise MemoryError("there is no memory for the history of this launch's accesses")
            for block in _in_order(blocks, order, seed):
                _set_special_registers(files, block, blocks, shared_bytes)
                visits = self._run_block(files, block)
                counts = visits @ self.costs
                if counts.max() > instructions.max():
                    self.busiest = visits[counts.argmax()]
                instructions[block] = counts
        finally:
            self.library.end_launch()
        return instructions

    def profile(self, visits: np.ndarray | None = None) -> list[Hotspot]:
        """Return where a thread's instructions went, most first. By default it is the last launch's busiest."""
        counts = (self.busiest if visits is None else visits).tolist()
        spots = [
            Hotspot(count * block.cost, count, block.first_line, block.last_line)
            for count, block in zip(counts, self.assembly.blocks, strict=True)
            if count
        ]
        return sorted(spots, reverse=True)

    def _run_block(self, files: np.ndarray, block: int) -> np.ndarray:
        """Return how often each thread entered each basic block."""
        files[:, self.counters] = 0
        if pointer := self.library.run_block():
            report = pointer.contents
            message = f"{report.problem.decode()}, in thread {report.thread} of block {block}"
            message += f", at {self._quote(report.instruction)}"
            if report.other_instruction >= 0:
                message += f" and {self._quote(report.other_instruction)}"
            raise Fault(message)
        return files[:, self.counters].astype(np.int64)

    def _quote(self, instruction: int) -> str:
        line = self.assembly.lines[instruction]
        return f"line {line} ({' '.join(self.lines[line - 1].split())[:100]})"


def _in_order(blocks: int, order: str, seed: int) -> list[int]:
    if order == "random":
        return np.random.default_rng(seed).permutation(blocks).tolist()
    return sorted(range(blocks), reverse=order == "backward")


def _set_special_registers(files: np.ndarray, block: int, blocks: int, shared_bytes: int) -> None:
    thread = np.arange(len(files))
    values = {
        "%tid.x": thread,
        "%ntid.x": len(files),
        "%ctaid.x": block,
        "%nctaid.x": blocks,
        "%laneid": thread % WARP,
        "%warpid": thread // WARP,
        "%dynamic_smem_size": shared_bytes,
    }
    for word, name in enumerate(SPECIAL):
        files[:, word] = values[name]
