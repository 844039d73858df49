"""What a learning mixture takes from the standardised data: its range, its grain and a start."""

import numpy as np

from contdpp_jax.applications.mixtures.gaussians import Wishart

# Richardson and Green's (1997) prior on the scale is gamma(0.2, 10 / range²).
_SHAPE, _RATE = 0.2, 10
_UNTIED = 0.1  # Of the usual gap: the grain of a column with no ties, in case it is collinear.
_WINDOWS = 16


def rate_prior(data: np.ndarray) -> Wishart:
    """Of Ψ. Far below the range it is nearly flat in log Ψ, so the groups' own widths decide."""
    freedom = np.asarray(data.shape[1] - 1 + 2 * _SHAPE)
    return Wishart(freedom, np.diag(_RATE / np.ptp(data, axis=0) ** 2))  # type: ignore[arg-type]


def rounding_variance(data: np.ndarray) -> np.ndarray:
    """For each column, the variance of rounding to the step that its tied values suggest."""
    steps = []
    for column in data.T:
        values, counts = np.unique(column, return_counts=True)
        gaps = np.diff(values)
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        # A heap of ties far from all else, such as a code for "missing", is no sign of rounding.
        step = np.median(nearest[counts > 1] if (counts > 1).any() else _UNTIED * nearest)
        steps.append(min(step, np.quantile(gaps, 0.5, method="lower")))
    return np.square(steps) / 12


def first_variances(data: np.ndarray) -> np.ndarray:
    """The usual span of a few neighbouring values, squared. No gap or outlier enters it."""
    ordered, step = np.sort(data, axis=0), max(len(data) // _WINDOWS, 1)
    return np.median(ordered[step:] - ordered[:-step], axis=0) ** 2 + rounding_variance(data)
