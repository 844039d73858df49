"""Effective sample size and R-hat of plain numerical series.

Those of several chains follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri


def geyer_coefficient(series: Array) -> Array:
    """1 / (1 + 2 Σ ρ_s), with ρ averaged over the columns of ``(draws, m)`` series."""
    covariance = _autocovariance(series)
    stuck = jnp.all(series == series[:1], axis=0, keepdims=True)
    rho = jnp.where(stuck, 1, covariance / jnp.where(stuck, 1, covariance[:1])).mean(1)
    return _coefficient(rho)


def bulk_ess(series: Array) -> Array:
    """The effective size of ``(chains, draws)`` series. It is small if the chains disagree."""
    scores = _normal_scores(_halves(series))
    within, total = _variances(scores)
    rho = 1 - (within - _autocovariance(scores.T).mean(1)) / total
    return series.size * jnp.where(_is_constant(scores), 1, _coefficient(rho.at[0].set(1)))


def rank_rhat(series: Array) -> Array:
    """Split R-hat of ``(chains, draws)`` series, in location or in scale; 1 for a constant."""

    def rhat(halves: Array) -> Array:
        within, total = _variances(_normal_scores(halves))
        return jnp.where(_is_constant(halves), 1, jnp.sqrt(total / within))

    halves = _halves(series)
    return jnp.maximum(rhat(halves), rhat(jnp.abs(halves - jnp.median(halves))))


def _autocovariance(series: Array) -> Array:
    """At every lag, for each column."""
    draws = len(series)
    centred = series - series.mean(0, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(centred, 2 * draws, axis=0)) ** 2
    return jnp.fft.irfft(power, axis=0)[:draws] / draws


def _coefficient(rho: Array) -> Array:
    """Geyer's rule: the sum stops before the first pair of lags that is not positive."""
    pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(1)
    total = jnp.where(jnp.cumsum(pairs <= 0) == 0, pairs, 0).sum()
    return 1 / jnp.maximum(2 * total - 1, 1 / jnp.log10(10.0 * len(rho)))


def _halves(series: Array) -> Array:
    half = series.shape[1] // 2
    return jnp.concatenate([series[:, :half], series[:, -half:]])


def _is_constant(series: Array) -> Array:
    return jnp.all(series == series[0, 0])


def _normal_scores(series: Array) -> Array:
    ordered = jnp.sort(series.ravel())
    ranks = jnp.searchsorted(ordered, series, "left") + jnp.searchsorted(ordered, series, "right")
    return ndtri(ranks.astype(series.dtype) / (2 * series.size))


def _variances(series: Array) -> tuple[Array, Array]:
    """That within a chain, and an estimate of the target's that counts their disagreement."""
    draws, within = series.shape[1], series.var(1, ddof=1).mean()
    return within, within * (draws - 1) / draws + series.mean(1).var(ddof=1)
