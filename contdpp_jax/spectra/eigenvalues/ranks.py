"""Choosing ranks from concrete eigenvalues. All in NumPy, so nothing is compiled."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from contdpp_jax.limits import MAX_AXIS_RANK, MAX_RANK
from contdpp_jax.numerics.checks import round_up
from contdpp_jax.spectra.eigenvalues.multi_indices import candidate_pairs
from contdpp_jax.spectra.errors import SpectrumLimitError

DEPTH = math.log(1e8)
"""A list that no process has sized yet ends this far below the first eigenvalue."""

USUAL_RANK = 512
"""An open list in two or more dimensions is at least this long."""

_LEAST_RANK = 32
_LEAST_AXIS_RANK = 16
_LOG_Z_RANGE = 1500  # Twice the range of a float64's logarithm.
_BISECTIONS = 40  # They narrow that range to 3e-9.
_LARGEST_LOG_SIZE = 50  # Keeps exp from overflowing; no set is nearly so large.
_TIE = 1e-6  # Logarithms this close are equal but for rounding.


def largest_products(logs: np.ndarray, rank: int) -> np.ndarray:
    """The ``rank`` largest sums of one entry from each descending row."""
    best = np.zeros(1)
    for row in logs:
        first, second = candidate_pairs(len(best), len(row), rank)
        best = -np.sort(-(best[first] + row[second]))[:rank]
    return best


def log_tilt(log_values: np.ndarray, log_rest: float, k: int | None) -> float:
    """Log z, with eigenfunction n chosen with probability about zλ_n / (1 + zλ_n).

    ``k`` is None for a DPP, whose z is 1.
    """
    if k is None:
        return 0.0
    low, high = -log_values[0] - _LOG_Z_RANGE, -log_values[0] + _LOG_Z_RANGE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        size = expit(log_values + middle).sum() + math.exp(
            min(log_rest + middle, _LARGEST_LOG_SIZE)
        )
        low, high = (middle, high) if size < max(k, 1) else (low, middle)
    return low


def least_rank(logs: np.ndarray, enough: Callable[[np.ndarray], bool], most: int) -> np.ndarray:
    """The shortest power-of-two list of largest products that is ``enough``, up to ``most``."""
    rank = _LEAST_RANK
    while True:
        head = largest_products(logs, rank)
        if len(head) < rank or rank >= most or enough(head):
            return head
        rank *= 2


def axis_count(logs: np.ndarray, floor: float) -> int:
    """How many functions an axis needs for every product above ``floor``."""
    alone = logs - logs[:, :1] + logs[:, 0].sum()
    return min(round_up((alone >= floor - _TIE).sum(1).max(), _LEAST_AXIS_RANK), logs.shape[1])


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
    """The first of ``least`` times 1, 4, 16, ... from ``rank`` on. Near kernels share it."""
    return min(least * 4 ** max(math.ceil(math.log(rank / least, 4) - _TIE), 0), MAX_RANK)
