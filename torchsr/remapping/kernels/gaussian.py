"""``NormalWishart`` with few features on a CPU, where torch would call LAPACK for each tiny matrix."""

import numpy as np

from torchsr.core.kernels.jit import index, kernel


@kernel
def add_rows(rows: np.ndarray, means: np.ndarray, labels: np.ndarray, sums: np.ndarray, lifted: np.ndarray) -> None:
    """Add each row's zzᵀ to ``sums[animal, label]``. An axis of length 1 serves all animals."""
    side, lifted[0] = len(lifted), 1.0
    for animal in range(len(sums)):
        own, mean, own_labels = (
            rows[min(animal, len(rows) - 1)],
            means[min(animal, len(means) - 1)],
            labels[min(animal, len(labels) - 1)],
        )
        for row in range(len(own)):
            total = sums[animal, index(own_labels[row])]
            for i in range(side - 1):
                lifted[index(i + 1)] = own[row, i] - mean
            for i in range(side):
                for j in range(i + 1):
                    total[i, j] += lifted[i] * lifted[j]
        for context in range(sums.shape[1]):
            for i in range(side):
                for j in range(i):
                    sums[animal, context, j, i] = sums[animal, context, i, j]


@kernel
def determinants(matrices: np.ndarray, diagonals: np.ndarray, found: np.ndarray, rest: np.ndarray) -> None:
    """Eliminate, on the lower half. Rounding may not take a pivot below the prior's share of it."""
    side = len(rest)
    for animal in range(len(found)):
        own, least = matrices[min(animal, len(matrices) - 1)], diagonals[min(animal, len(diagonals) - 1)]
        for number in range(found.shape[1]):
            for i in range(side):
                for j in range(i + 1):
                    rest[i, j] = own[number, i, j]
            product = 1.0
            for step in range(side):
                last = index(side - 1 - step)
                pivot = max(rest[last, last], 0.0) + least[last]
                product *= pivot
                for i in range(last):
                    share = rest[last, i] / pivot
                    for j in range(i + 1):
                        rest[i, j] -= share * rest[last, j]
            found[animal, number] = product
