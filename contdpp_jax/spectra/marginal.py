"""The expansion of L = K (I - K)⁻¹, from that of a marginal kernel K."""

import jax.numpy as jnp
import numpy as np

from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import LOG_ZERO
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion

_SLACK = 64  # Rounding may carry the logarithm of an eigenvalue of 1 this many ε above 0.
_LEAST_LOG_SHARE = -60  # Below this, -log(1 - τ) is τ in any precision.


@compiled()
def from_marginal(expansion: Expansion) -> Expansion:
    """Of the listed terms. NaN if K has an eigenvalue above 1."""
    logs, functions = expansion.values.logs, expansion.functions
    log_gaps = jnp.log(-jnp.expm1(jnp.minimum(logs, -epsilon())))
    log_gaps += jnp.where(logs[0] <= _SLACK * epsilon(), 0, jnp.nan)
    missing = expansion.values.log_lacking(len(logs))
    if missing is not None:
        # K~ ≤ K lets the smaller process be a subset of the larger, so the distance is at
        # most τ. This is the τ of L whose bound, 1 - exp(-τ), says so.
        share = jnp.exp(jnp.clip(missing, _LEAST_LOG_SHARE, -epsilon()))
        missing = jnp.minimum(missing, 0) + jnp.log(-jnp.log1p(-share) / share)
        missing = jnp.maximum(missing, LOG_ZERO)
    functions = replace(functions, ties=functions.ties.scaled(jnp.exp(-log_gaps)))
    return Expansion(expansion.kernel, Listed(logs - log_gaps, missing), functions, is_derived=True)


def check_marginal(log_top: float, log_amplitude: float) -> None:
    """Refuse a marginal kernel whose largest log eigenvalue is above 0."""
    if log_top > _SLACK * epsilon():
        raise ValueError(
            f"A marginal kernel needs every eigenvalue at most 1, and the largest is "
            f"{np.exp(float(log_top)):.7g}. At this scale the largest valid intensity, "
            f"exp(log_amplitude), is {np.exp(float(log_amplitude - log_top)):.5g}. Lower it, or "
            "narrow the similarity."
        )
