"""What one core can do at best: its rate of arithmetic, and of reading from each level of memory."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import inline, kernel
from torchsr.core.kernels.vectors import fma, load, splat, total

ARITHMETIC, NEAR_CACHE, FAR_CACHE, MEMORY = "arithmetic", "second-level cache", "last-level cache", "main memory"
ARRAY_BYTES = {NEAR_CACHE: 192 << 10, FAR_CACHE: 4 << 20, MEMORY: 1 << 30}  # too large for the level before
READ_BYTES, REPEATS, ROUNDS = 1 << 30, 10_000_000, 5


@kernel
def _read(numbers: np.ndarray, passes: int) -> float:
    a = b = c = d = splat(0)
    for _ in range(passes):
        for row in range(len(numbers)):
            a, b = a + load(numbers, (row, 0, 0)), b + load(numbers, (row, 1, 0))
            c, d = c + load(numbers, (row, 2, 0)), d + load(numbers, (row, 3, 0))
    return total((a + b) + (c + d))


@inline
def _six(sums: Any, x: Any) -> Any:
    a, b, c, d, e, f = sums
    return fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x), fma(f, x, x)


@kernel
def _multiply_add(number: float, repeats: int, twelve: bool) -> float:
    """Six independent sums fill the registers of AVX2. AVX-512 needs twelve to hide an instruction's latency."""
    x, result = splat(number), splat(0)
    first = splat(1), splat(2), splat(3), splat(4), splat(5), splat(6)
    second = splat(7), splat(8), splat(9), splat(10), splat(11), splat(12)
    for _ in range(0 if twelve else 2 * repeats):
        first = _six(first, x)
    for _ in range(repeats if twelve else 0):
        first, second = _six(first, x), _six(second, x)
    for sums in first + second:
        result = result + sums
    return total(result)


def _least_seconds(job: Callable[..., object], *arguments: object) -> float:
    seconds = []
    for _ in range(ROUNDS):  # the first compiles
        began = time.process_time()
        job(*arguments)
        seconds.append(time.process_time() - began)
    return min(seconds)


def bandwidth(array_bytes: int) -> float:
    """Return the bytes per second at which an array of this size is read, over and over."""
    numbers, passes = torch.ones(array_bytes // (16 * LANES), 4, LANES).numpy(), max(READ_BYTES // array_bytes, 1)
    return numbers.nbytes * passes / _least_seconds(_read, numbers, passes)


def arithmetic_rate() -> float:
    """Return the float32 operations per second. A fused multiply-add counts as two."""
    return 2 * 12 * LANES * REPEATS / min(_least_seconds(_multiply_add, 0.5, REPEATS, wide) for wide in (False, True))


def limits() -> dict[str, float]:
    return {ARITHMETIC: arithmetic_rate()} | {level: bandwidth(size) for level, size in ARRAY_BYTES.items()}


if __name__ == "__main__":  # the vector instructions are chosen when a process starts
    print(json.dumps(limits()))
