"""The scales that a learning mixture takes from its ``(n, d)`` standardised data.

They are the prior on Ψ, the variance that rounding hides, and the variances that chains start from.
Ψ is the scale matrix in the inverse Wishart law of each covariance.
"""

import numpy as np

from contdpp_jax.applications.mixtures.gaussians import Wishart


def rate_prior(data: np.ndarray) -> Wishart:
    """The prior on Ψ.

    Far below the data's range it is nearly flat in log Ψ, so the groups' own widths decide Ψ.
    """
    # Richardson and Green's (1997) prior on the scale is gamma(shape, rate / range²).
    shape = 0.2
    rate = 10
    freedom = np.asarray(data.shape[1] - 1 + 2 * shape)
    return Wishart(freedom, np.diag(rate / np.ptp(data, axis=0) ** 2))  # type: ignore[arg-type]


def rounding_variance(data: np.ndarray) -> np.ndarray:
    """For each column, the variance of rounding to the step that its tied values suggest."""
    # A column with no ties gets this share of its usual gap as a step, in case it is collinear with
    # other columns.
    untied_share = 0.1
    steps = []
    for column in data.T:
        values, counts = np.unique(column, return_counts=True)
        gaps = np.diff(values)
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        # A heap of ties far from all else, such as a code for "missing", is no sign of rounding.
        step = np.median(nearest[counts > 1] if (counts > 1).any() else untied_share * nearest)
        steps.append(min(step, np.quantile(gaps, 0.5, method="lower")))
    return np.square(steps) / 12


def first_variances(data: np.ndarray) -> np.ndarray:
    """A variance for each column to start from, which no wide gap or outlier can inflate.

    It is the squared median span of a short run of sorted values, plus the variance of rounding.
    """
    num_runs = 16  # A run holds the rows divided by this number.
    ordered = np.sort(data, axis=0)
    step = max(len(data) // num_runs, 1)
    return np.median(ordered[step:] - ordered[:-step], axis=0) ** 2 + rounding_variance(data)
