"""A warning for chains that have not mixed. It is in NumPy, so that it compiles nothing."""

import math

import numpy as np
from scipy import special

from contdpp_jax.execution.status import ConvergenceWarning
from contdpp_jax.numerics.checks import warn

_LEAST_RHAT = 1.1
_FALSE_ALARMS = 1e-3  # In a run of independent draws.
_LEAST_DRAWS = 8


def warn_if_unmixed(series: np.ndarray, advice: str = "") -> None:
    """By the split R-hat of ``(chains, draws, m)`` statistics, allowing for its noise."""
    half = series.shape[1] // 2
    if 2 * half < _LEAST_DRAWS:
        return
    halves = np.concatenate([series[:, :half], series[:, -half:]])
    within, between = halves.var(1, ddof=1).mean(0), halves.mean(1).var(0, ddof=1)
    varies = np.ptp(halves, axis=(0, 1)) > 1e-9 * np.abs(halves).max((0, 1))
    with np.errstate(divide="ignore"):
        ratio = (between[varies] / within[varies]).max(initial=0)
    rhat, level = math.sqrt(1 - 1 / half + ratio), 1 - _FALSE_ALARMS / series.shape[2]
    by_chance = special.fdtri(len(halves) - 1, len(halves) * (half - 1), level) / half
    if rhat > _LEAST_RHAT and ratio > by_chance:
        warn(
            f"The chains have not mixed: R-hat is {rhat:.3g}, so the draws do not follow the "
            f"target yet. Raise burn_in, thin or num_draws. {advice}".strip(),
            ConvergenceWarning,
        )
