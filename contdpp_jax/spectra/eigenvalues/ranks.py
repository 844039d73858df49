"""Choosing ranks from concrete eigenvalues. It is all done in NumPy, so nothing is compiled.

Here ``logs`` is ``(d, r)``, and holds each axis's log eigenvalues in descending order. The kernel's
log eigenvalues are the sums of one entry from each row, and a ``head`` lists the largest of them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from contdpp_jax.limits import MAX_AXIS_RANK, MAX_RANK
from contdpp_jax.plumbing.checks import round_up
from contdpp_jax.spectra.eigenvalues.multi_indices import candidate_pairs
from contdpp_jax.spectra.errors import SpectrumLimitError

DEPTH = math.log(1e8)
"""A list that no process has sized yet ends this far below its first log eigenvalue."""

USUAL_RANK = 512
"""The least length of a list in two or more dimensions, when the user gives no rank."""


# Logarithms this close are equal but for rounding.
_TIE = 1e-6


def largest_products(logs: np.ndarray, rank: int) -> np.ndarray:
    """The ``rank`` largest sums of one entry from each descending row."""
    best = np.zeros(1)
    for row in logs:
        first, second = candidate_pairs(len(best), len(row), rank)
        best = -np.sort(-(best[first] + row[second]))[:rank]
    return best


def log_gain(log_values: np.ndarray, log_rest: float, k: int | None) -> float:
    """Find log z such that eigenfunction n is chosen with probability about zλ_n / (1 + zλ_n).

    For a k-DPP this is the gain z that makes those probabilities sum to k. For a DPP, ``k`` is None
    and z is 1. ``log_rest`` is the log sum of the eigenvalues beyond ``log_values``.
    """
    if k is None:
        return 0.0
    # The bracket reaches twice the range of a float64's logarithm to each side.
    radius = 1500
    low, high = -log_values[0] - radius, -log_values[0] + radius
    # This many bisections narrow the bracket to 3e-9.
    bisections = 40
    # This cap keeps exp from overflowing. No set is nearly so large.
    largest_log_size = 50
    for _ in range(bisections):
        middle = (low + high) / 2
        from_list = expit(log_values + middle).sum()
        size = from_list + math.exp(min(log_rest + middle, largest_log_size))
        low, high = (middle, high) if size < max(k, 1) else (low, middle)
    return low


def least_rank(logs: np.ndarray, enough: Callable[[np.ndarray], bool], most: int) -> np.ndarray:
    """Double a list of the largest log products until it is ``enough``, and return that list.

    The doubling also stops at a length of ``most`` or more, or when the products run out, so the
    result may not be enough.
    """
    # No shorter list is tried.
    shortest = 32
    rank = shortest
    while True:
        head = largest_products(logs, rank)
        if len(head) < rank or rank >= most or enough(head):
            return head
        rank *= 2


def axis_count(logs: np.ndarray, floor: float) -> int:
    """How many functions an axis needs for every product whose logarithm is above ``floor``."""
    # An entry's largest product is that with the first entry of every other axis.
    largest = logs - logs[:, :1] + logs[:, 0].sum()
    # The count is rounded up from this size, so that similar kernels share a compilation.
    least_count = 16
    return min(round_up((largest >= floor - _TIE).sum(1).max(), least_count), logs.shape[1])


def isotropic_count(rank: int, dim: int) -> int:
    """How many functions an axis needs for the first ``rank`` products by total degree."""
    count = max(int(rank ** (1 / dim)), 1)
    while math.comb(count - 1 + dim, dim) < rank:
        count += 1
    return count


def check_axis(count: int, rank: int) -> None:
    """Refuse a ``rank`` that takes ``count`` functions on an axis, if that is too many."""
    if count > MAX_AXIS_RANK:
        raise SpectrumLimitError(
            f"rank={rank} needs {count} functions on one axis; the limit is "
            f"{MAX_AXIS_RANK}. Ask for less."
        )


def shared_rank(rank: int, least: int = USUAL_RANK) -> int:
    """Round ``rank`` up to ``least`` times a power of 4, so similar kernels share a compilation."""
    return min(least * 4 ** max(math.ceil(math.log(rank / least, 4) - _TIE), 0), MAX_RANK)
