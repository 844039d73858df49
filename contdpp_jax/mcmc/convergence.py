"""A warning for chains that have not mixed. It uses NumPy, so that it compiles nothing."""

import math

import numpy as np
from scipy import special

from contdpp_jax.execution.status import ConvergenceWarning
from contdpp_jax.numerics.autocorrelation import chain_variances, split_chains
from contdpp_jax.plumbing.checks import warn


def warn_if_unmixed(series: np.ndarray, advice: str = "") -> None:
    """Give a ``ConvergenceWarning`` if the split R-hat of some statistic is plainly too high.

    R-hat compares the variance between half-chains with the variance within them. It is noisy in a
    short run, so an F test must also find that chance does not explain it.

    Args:
        series: ``(chains, draws, m)`` values of m statistics.
        advice: A further remedy, to put at the end of the message.
    """
    least_draws = 8  # Shorter chains are not judged.
    least_rhat = 1.1  # Only an R-hat above this gives a warning.
    false_alarm_rate = 1e-3  # This is the chance that independent draws fail the F test.

    half = series.shape[1] // 2
    if 2 * half < least_draws:
        return
    halves = split_chains(series)
    within, total = chain_variances(halves)
    varies = np.ptp(halves, axis=(0, 1)) > 1e-9 * np.abs(halves).max((0, 1))
    with np.errstate(divide="ignore"):
        rhat = math.sqrt((total[varies] / within[varies]).max(initial=0))
    level = 1 - false_alarm_rate / series.shape[2]
    by_chance = special.fdtri(len(halves) - 1, len(halves) * (half - 1), level) / half
    if rhat > least_rhat and rhat**2 > 1 - 1 / half + by_chance:
        warn(
            f"The chains have not mixed: R-hat is {rhat:.3g}, so the draws do not follow the "
            f"target yet. Raise burn_in, thin or num_draws. {advice}".strip(),
            ConvergenceWarning,
        )
