"""Merging a factor's finest pieces into a few groups, at the least loss in weighted squares."""

import numpy as np

_MOST_PIECES = 256


def best_groups(
    total: np.ndarray, weight: np.ndarray, ordered: bool, most: int, price: float
) -> np.ndarray:
    """Each piece's group, of at most `most`. A group must explain `price` to be worth having.

    `total` (Σ weight·residual) and `weight` have a row for each piece, and a column for each group
    of the other factor of an interaction. Ordered pieces merge only with their neighbours.
    """
    order = np.arange(len(total)) if ordered else _order(total, weight)
    chunk = np.arange(len(order)) * min(len(order), _MOST_PIECES) // len(order)
    firsts = np.flatnonzero(np.diff(chunk, prepend=-1))
    total, weight = (np.add.reduceat(each[order], firsts) for each in (total, weight))
    groups = np.empty(len(order), np.intp)
    groups[order] = _segments(total, weight, most, price)[chunk]
    return groups


def _order(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Levels along the direction in which their residuals differ most."""
    own = weight.sum(axis=1, keepdims=True)
    scaled = total / np.sqrt(own * weight.sum(axis=0) + 1e-300)
    direction = np.linalg.svd(scaled, full_matrices=False)[2][0]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    return np.argsort(scaled @ direction / np.sqrt(own[:, 0] + 1e-300), kind="stable")


def _segments(total: np.ndarray, weight: np.ndarray, most: int, price: float) -> np.ndarray:
    """The best runs of neighbours, exactly, by dynamic programming."""
    count = len(total)
    # explained[i, j] is what one mean for the pieces i to j - 1 explains.
    explained = np.zeros((count + 1, count + 1))
    for totals, weights in zip(total.T, weight.T, strict=True):
        sums, sizes = (np.concatenate([[0.0], np.cumsum(each)]) for each in (totals, weights))
        explained += (sums - sums[:, None]) ** 2 / (np.abs(sizes - sizes[:, None]) + 1e-9)
    explained[np.tril_indices(count + 1)] = -np.inf

    best, starts, gains = explained[0], [np.zeros(count + 1, np.intp)], [explained[0, count]]
    for _ in range(1, min(most, count)):
        options = best[:, None] + explained
        starts.append(options.argmax(axis=0))
        best = options.max(axis=0)
        gains.append(best[count])
    runs = int(np.argmax(gains - price * np.arange(len(gains)))) + 1
    groups, end = np.empty(count, np.intp), count
    for run in reversed(range(runs)):
        start = starts[run][end]
        groups[start:end], end = run, start
    return groups
