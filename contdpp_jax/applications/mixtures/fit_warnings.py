"""The warnings of a mixture's fit."""

import numpy as np
from scipy.special import entr

from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.mcmc.convergence import warn_if_unmixed
from contdpp_jax.plumbing.checks import warn


def warn_of_chains(counts: np.ndarray, is_sized: bool) -> None:
    """Warn if the chains disagree on the sizes of the groups, or on a learned number of them.

    ``counts`` is ``(chains, draws, K)``. ``is_sized`` says that the number of components was given.
    """
    shares = counts / counts.sum(-1, keepdims=True)
    series = [entr(shares).sum(-1), (shares**2).sum(-1), (counts > 0).sum(-1)]
    warn_if_unmixed(np.stack(series[: 2 if is_sized else 3], axis=-1))


def warn_of_cap(draws: Components, cap: int) -> None:
    """Warn if a learned number of components often reaches ``cap``."""
    tolerated_share = 0.01  # A cap that more of the draws reach has changed the posterior.
    share = np.mean(draws.present.sum(-1) == cap)
    if share > tolerated_share:
        warn(
            f"The cap on components binds: {share:.0%} of the draws have all {cap}, so there may "
            "be more clusters than were found. Raise max_components."
        )


def warn_of_prior(data: np.ndarray, draws: Components, scale: float) -> None:
    """Warn if the variance ``scale``, and not its rows, sets the width of a large component."""
    judged_rows = 2000  # About this many rows are looked at.
    # A component with fewer rows, or a smaller share of them, is expected to lean on the prior.
    least_rows = 10
    least_share = 0.1
    # A prior that adds this many times the rows' own scatter doubles a standard deviation.
    inflation = 3
    # Half the rows have a variance this many times below the scale only if outliers set the units.
    squeeze = 100

    some = data[:: max(len(data) // judged_rows, 1)]
    labels = _likeliest(draws, some)
    for label in np.unique(labels):
        rows = some[labels == label]
        share = len(rows) / len(some)
        variance = rows.var(0).min()
        inflated = 2 * scale > inflation * share * len(data) * variance
        squeezed = share >= 0.5 and scale > squeeze * variance
        if len(rows) >= least_rows and share >= least_share and (inflated or squeezed):
            warn(
                f"The prior outweighs the data: variance_scale={scale:g} is in units of the "
                f"whole data's variance, and component {label}'s rows have only {variance:.2g} "
                "of that. Components come out too wide, and may merge. Pass variance_scale="
                "'learn' and repulsion='learn', or lower both toward that figure."
            )
            return


def _likeliest(draws: Components, data: np.ndarray) -> np.ndarray:
    """Each row's likeliest component in the first chain's last draw.

    This uses NumPy, so that nothing has to be compiled.
    """
    log_weights, means, roots, log_dets = (np.asarray(a, float)[0, -1] for a in draws)
    white = (data[None] - means[:, None]) @ roots
    return ((log_weights + log_dets)[:, None] - (white**2).sum(-1) / 2).argmax(0)
