"""The warnings of a mixture's fit."""

import numpy as np
from scipy.special import entr

from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.mcmc.convergence import warn_if_unmixed
from contdpp_jax.numerics.checks import warn

_JUDGED_ROWS = 2000  # About this many decide whether to warn of the prior.
_LEAST_ROWS, _LEAST_SHARE = 10, 0.1  # A smaller component is expected to lean on the prior.
_INFLATION = 3  # With this many times the rows' scatter, the prior doubles a standard deviation.
_SQUEEZE = 100  # Most rows lie this far within the prior's variance only if outliers set the units.
_OFTEN = 0.01  # A cap that this share of the draws meets has changed the posterior.


def warn_of_chains(counts: np.ndarray, is_sized: bool) -> None:
    """Say if chains disagree on the groups' sizes, or, unless it ``is_sized``, on their number."""
    shares = counts / counts.sum(-1, keepdims=True)
    series = [entr(shares).sum(-1), (shares**2).sum(-1), (counts > 0).sum(-1)]
    warn_if_unmixed(np.stack(series[: 2 if is_sized else 3], axis=-1))


def warn_of_cap(draws: Components, cap: int) -> None:
    share = np.mean(draws.present.sum(-1) == cap)
    if share > _OFTEN:
        warn(
            f"The cap on components binds: {share:.0%} of the draws have all {cap}, so there may "
            "be more clusters than were found. Raise max_components."
        )


def warn_of_prior(data: np.ndarray, draws: Components, scale: float) -> None:
    """Say if ``variance_scale``, and not its rows, sets the width of a large component."""
    some = data[:: max(len(data) // _JUDGED_ROWS, 1)]
    labels = _likeliest(draws, some)
    for label in np.unique(labels):
        rows = some[labels == label]
        share, variance = len(rows) / len(some), rows.var(0).min()
        inflated = 2 * scale > _INFLATION * share * len(data) * variance
        squeezed = share >= 0.5 and scale > _SQUEEZE * variance
        if len(rows) >= _LEAST_ROWS and share >= _LEAST_SHARE and (inflated or squeezed):
            warn(
                f"The prior outweighs the data: variance_scale={scale:g} is in units of the "
                f"whole data's variance, and component {label}'s rows have only {variance:.2g} "
                "of that. Components come out too wide, and may merge. Pass variance_scale="
                "'learn' and repulsion='learn', or lower both toward that figure."
            )
            return


def _likeliest(draws: Components, data: np.ndarray) -> np.ndarray:
    """Each row's component in the last draw of the first chain. NumPy compiles nothing."""
    log_weights, means, roots, log_dets = (np.asarray(a, float)[0, -1] for a in draws)
    white = (data[None] - means[:, None]) @ roots
    return ((log_weights + log_dets)[:, None] - (white**2).sum(-1) / 2).argmax(0)
