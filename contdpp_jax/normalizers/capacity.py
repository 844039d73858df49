"""The ``max_points`` of a DPP that has no spectrum."""

import math
from typing import Any

import numpy as np
from scipy import special

from contdpp_jax.execution.status import raise_on_failure
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.normalizers.growth import Growth
from contdpp_jax.numerics.arrays import LOG_ZERO, is_log_of_nonzero
from contdpp_jax.plumbing.checks import concrete, round_up
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.routes.base import NO_MAX_POINTS, OVERFLOW_CHANCE, PADDING, capacity_for
from contdpp_jax.routes.walk.target import Target


def safe_size(target: Target, size: Any) -> int:
    """Return a ``max_points`` that all but never overflows, from a small pilot ``Growth``.

    A DPP has j points with chance proportional to e_j. The ratio j e_j / e_(j-1) never rises with
    j, so holding it level beyond the sizes grown overstates the tail, which is safe. The pilot is
    repeated with larger sets until they pass the mean size. If ``size`` is not None, the amplitude
    is first shifted to give that mean.
    """
    first_pilot = 32  # The size to which the first pilot grows its sets.
    pilot_factor = 2  # Each further pilot grows sets this many times as large.
    pilot_sets = 256  # The number of sets in a pilot.

    known = concrete((target, size))
    if known is None:
        if size is None or concrete(size) is None:
            raise ValueError(NO_MAX_POINTS)
        return min(capacity_for(float(concrete(size))), MAX_POINTS)
    grown = first_pilot if size is None else round_up(known[1] + 2, first_pilot)
    sizes = np.arange(2 * MAX_POINTS)
    while True:
        growth = Growth.of(target, grown, None, pilot_sets)
        raise_on_failure(growth.status)
        log_e = special.logsumexp(np.asarray(growth.log_e, float), axis=0)
        if size is not None:
            with np.errstate(invalid="ignore"):
                log_e += sizes[: grown + 1] * float(eagerly(Growth.shift_to_size, growth, known[1]))
        log_e = np.nan_to_num(log_e, nan=LOG_ZERO, neginf=LOG_ZERO, posinf=LOG_ZERO)
        log_ratio = log_e[-1] - log_e[-2] + math.log(grown) if is_log_of_nonzero(log_e[-1]) else 0
        beyond = log_e[-1] + np.cumsum(log_ratio - np.log(sizes[grown + 1 :]))
        chances = special.softmax(np.concatenate([log_e, beyond]))
        needed = int((np.cumsum(chances[::-1]) > OVERFLOW_CHANCE).sum()) - 1
        if chances @ sizes < grown and needed <= MAX_POINTS:
            return PADDING * max(math.ceil(needed / PADDING), 1)
        # Refuse without a larger pilot if even the best case is over the limit.
        least = _fewest_points(log_e, log_ratio)
        if grown >= MAX_POINTS or least > MAX_POINTS:
            raise ValueError(
                f"This DPP has too many points: the limit is {MAX_POINTS}. Lower log_amplitude, "
                "or use DPP.with_expected_size."
            )
        grown = min(grown * pilot_factor, MAX_POINTS)


def _fewest_points(log_e: np.ndarray, log_ratio: float) -> float:
    """Return a low guess at the mean size, from a pilot that did not reach it.

    ``log_ratio`` is log(j e_j / e_(j-1)) at the last size grown. The guess assumes that it goes on
    falling as fast as it has so far.
    """
    grown = len(log_e) - 1
    fall = max(log_e[1] - log_e[0] - log_ratio, 0) / grown
    later = np.arange(grown, 2 * MAX_POINTS)
    return grown + int((log_ratio - fall * (later - grown) > np.log(later)).sum())
