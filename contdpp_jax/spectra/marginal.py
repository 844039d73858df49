"""The expansion of L = K (I - K)⁻¹, from that of a marginal kernel K.

A DPP can be given by the kernel K whose determinants are its joint intensities. K and L have the
same eigenfunctions, and an eigenvalue μ of K becomes μ / (1 - μ).
"""

import jax.numpy as jnp
import numpy as np

from contdpp_jax.numerics.arrays import LOG_ZERO
from contdpp_jax.plumbing.checks import epsilon
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import compiled
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion

# Rounding may carry the logarithm of an eigenvalue of 1 this many ε above 0.
_SLACK = 64


@compiled()
def from_marginal(expansion: Expansion) -> Expansion:
    """Convert the listed terms of K into those of L. It is NaN if K has an eigenvalue above 1."""
    logs = expansion.values.logs
    functions = expansion.functions
    log_gaps = jnp.log(-jnp.expm1(jnp.minimum(logs, -epsilon())))
    log_gaps += jnp.where(logs[0] <= _SLACK * epsilon(), 0, jnp.nan)
    missing = expansion.values.log_lacking(len(logs))
    if missing is not None:
        # As K~ ≤ K, a draw of K~ can be made a subset of a draw of K, so their distance is at most
        # K's missing trace τ. ``Listed.distance`` reports 1 - exp(-missing trace), so the missing
        # trace of L is set to -log(1 - τ). Below this log τ, that is τ in any precision.
        least_log_share = -60
        share = jnp.exp(jnp.clip(missing, least_log_share, -epsilon()))
        missing = jnp.minimum(missing, 0) + jnp.log(-jnp.log1p(-share) / share)
        missing = jnp.maximum(missing, LOG_ZERO)
    functions = replace(functions, ties=functions.ties.scaled(jnp.exp(-log_gaps)))
    return Expansion(
        expansion.kernel,
        Listed(logs - log_gaps, missing),
        functions,
        None,
        None,
        True,
        expansion.is_approximation,
    )


def check_marginal(log_top: float, log_amplitude: float) -> None:
    """Refuse a marginal kernel whose largest log eigenvalue is above 0."""
    if log_top > _SLACK * epsilon():
        raise ValueError(
            f"A marginal kernel needs every eigenvalue at most 1, and the largest is "
            f"{np.exp(float(log_top)):.7g}. At this scale the largest valid intensity, "
            f"exp(log_amplitude), is {np.exp(float(log_amplitude - log_top)):.5g}. Lower it, or "
            "narrow the similarity."
        )
