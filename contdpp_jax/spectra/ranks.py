"""Choosing ranks from concrete eigenvalues. All in NumPy, so nothing is compiled."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from contdpp_jax.numerics.checks import round_up
from contdpp_jax.spectra.products import candidate_pairs

MAX_RANK = 65536
MAX_AXIS_RANK = 2048


def largest_products(logs: np.ndarray, rank: int) -> np.ndarray:
    """The ``rank`` largest sums of one entry from each descending row."""
    best = np.zeros(1)
    for row in logs:
        first, second = candidate_pairs(len(best), len(row), rank)
        best = -np.sort(-(best[first] + row[second]))[:rank]
    return best


def log_tilt(log_values: np.ndarray, log_rest: float, k: int | None) -> float:
    """log z, with eigenfunction n chosen with probability about zλ_n / (1 + zλ_n).

    ``k`` is None for a DPP, whose z is 1.
    """
    if k is None:
        return 0.0
    low, high = -log_values[0] - 1500, -log_values[0] + 1500
    for _ in range(40):
        middle = (low + high) / 2
        size = expit(log_values + middle).sum() + math.exp(min(log_rest + middle, 50))
        low, high = (middle, high) if size < max(k, 1) else (low, middle)
    return low


def least_rank(logs: np.ndarray, enough: Callable[[np.ndarray], bool], most: int) -> np.ndarray:
    """The shortest power-of-two list of largest products that is ``enough``, up to ``most``."""
    rank = 32
    while True:
        head = largest_products(logs, rank)
        if len(head) < rank or rank >= most or enough(head):
            return head
        rank *= 2


def axis_count(logs: np.ndarray, floor: float) -> int:
    """How many functions an axis needs for every product above ``floor``."""
    alone = logs - logs[:, :1] + logs[:, 0].sum()
    return min(round_up((alone >= floor - 1e-6).sum(1).max(), 16), logs.shape[1])


def isotropic_count(rank: int, dim: int) -> int:
    """How many functions an axis needs for the first ``rank`` products by total degree."""
    count = max(int(rank ** (1 / dim)), 1)
    while math.comb(count - 1 + dim, dim) < rank:
        count += 1
    return count
