"""Products with each agent's own matrix."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsr.core.kernels import products as kernels

WORTH_SHARING = 1 << 20  # the numbers in a population's matrices that repay waking other threads
MOST_ROWS = 16  # beyond these, the product is bound by arithmetic, and torch's own is better
WORTH_ONEDNN = 1 << 20  # the multiplications that repay its longer call


def eager_on_cpu(tensor: Tensor) -> bool:
    """Return whether a tensor's values can be read at no cost. A step may use that to skip work, and for no more."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def surely_none(chosen: Bool[Tensor, "..."]) -> bool:
    """Return True if nothing is chosen and that can be seen at no cost."""
    return eager_on_cpu(chosen) and not chosen.any()


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def product(rows: Float[Tensor, "agent row input"], matrix: Float[Tensor, "agent input output"]) -> Tensor:
    """Return ``rows @ matrix``.

    Reading the matrices is all of the cost. On a CPU, ``bmm`` reads them and then copies them; the kernel reads them
    once, and only where an input is not zero, so one-hot inputs and idle agents are nearly free.
    """
    rows = rows.to(matrix.dtype)  # one-hot rows are float32, whatever the model's type
    plain = not (rows.requires_grad or matrix.requires_grad) and rows.dtype == torch.float32
    by_rows = matrix.is_contiguous()
    if not (eager_on_cpu(rows) and plain and rows.shape[1] <= MOST_ROWS and (by_rows or matrix.mT.is_contiguous())):
        return rows @ matrix
    multiply, stored = (kernels.by_rows, matrix) if by_rows else (kernels.by_columns, matrix.mT)
    result = rows.new_empty(*rows.shape[:2], matrix.shape[2])
    run = functools.partial(multiply, rows.contiguous().numpy(), stored.numpy(), result.numpy())
    threads = torch.get_num_threads() if matrix.numel() >= WORTH_SHARING else 1
    others = [_pool(threads - 1).submit(run, first, threads) for first in range(1, threads)]
    run(0, threads)
    for other in others:
        other.result()
    return result


def times(matrix: Float[Tensor, "agent output input"], columns: Float[Tensor, "agent input column"]) -> Tensor:
    """Return ``matrix @ columns``, for a few columns or for thousands.

    One agent's large product goes to oneDNN. MKL, which ``bmm`` calls, reaches half its rate on AMD processors.
    """
    columns = columns.to(matrix.dtype)
    if columns.shape[2] <= MOST_ROWS:
        return product(columns.mT, matrix.mT).mT
    plain = eager_on_cpu(matrix) and matrix.dtype == torch.float32 and not matrix.requires_grad
    if plain and len(matrix) == 1 and matrix.numel() * columns.shape[2] >= WORTH_ONEDNN and (linear := onednn()):
        result: Tensor = linear(matrix[0], columns[0].T, None, "none", [], "")
        return result[None]
    return matrix @ columns


@functools.cache
def onednn() -> Callable[..., Tensor] | None:
    return getattr(torch.ops.mkldnn, "_linear_pointwise", None) if torch.backends.mkldnn.is_available() else None
