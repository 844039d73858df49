"""Spectra made from spectra: given some points, and from a marginal kernel."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.numerics.checks import epsilon
from contdpp_jax.numerics.linalg import LOG_ZERO, has_repeat, inverse_lower, is_live
from contdpp_jax.numerics.transforms import compiled, frozen, tangent_of
from contdpp_jax.spectra.dual import dual_from_root
from contdpp_jax.spectra.spectrum import Spectrum

_MAX_CONDITIONED_RANK = 2048


@compiled()
def conditioned(spectrum: Spectrum, points: Array) -> Spectrum:
    """L~(x, y) - L~(x, X) L~(X, X)⁻¹ L~(X, y). NaN if X itself has no density."""
    spectrum = spectrum._head(_MAX_CONDITIONED_RANK)
    features, log_scale = spectrum._features(points)
    q, r = jnp.linalg.qr(frozen(features))
    turn = tangent_of(features) @ inverse_lower(r.T).T
    q += turn - q @ (q.T @ turn)
    possible = jnp.all(jnp.abs(jnp.diag(r)) > 16 * epsilon()) & jnp.all(is_live(log_scale))
    possible &= ~has_repeat(points, jnp.ones(len(points), bool))
    root = spectrum._root_times(jnp.eye(spectrum.rank, dtype=points.dtype)).T
    dual = dual_from_root(root - (root @ q) @ q.T, None, floor=1.0)

    missing = None
    if spectrum._log_missing is not None and spectrum._direct:
        # Predict f(x) from f(X) with L~'s weights w(x). The part of L that L~ lacks then
        # adds at most (√τ + √∫wᵀ(L - L~)w)² to the trace of the error.
        weights = root @ q @ inverse_lower(r.T)
        own = spectrum.kernel.quality.log_value(points) + spectrum.kernel.log_amplitude / 2
        own = jnp.exp(own - log_scale)
        lack = own[:, None] * spectrum.kernel.similarity._matrix(points, points) * own[None]
        lack -= features.T @ features
        added = jnp.maximum(jnp.trace(weights @ lack @ weights.T), 0)
        log_added = jnp.log(lax.stop_gradient(added)) + spectrum.log_eigenvalues[0]
        missing = 2 * jnp.logaddexp(spectrum._log_missing / 2, log_added / 2)
        # Far out in the quality's tails this overflows, and tr L is a bound too.
        log_trace = jax.nn.logsumexp(jnp.append(spectrum.log_eigenvalues, spectrum._log_missing))
        missing = jnp.fmin(missing, log_trace)
    mixing = dual.mixing if spectrum._mixing is None else spectrum._mixing @ dual.mixing
    envelope = spectrum._envelope
    return spectrum._replace(
        log_eigenvalues=dual.log_values
        + spectrum.log_eigenvalues[0]
        + jnp.where(possible, 0, jnp.nan),
        _mixing=mixing,
        _envelope=envelope and envelope.mixed(spectrum._basis, mixing, dual.mixing),
        _log_missing=missing,
        _coupling=dual.coupling,
        _shear=None,
        _direct=False,
    )


@compiled()
def from_marginal(spectrum: Spectrum) -> Spectrum:
    """The spectrum of L = K (I - K)⁻¹. NaN if K has an eigenvalue above 1."""
    spectrum = spectrum._head(spectrum.rank)
    logs = spectrum.log_eigenvalues
    log_gaps = jnp.log(-jnp.expm1(jnp.minimum(logs, -epsilon())))
    log_gaps += jnp.where(logs[0] <= _marginal_slack(), 0, jnp.nan)
    coupling, missing, ceiling = (
        spectrum._coupling_matrix(),
        spectrum._log_missing,
        spectrum._log_ceiling,
    )
    if missing is not None:
        # K~ ≤ K lets the smaller process be a subset of the larger, so the distance is at
        # most τ. This is the τ of L whose bound, 1 - exp(-τ), says so.
        share = jnp.exp(jnp.clip(missing, -60, -epsilon()))
        missing = jnp.maximum(
            jnp.minimum(missing, 0) + jnp.log(-jnp.log1p(-share) / share), LOG_ZERO
        )
    return spectrum._replace(
        log_eigenvalues=logs - log_gaps,
        _log_missing=missing,
        _log_ceiling=None if ceiling is None else ceiling - log_gaps[0],
        _coupling=None if coupling is None else coupling * jnp.exp(-log_gaps)[None],
        _shear=None,
        _direct=False,
    )


def check_marginal(log_top: float, log_amplitude: float) -> None:
    """Refuse a marginal kernel whose largest log eigenvalue is above 0."""
    if log_top > _marginal_slack():
        raise ValueError(
            f"A marginal kernel needs every eigenvalue at most 1, and the largest is "
            f"{np.exp(float(log_top)):.7g}. At this scale the largest valid intensity, "
            f"exp(log_amplitude), is {np.exp(float(log_amplitude - log_top)):.5g}. Lower it, or "
            "narrow the similarity."
        )


def _marginal_slack() -> float:
    """How far above 0 rounding may carry the logarithm of an eigenvalue of 1."""
    return 64 * epsilon()
